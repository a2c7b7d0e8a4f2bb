//! Damage costs what it touches, and never gives a wrong byte.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::*;
use crate::disk::DeviceLayout;

#[test]
fn a_flipped_bit_is_a_miss_that_is_counted_and_dropped() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..3, 10 * KIB).await;
        let handle = cache.find(0, &head(1)).unwrap();
        setup.fakes[0].flip(cache.store.location(handle).unwrap().run().start.offset() + 5000);

        assert_eq!(cache.hits(0..3).await, 2);
        assert!(!cache.holds(handle));
        assert_eq!(cache.metric("tenure_device_checksum_failures_total"), 1.0);
        cache.audit().await;
    });
}

#[test]
fn an_older_head_in_the_same_pages_is_not_taken_for_one_whose_write_was_lost() {
    run(async {
        let setup = StoreSetup::on_fakes(&[2], 0);
        let cache = setup.open();
        cache.fill(0..1, 200 * KIB).await;
        cache.stop_maintenance();
        setup.fakes[0].set_faults(crate::disk::fake::Faults { drop: 1.0, ..Default::default() });
        let location = |handle| cache.store.location(handle).unwrap().run();
        let first = location(cache.find(0, &head(0)).unwrap());
        loop {
            let handle =
                cache.insert(0, cache.record(head(0), &[body(9, 200 * KIB)], b"next")).unwrap();
            cache.settle().await;
            if location(handle) == first {
                return assert!(cache.read(handle, &head(0)).await.is_none());
            }
        }
    });
}

#[test]
fn a_device_that_hangs_does_not_keep_another_from_storing() {
    run(async {
        let mut setup = StoreSetup::on_fakes(&[8, 8], 0);
        setup.config.partitions[0].policy = PolicyKind::Lru;
        let cache = setup.open();
        cache.settle().await;
        cache.stop_maintenance();
        setup.fakes[0].hang(true);
        // More than the other holds, so in the end only the one that hangs has free pages.
        for object in 0..130 {
            while !cache.store.has_room_in_ram() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            assert!(cache.put(0, object, 100 * KIB).is_some());
        }
        assert_eq!(cache.metric("tenure_device_up"), 2.0, "it took a failure to make room");
        setup.fakes[0].hang(false);
        cache.audit().await;
        assert_eq!(cache.hits(110..130).await, 20);
    });
}

#[test]
fn garbage_in_the_index_is_repaired() {
    for seed in 0..12 {
        run(async {
            let mut random = fastrand::Rng::with_seed(seed);
            let setup = StoreSetup::on_fakes(&[2], seed);
            let cache = setup.open();
            cache.fill(0..100, 5 * KIB).await;
            cache.close().await;

            let index = File::options().write(true).open(setup.index()).unwrap();
            let length = index.metadata().unwrap().len();
            let (spots, width) = [(5, 4), (200, 4), (3, 2000)][seed as usize % 3];
            for _ in 0..spots {
                let mut garbage = vec![0; width];
                random.fill(&mut garbage);
                index.write_all_at(&garbage, random.u64(..length - width as u64)).unwrap();
            }

            let cache = setup.open();
            let hits = cache.hits(0..100).await;
            assert!(spots != 5 || hits >= 90, "seed {seed}: {hits}");
            cache.audit().await;
            cache.fill(100..400, 5 * KIB).await;
            cache.audit().await;
            assert!(cache.hits(0..400).await > 50, "seed {seed}");
        });
    }
}

#[test]
fn a_shard_left_in_mid_change_is_whole_before_the_first_read() {
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        setup.open().fill(0..100, KIB).await;
        let mut index = Index::attach(&setup.index()).unwrap();
        index.shards[0].writer.set_dirty(true);
        index.shards[0].writer.forget_chains();
        index.shards[0].links.fill(7);
        drop(index);

        let cache = setup.open();
        assert!((0..100).all(|object| cache.find(0, &head(object)).is_some()));
        cache.audit().await;
    });
}

#[test]
fn an_index_cut_short_or_of_another_format_gives_way_to_the_checkpoints() {
    let damages: [fn(&File); 2] =
        [|index| index.set_len(5000).unwrap(), |index| index.write_all_at(&[9], 8).unwrap()];
    run(async {
        let setup = StoreSetup::on_fakes(&[4], 0);
        let cache = setup.open();
        cache.fill(0..100, KIB).await;
        cache.close().await;
        for damage in damages {
            damage(&File::options().write(true).open(setup.index()).unwrap());
            let cache = setup.open();
            assert_eq!(cache.hits(0..100).await, 100);
            cache.close().await;
        }
    });
}

#[test]
fn a_pipe_a_link_or_a_folder_in_place_of_the_index_costs_nothing() {
    let obstacles: [fn(&std::path::Path); 3] = [
        |path| rustix::fs::mkfifoat(rustix::fs::CWD, path, 0o600.into()).unwrap(),
        |path| std::os::unix::fs::symlink("../0.dat", path).unwrap(),
        |path| fs::create_dir(path).unwrap(),
    ];
    for obstruct in obstacles {
        run(async {
            let setup = StoreSetup::on_fakes(&[4], 0);
            fs::write(&setup.config.storage.devices[0].path, "").unwrap();
            let cache = setup.open();
            cache.fill(0..10, KIB).await;
            cache.close().await;
            setup.lose_shared_memory();
            obstruct(&setup.index());
            assert_eq!(setup.open().hits(0..10).await, 10);
        });
    }
}

#[test]
fn damage_to_a_checkpoint_or_to_the_superblocks_costs_only_that_device() {
    let checkpoints = DeviceLayout::of(4 * MIB).unwrap().data().end.offset()..4 * MIB;
    for (bytes, hits) in [(0..4096, 20), (4096..8192, 20), (0..8192, 10), (checkpoints, 10)] {
        run(async {
            let setup = StoreSetup::new(&[4, 4]);
            let cache = setup.open();
            for object in 0..20 {
                cache.fill(object..object + 1, KIB).await;
            }
            cache.close().await;
            let path = &setup.config.storage.devices[0].path;
            let mut image = fs::read(path).unwrap();
            (bytes.start as usize + 100..bytes.end as usize)
                .step_by(4096)
                .for_each(|at| image[at] ^= 1);
            fs::write(path, image).unwrap();
            setup.lose_shared_memory();

            let cache = setup.open();
            assert_eq!(cache.hits(0..20).await, hits);
            cache.audit().await;
        });
    }
}

#[test]
fn any_bytes_can_be_decoded_as_a_checkpoint() {
    let mut random = fastrand::Rng::with_seed(0);
    let mut records = 0;
    for _ in 0..2000 {
        // Mostly zeroes, so that some counts are small enough to be believed.
        let byte = |_| if random.u8(..) < 64 { random.u8(..8) } else { 0 };
        let chunk: Vec<_> = (0..200).map(byte).collect();
        items::decode(&chunk, 2, crate::disk::DeviceNumber(0), |_, saved| {
            assert!(!saved.locations.is_empty());
            records += 1;
        });
    }
    assert!(records > 0);
}
