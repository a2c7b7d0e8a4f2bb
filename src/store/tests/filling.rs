//! Caches that are full.

use super::*;

/// The share of the devices that bodies take after the cache has turned over twice.
async fn payload(mebibytes: u64, length: impl Fn(u64) -> usize) -> f64 {
    let mut setup = StoreSetup::on_fakes(&[mebibytes], 0);
    // This policy admits everything, which wears the free space hardest.
    setup.config.partitions[0].policy = PolicyKind::Lru;
    let cache = setup.open();
    let mut bytes = 0;
    let objects = (0..).take_while(|&object| {
        bytes += length(object) as u64;
        bytes < 2 * mebibytes * MIB
    });
    let count = objects.count() as u64;
    cache.fill_partition(0, 0..count, &length).await;
    cache.audit().await;
    let stored = (0..count).filter(|&object| cache.find(0, &head(object)).is_some());
    stored.map(length).sum::<usize>() as f64 / (mebibytes * MIB) as f64
}

#[test]
fn pictures_fill_85_percent_of_a_device() {
    let length = |object| fastrand::Rng::with_seed(object).usize(8 * KIB..=100 * KIB);
    let share = run(payload(32, length));
    assert!(share >= 0.85, "{share}");
}

#[test]
fn full_blocks_fill_95_percent_of_a_device() {
    let share = run(payload(64, |_| Record::MAX_BODY));
    assert!(share >= 0.95, "{share}");
}

#[test]
fn a_scan_leaves_the_hot_records_and_is_hardly_written() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = setup.open();
        let length = |object| fastrand::Rng::with_seed(object).usize(8 * KIB..=40 * KIB);
        cache.fill_partition(0, 0..400, length).await;
        (0..3).for_each(|_| cache.touch_all(0..200));
        let (hot, before) =
            (cache.hits(0..200).await, cache.metric("tenure_device_written_bytes_total"));

        cache.fill_partition(0, 1000..2000, length).await;
        let written = cache.metric("tenure_device_written_bytes_total") - before;
        let scanned: usize = (1000..2000).map(length).sum();
        assert!(written < scanned as f64 / 10.0, "{written} of {scanned}");
        assert!(hot > 150 && cache.hits(0..200).await == hot);
        assert!(cache.metric("tenure_admissions_total{outcome=\"refused\"}") > 900.0);
        cache.audit().await;
    });
}

#[test]
fn a_record_that_is_deferred_is_written_by_the_worker_that_tenures_it() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = setup.open();
        cache.fill(0..500, 16 * KIB).await;
        for _ in 0..4 {
            cache.remove(0, &head(999));
            cache.fill(999..1000, 16 * KIB).await;
        }
        let handle = cache.find(0, &head(999)).unwrap();
        assert!(cache.is_waiting(handle));

        let other = StoreWorker::new(cache.store.clone());
        for object in 1000..1400 {
            let record = other.record(head(object), &[body(object, 16 * KIB)], b"head");
            other.insert(0, record, InsertOptions { object_bytes: 16 << 10, ..Default::default() });
            other.drain().await;
        }
        assert!(cache.holds(handle) && !cache.is_waiting(handle));
        assert_eq!(cache.hits(999..1000).await, 1);
    });
}

#[test]
fn young_records_beyond_the_waiting_room_are_written() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[32], 0);
        setup.config.partitions[0].policy = PolicyKind::TwoQueue;
        let cache = setup.open();
        cache.fill(0..400, 100 * KIB).await;
        assert!((MIB..=3 * MIB).contains(&cache.store.held_bytes()));
        assert_eq!(cache.hits(300..400).await, 100);
        cache.audit().await;
    });
}

#[test]
fn a_partition_is_never_evicted_by_another() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[8], 0);
        setup.add_partition("avatars", 0.25);
        setup.config.partitions[0].policy = PolicyKind::Lru;
        let cache = setup.open();
        cache.fill_partition(1, 0..80, |_| 16 * KIB).await;
        cache.fill(1000..2000, 16 * KIB).await;

        assert_eq!((cache.hits_in(1, 0..80).await, cache.hits_in(0, 0..80).await), (80, 0));
        let [used, capacity] = ["used", "capacity"]
            .map(|level| cache.metric(&format!("tenure_{level}_bytes{{partition=\"default\"")));
        assert!((0.98..=1.0).contains(&(used / capacity)));
        assert!((capacity / cache.metric("tenure_capacity_bytes") - 0.75).abs() < 0.01);
    });
}

#[test]
fn an_index_that_is_out_of_slots_evicts() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[64], 0);
        setup.config.storage.average_entry_size = 256 << 10;
        setup.add_partition("small", 0.05);
        setup.config.partitions[1].policy = PolicyKind::Lru;
        let cache = setup.open();
        cache.fill_partition(1, 0..500, |_| 10).await;
        let room = cache.metric("tenure_entry_slots{partition=\"small\"") as u64 - 1;
        assert_eq!(
            (cache.hits_in(1, 0..500).await, cache.hits_in(1, 500 - room..500).await),
            (room, room)
        );
        cache.audit().await;
    });
}

#[test]
fn blocks_scatter_over_the_holes_that_thumbnails_left_and_survive_a_reboot() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = setup.open();
        cache.fill(0..340, 16 * KIB).await;
        (0..340).step_by(2).for_each(|object| cache.remove(0, &head(object)));
        cache.fill(1000..1010, Record::MAX_BODY).await;
        let is_scattered = |object| {
            cache.store.location(cache.find(0, &head(object)).unwrap()).unwrap().is_scattered()
        };
        assert!((1000..1010).filter(|&object| is_scattered(object)).count() >= 7);
        assert_eq!(cache.hits(0..1010).await, 180);
        cache.close().await;

        setup.lose_shared_memory();
        let cache = setup.open();
        assert_eq!(cache.hits(0..1010).await, 180);
        (1000..1010).for_each(|object| cache.remove(0, &head(object)));
        cache.audit().await;
        assert_eq!(cache.store.space().used_pages(), 170 * 5);
    });
}

#[test]
fn a_superseded_block_does_not_live_on_its_successors_hits() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        let block = |version| RecordKey { block: 1, version, ..head(0) };
        let put = |version| {
            cache.insert(0, cache.record(block(version), &[body(0, 16 * KIB)], &[])).unwrap()
        };
        let (old, new) = (put(1), put(2));
        cache.fill(1..100, 16 * KIB).await;
        (0..5).for_each(|_| cache.touch(new));
        cache.settle().await;
        let frequency = |handle| cache.policy_state(handle) & 0xf;
        assert!(frequency(new) >= 5 && frequency(old) <= 1);
    });
}

#[test]
fn the_estimate_rises_with_the_capacity() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..12_000 {
            let object = random.u64(0..1700);
            match cache.find(0, &head(object)) {
                Some(handle) => cache.touch(handle),
                None => cache.fill(object..object + 1, 10).await,
            }
        }
        let [half, same, twice] = ["0.5", "1", "2"].map(|factor| {
            cache.metric(&format!("tenure_estimated_hit_ratio{{capacity_factor=\"{factor}\""))
        });
        assert!(
            half < same && same < twice && (0.35..0.6).contains(&same),
            "{half} {same} {twice}"
        );
    });
}

#[test]
fn the_index_takes_at_most_50_bytes_for_each_of_20_million_blocks() {
    let mut setup = StoreSetup::new(&[1_300_000; 4]);
    setup.config.storage.average_entry_size = Record::MAX_BODY as u64;
    let data_pages = 4 * crate::disk::DeviceLayout::of(1_300_000 * MIB).unwrap().data_pages();
    let blocks = space::usable(data_pages) / Record::pages_for(Record::MAX_BODY) as u64;
    let plan = Store::plan(&setup.config);
    assert!((20_000_000..plan.entries).contains(&blocks), "{blocks} in {plan:?}");
    assert!(plan.index_bytes <= 50 * blocks, "{blocks} in {plan:?}");
}

#[test]
fn the_benchmarks_stock_a_cache_to_the_brim_and_count_their_hits() {
    run(async {
        let setup = StoreSetup::on_fakes(&[8], 0);
        let cache = setup.open();
        for recording in [bench::HitRecording::Batched, bench::HitRecording::LockEach] {
            let load = bench::Hotspot { keys: 10, look_ups: 500, threads: 2, recording };
            assert!((980..=1000).contains(&cache.store.replay(load).unwrap().hits));
        }
        cache.store.stock(16 << 10);
        assert!(cache.metric("tenure_used_bytes") / cache.metric("tenure_capacity_bytes") > 0.98);
        assert_eq!(cache.store.entries() as f64, cache.metric("tenure_entries"));
        cache.audit().await;
    });
}

#[test]
fn blocks_among_thumbnails_evict_little_more_than_their_own_size() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[16], 0);
        setup.config.storage.average_entry_size = 4096;
        setup.config.partitions[0].policy = PolicyKind::Lru;
        let cache = setup.open();
        cache.fill(0..4000, KIB).await;
        let mut order = Vec::from_iter(0..4000);
        fastrand::Rng::with_seed(0).shuffle(&mut order);
        order.into_iter().for_each(|object| cache.touch_all(object..object + 1));
        let thumbnails =
            || (0..4000).filter(|&object| cache.find(0, &head(object)).is_some()).count();
        let before = thumbnails();

        cache.fill(5000..5008, Record::MAX_BODY).await;
        assert_eq!(cache.hits(5000..5008).await, 8);
        assert!(before - thumbnails() <= 8 * 65 * 13 / 10, "{} evicted", before - thumbnails());
        cache.audit().await;
    });
}
