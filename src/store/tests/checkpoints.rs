//! What checkpoints and invalidations write.

use super::*;

const WRITTEN: &str = "tenure_device_written_bytes_total";

fn cost_of_a_checkpoint(cache: &RunningStore) -> f64 {
    let before = cache.metric(WRITTEN);
    cache.checkpoint();
    cache.metric(WRITTEN) - before
}

#[test]
fn with_one_entry_in_a_hundred_changed_a_checkpoint_writes_under_a_tenth() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[256], 0);
        setup.config.storage.average_entry_size = 4096;
        let cache = setup.open();
        let [(full, _), (changes, _)] = cache.store.measure_checkpoints(100);
        let entries = cache.store.entries();
        assert!(entries > 60_000 && changes < full / 10, "{changes} of {full}");

        // The next run goes on with the same log, from shared memory or not.
        drop(cache);
        setup.lose_shared_memory();
        let cache = setup.open();
        cache.stop_maintenance();
        assert_eq!((cache.store.entries(), cache.metric(WRITTEN)), (entries, 8192.0));
    });
}

#[test]
fn a_power_cut_leaves_exactly_what_the_last_checkpoint_had_however_long_its_log() {
    run(async {
        let (setup, mut random) = (StoreSetup::on_fakes(&[16, 16], 0), fastrand::Rng::with_seed(0));
        let mut cache = setup.open();
        let stored = |cache: &RunningStore| {
            Vec::from_iter((0..200).map(|object| cache.find(0, &head(object)).is_some()))
        };
        for round in 0..40 {
            for _ in 0..30 {
                match (random.u64(..200), random.bool()) {
                    (object, true) => _ = cache.put(0, object, random.usize(..9000)),
                    (object, false) => cache.remove(0, &head(object)),
                }
            }
            cache.settle().await;
            if round % 7 == 3 {
                // What the killed process had changed is known only from the shared memory.
                drop(cache);
                cache = setup.open();
            }
            assert!(cost_of_a_checkpoint(&cache) <= 65_536.0);
            if round % 5 == 4 {
                let before = stored(&cache);
                drop(cache);
                setup.fakes.iter().for_each(FakeDisk::power_cut);
                setup.lose_shared_memory();
                cache = setup.open();
                assert!(stored(&cache) == before, "round {round}");
            }
        }
        cache.audit().await;
    });
}

#[test]
fn an_invalidation_is_journalled_only_while_a_device_may_list_its_url() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..2, KIB).await;
        cache.stop_maintenance();
        cache.checkpoint();
        let writes = async |object| {
            let (before, hash) = (setup.fakes[0].operations(), head(object).object as u64);
            let purge = cache.store.purges().begin(PurgeKind::Url, hash, false);
            cache.store.journal(purge, cache.remove_url(hash)).await.unwrap();
            setup.fakes[0].operations() > before
        };
        // The first voids the checkpoints before the last.
        assert_eq!([writes(7).await, writes(8).await], [true, false]);
        cache.remove(0, &head(1));
        assert_eq!([writes(0).await, writes(1).await, writes(9).await], [true, true, false]);
        cache.checkpoint();
        assert_eq!([writes(7).await, writes(0).await, writes(1).await], [true, false, false]);

        let latest = cache.store.purges().latest();
        setup.fakes[0].power_cut();
        drop(cache);
        setup.lose_shared_memory();
        let cache = setup.open();
        assert!(cache.hits(0..2).await == 0 && cache.store.purges().latest() >= latest);
    });
}
