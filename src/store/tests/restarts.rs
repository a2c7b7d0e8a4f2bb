//! What a new process finds.

use std::fs;

use super::*;

/// A closed cache with objects 0 to 99, spread over its devices.
async fn stocked(sizes: &[u64]) -> StoreSetup {
    let setup = StoreSetup::new(sizes);
    let cache = setup.open();
    for first in (0..100).step_by(5) {
        cache.fill(first..first + 5, 10 * KIB).await;
    }
    cache.close().await;
    setup
}

async fn hits_after_restart(setup: &StoreSetup) -> u64 {
    let cache = setup.open();
    let hits = cache.hits(0..100).await;
    cache.audit().await;
    cache.close().await;
    hits
}

#[test]
fn a_closed_cache_is_warm_with_or_without_its_shared_memory() {
    run(async {
        let setup = stocked(&[4, 8]).await;
        assert_eq!(hits_after_restart(&setup).await, 100);
        setup.lose_shared_memory();
        assert_eq!(hits_after_restart(&setup).await, 100);
    });
}

#[test]
fn a_kill_loses_only_what_was_still_in_ram() {
    run(async {
        let setup = StoreSetup::new(&[8]);
        let cache = setup.open();
        cache.fill(0..100, 10 * KIB).await;
        cache.put(0, 100, KIB);
        drop(cache);

        let cache = setup.open();
        assert_eq!(cache.hits(0..101).await, 100);
        cache.audit().await;
        assert_eq!(cache.find(0, &head(100)), None);
    });
}

#[test]
fn a_power_cut_keeps_what_the_last_checkpoint_had() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[8], 0);
        setup.config.storage.checkpoint_interval = Duration::from_millis(5);
        let cache = setup.open();
        cache.fill(0..100, 10 * KIB).await;
        // Whichever is in progress, one that began after the last write ends within two more.
        let checkpoints = &cache.store.context.metrics.checkpoints_written;
        let enough = checkpoints.get() + 2;
        while checkpoints.get() < enough {
            cache.fill(100..101, KIB).await;
        }
        setup.fakes[0].power_cut();
        drop(cache);
        setup.lose_shared_memory();
        assert_eq!(hits_after_restart(&setup).await, 100);
    });
}

#[test]
fn closing_writes_the_records_that_are_deferred() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = setup.open();
        cache.fill(0..500, 16 * KIB).await;
        let stored = cache.hits(0..500).await;
        assert!(cache.store.held_bytes() > 0);
        cache.close().await;
        setup.lose_shared_memory();
        assert_eq!(setup.open().hits(0..500).await, stored);
    });
}

#[test]
fn popularity_outlives_shared_memory() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..30, 16 * KIB).await;
        // Hits with no fill between them would count as one.
        for first in (30..150).step_by(10) {
            cache.fill(first..first + 10, 16 * KIB).await;
            cache.touch_all(0..30);
        }
        cache.close().await;
        setup.lose_shared_memory();

        let cache = setup.open();
        for _ in 0..3 {
            for object in (1000..1200).filter(|&object| cache.find(0, &head(object)).is_none()) {
                cache.fill(object..object + 1, 16 * KIB).await;
            }
        }
        assert_eq!(cache.hits(0..30).await, 30);
        assert!(cache.hits(30..150).await < 30);
    });
}

#[test]
fn a_successor_takes_over_while_the_released_store_goes_on_reading() {
    run(async {
        let mut setup = StoreSetup::new(&[8]);
        let old = setup.open();
        old.fill(0..50, KIB).await;
        old.put(0, 50, KIB);
        assert!(matches!(setup.try_open(), Err(StoreError::Disk(DiskError::InUse(_)))));
        old.store.release();
        assert_eq!((old.put(0, 60, KIB), old.purge(1, 1).await), (None, Err(NotDurable::Released)));

        let new = setup.open();
        assert_eq!((old.hits(0..51).await, new.hits(0..51).await), (51, 51));
        let handle = old.find(0, &head(1)).unwrap();
        new.purge(1, 2).await.unwrap();
        assert!(!old.holds(handle));

        new.store.release();
        setup.add_partition("other", 0.5);
        assert_eq!((setup.open().hits(0..51).await, new.hits(0..51).await), (50, 0));
    });
}

#[test]
fn a_successor_with_another_device_starts_warm() {
    run(async {
        let mut setup = StoreSetup::new(&[4]);
        let old = setup.open();
        old.settle().await;
        old.store.maintenance.stop();
        old.fill(0..50, KIB).await;
        old.store.release();
        setup.add_device(4);
        assert_eq!(setup.open().hits(0..50).await, 50);
    });
}

#[test]
fn new_settings_keep_the_content_even_after_a_kill() {
    let changes: [fn(&mut StoreSetup); 4] = [
        |setup| setup.config.storage.average_entry_size = 4096,
        |setup| setup.add_partition("other", 0.5),
        |setup| setup.config.partitions[0].policy = PolicyKind::Clock,
        |setup| setup.config.storage.devices.reverse(),
    ];
    run(async {
        let mut setup = StoreSetup::new(&[24, 8]);
        for (round, change) in (1..).zip(changes) {
            setup.open().fill(round * 20 - 20..round * 20, 10 * KIB).await;
            change(&mut setup);
            let cache = setup.open();
            assert_eq!(cache.hits(0..100).await, round * 20);
            cache.audit().await;
        }
    });
}

#[test]
fn records_follow_their_partitions_name_and_join_the_default_when_it_goes() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[8], 0);
        setup.add_partition("first", 0.3);
        setup.add_partition("second", 0.3);
        let cache = setup.open();
        cache.fill_partition(1, 0..10, |_| KIB).await;
        cache.fill_partition(2, 10..30, |_| KIB).await;
        cache.close().await;

        setup.config.partitions.remove(1);
        setup.lose_shared_memory();
        let cache = setup.open();
        assert_eq!((cache.hits_in(0, 0..30).await, cache.hits_in(1, 0..30).await), (10, 20));
    });
}

#[test]
fn devices_come_go_and_change_size_and_the_rest_stay_warm() {
    run(async {
        let mut setup = stocked(&[4, 4]).await;
        setup.add_device(8);
        assert_eq!(hits_after_restart(&setup).await, 100);
        setup.config.storage.devices[0].size = 16 * MIB;
        assert_eq!(hits_after_restart(&setup).await, 100);
        let away = setup.config.storage.devices.remove(0);
        assert_eq!(hits_after_restart(&setup).await, 50);
        setup.config.storage.devices.push(away);
        assert_eq!(hits_after_restart(&setup).await, 100);
    });
}

#[test]
fn a_device_that_shrinks_keeps_the_records_that_still_fit() {
    run(async {
        let mut setup = stocked(&[4]).await;
        let cache = setup.open();
        cache.fill(100..250, 10 * KIB).await;
        cache.close().await;
        setup.config.storage.devices[0].size = 2 * MIB;
        let cache = setup.open();
        cache.audit().await;
        assert!((110..=115).contains(&cache.hits(0..250).await));
    });
}

#[test]
fn an_index_that_missed_a_run_is_not_believed() {
    run(async {
        let setup = stocked(&[4]).await;
        let stale = fs::read(setup.index()).unwrap();
        let cache = setup.open();
        cache.purge(7, 1).await.unwrap();
        cache.checkpoint_and_truncate();
        cache.close().await;
        fs::write(setup.index(), stale).unwrap();
        assert_eq!(hits_after_restart(&setup).await, 99);
    });
}

#[test]
fn the_index_falls_back_to_a_file_beside_the_cache() {
    run(async {
        let mut setup = StoreSetup::new(&[4]);
        let obstacle = setup.folder.path().join("not-a-folder");
        fs::write(&obstacle, "").unwrap();
        setup.config.storage.shared_memory = Some(obstacle);
        setup.open().fill(0..100, KIB).await;
        assert!(setup.folder.path().join("0.dat.index").is_file());
        assert_eq!(hits_after_restart(&setup).await, 100);
    });
}

#[test]
fn two_caches_cannot_share_one_index() {
    run(async {
        let (first, mut second) = (StoreSetup::new(&[4]), StoreSetup::new(&[4]));
        second.config.storage.shared_memory = first.config.storage.shared_memory.clone();
        let _running = first.open();
        assert!(
            matches!(second.try_open(), Err(StoreError::IndexInUse(path)) if path == first.index())
        );
    });
}

#[test]
fn a_full_device_grows_without_loss_however_it_was_stopped() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..400, 10 * KIB).await;
        cache.close().await;
        let stored = setup.open().hits(0..400).await;
        for (size, is_rebooted) in [(4 * MIB + 8192, true), (100 * MIB, false), (1024 * MIB, true)]
        {
            setup.config.storage.devices[0].size = size;
            if is_rebooted {
                setup.lose_shared_memory();
            }
            let cache = setup.open();
            assert_eq!(cache.hits(0..400).await, stored, "at {size}");
            cache.audit().await;
        }
    });
}
