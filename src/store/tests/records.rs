//! Single records, from their insertion to their removal.

use super::*;

async fn open_and_hang(setup: &StoreSetup) -> RunningStore {
    let cache = setup.open();
    cache.settle().await;
    cache.stop_maintenance();
    setup.fakes[0].hang(true);
    cache
}

/// Spreads 20 records over two devices. Also gives the capacity before the failure.
async fn fill_and_fail_first_device(setup: &StoreSetup) -> (RunningStore, f64) {
    let cache = setup.open();
    for object in 0..20 {
        cache.fill(object..object + 1, 8 * KIB).await;
    }
    let capacity = cache.metric("tenure_capacity_bytes");
    setup.fakes[0].fail_with(Some(libc::ENODEV));
    assert_eq!(cache.hits(0..20).await, 10);
    (cache, capacity)
}

#[test]
fn records_of_any_size_are_read_from_ram_and_then_from_disk_on_both_engines() {
    const LENGTHS: [usize; 5] = [0, 1, 3904, 3905, Record::MAX_BODY];
    for io in [Io::Auto, Io::Threads] {
        run(async {
            let mut setup = StoreSetup::new(&[4, 8]);
            setup.config.storage.io = io;
            let cache = setup.open();
            let handles: Vec<_> =
                (0..5).map(|n| cache.put(0, n, LENGTHS[n as usize]).unwrap()).collect();
            assert!(handles.iter().all(|&handle| cache.is_waiting(handle)));
            assert_eq!(cache.hits(0..6).await, 5);

            cache.settle().await;
            for (object, handle) in (0..).zip(handles) {
                assert!(cache.holds(handle) && !cache.is_waiting(handle));
                assert_eq!(cache.find(0, &head(object)), Some(handle));
                let record = cache.read(handle, &head(object)).await.unwrap();
                assert_eq!(record.body(), body(object, LENGTHS[object as usize]));
            }
            assert_eq!(cache.store.held_bytes(), 0);
            cache.audit().await;
        });
    }
}

#[test]
fn a_handle_ends_with_its_insertion_even_if_the_same_bytes_return() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        let first = cache.put(0, 1, 100).unwrap();
        cache.settle().await;
        let second = cache.put(0, 1, 100).unwrap();
        assert!(!cache.holds(first) && cache.holds(second));
        assert!(cache.read(first, &head(1)).await.is_none());

        cache.remove(0, &head(1));
        assert_eq!(cache.find(0, &head(1)), None);
        let third = cache.put(0, 1, 100).unwrap();
        assert!(!cache.holds(first) && !cache.holds(second) && cache.holds(third));
        cache.audit().await;
    });
}

#[test]
fn a_record_removed_while_it_is_being_written_stays_removed() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = open_and_hang(&setup).await;
        cache.put(0, 1, 9 * KIB);
        while cache.store.space().used_pages() == 0 {
            tokio::task::yield_now().await;
        }
        cache.remove(0, &head(1));
        setup.fakes[0].hang(false);

        cache.audit().await;
        assert_eq!((cache.find(0, &head(1)), cache.store.space().used_pages()), (None, 0));
    });
}

#[test]
fn a_block_keeps_one_earlier_version_readable() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        let block = |version| RecordKey { block: 1, version, ..head(1) };
        for version in 1..=3 {
            cache.insert(0, cache.record(block(version), &[body(version, KIB)], &[]));
            cache.settle().await;
        }
        assert!(cache.get(0, &block(1)).await.is_none());
        for version in 2..=3 {
            assert_eq!(cache.get(0, &block(version)).await.unwrap().body(), body(version, KIB));
        }
        cache.audit().await;
    });
}

#[test]
fn a_hanging_device_costs_bounded_memory_and_its_excess_is_counted() {
    run(async {
        let setup = StoreSetup::on_fakes(&[64], 0);
        let cache = open_and_hang(&setup).await;
        let mut shed = 0;
        for object in 0..40 {
            cache.room().await;
            shed += u32::from(cache.put(0, object, 200 * KIB).is_none());
            assert!(cache.store.held_bytes() <= setup.config.storage.memory / 2);
        }
        assert_eq!((shed, cache.metric("tenure_admissions_total{outcome=\"shed\"}")), (20, 20.0));

        setup.fakes[0].hang(false);
        cache.audit().await;
        assert_eq!(cache.hits(0..40).await, 20);
    });
}

#[test]
fn a_failed_device_takes_only_its_own_records_and_capacity_with_it() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4, 4], 0);
        let (cache, capacity) = fill_and_fail_first_device(&setup).await;
        cache.fill(20..40, 8 * KIB).await;
        assert_eq!(cache.hits(0..40).await, 30);
        assert!((cache.metric("tenure_capacity_bytes") / capacity - 0.5).abs() < 0.01);
        assert_eq!(cache.metric("tenure_entries"), 30.0);
        cache.audit().await;

        setup.fakes[1].fail_with(Some(libc::ENODEV));
        assert_eq!(cache.hits(0..40).await, 0);
        assert_eq!(cache.put(0, 50, KIB), None);
    });
}

#[test]
fn hits_reach_the_policy_when_the_worker_goes_idle() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..100, KIB).await;
        let policy_state = || cache.policy_state(cache.find(0, &head(0)).unwrap());
        let before = policy_state();
        cache.touch_all(0..1);
        assert_eq!(policy_state(), before);

        tokio::time::pause();
        cache.stop_maintenance();
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(policy_state() > before);
    });
}

#[test]
fn a_failed_device_rejoins_with_its_content_but_not_with_what_was_purged_meanwhile() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4, 4], 0);
        let (cache, capacity) = fill_and_fail_first_device(&setup).await;
        for object in 0..4 {
            cache.purge(object, object + 1).await.unwrap();
        }
        cache.checkpoint_and_truncate();

        setup.fakes[0].fail_with(None);
        while cache.metric("tenure_capacity_bytes") < capacity {
            cache.store.maintenance.wake();
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        assert_eq!((cache.hits(0..4).await, cache.hits(4..20).await), (0, 16));
        cache.audit().await;
        cache.checkpoint();
        drop(cache);
        setup.lose_shared_memory();
        assert_eq!(setup.open().hits(0..20).await, 16);
    });
}
