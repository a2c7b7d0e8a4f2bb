//! A cache that an earlier build wrote must open warm in every later release.
//!
//! For a new version, keep the old file and run this test once with `TENURE_WRITE_SAMPLE=FILE`.

use std::fs::{self, File};
use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use super::*;
use crate::disk::testing::seeds;

const VERSION_1: &[u8] = include_bytes!("version-1.dat.gz");

const VERSION_2: &[u8] = include_bytes!("version-2.dat.gz");

const BLOCK: RecordKey = RecordKey { object: u128::MAX / 3, block: 7, version: u64::MAX / 5 };
const TAG: Purge = Purge { kind: PurgeKind::Tag, hash: 42, soft: true, sequence: 1000 };

/// It compresses well, and no two of its pages are alike.
fn pattern(length: usize) -> Bytes {
    (0..length).map(|at| (at / 1000) as u8).collect()
}

fn setup() -> StoreSetup {
    let mut setup = StoreSetup::new(&[2]);
    setup.add_partition("avatars", 0.2);
    setup
}

/// Heads in two partitions, a scattered block, and purges from before and after the checkpoint.
async fn write_sample() -> Vec<u8> {
    let setup = setup();
    let cache = setup.open();
    let put = |partition, object| {
        cache.insert(partition, cache.record(head(object), &[pattern(20 * KIB)], b"head"))
    };
    (0..44).for_each(|object| _ = put(0, object));
    (100..108).for_each(|object| _ = put(1, object));
    cache.store.journal(TAG, true).await.unwrap();
    cache.close().await;

    let cache = setup.open();
    (0..44).step_by(2).for_each(|object| cache.remove(0, &head(object)));
    cache.insert(0, cache.record(BLOCK, &[pattern(Record::MAX_BODY)], &[]));
    cache.close().await;
    setup.open().purge(1, 2000).await.unwrap();
    fs::read(&setup.config.storage.devices[0].path).unwrap()
}

fn unpacked(sample: &[u8]) -> Vec<u8> {
    let mut image = Vec::new();
    GzDecoder::new(sample).read_to_end(&mut image).unwrap();
    image
}

async fn check_image(image: &[u8]) {
    let setup = setup();
    fs::write(&setup.config.storage.devices[0].path, image).unwrap();
    check_sample(&setup).await;
}

async fn check_sample(setup: &StoreSetup) {
    let cache = setup.open();
    for (partition, object) in (3..44).step_by(2).map(|n| (0, n)).chain((100..108).map(|n| (1, n)))
    {
        let record = cache.get(partition, &head(object)).await.unwrap();
        assert!(record.body() == pattern(20 * KIB) && record.head() == b"head");
    }
    assert!(cache.get(0, &BLOCK).await.unwrap().body() == pattern(Record::MAX_BODY));
    assert!(cache.store.location(cache.find(0, &BLOCK).unwrap()).unwrap().is_scattered());
    assert_eq!((cache.find(0, &head(1)), cache.find(0, &head(2))), (None, None));
    assert_eq!((cache.purges()[0], cache.latest_sequence()), (TAG, 2000));
    cache.audit().await;
}

#[test]
fn a_cache_written_now_and_those_kept_from_each_format_version_open_alike() {
    run(async {
        let fresh = write_sample().await;
        check_image(&fresh).await;
        if let Some(path) = std::env::var_os("TENURE_WRITE_SAMPLE") {
            let mut file = GzEncoder::new(File::create(path).unwrap(), Compression::best());
            file.write_all(&fresh).and_then(|()| file.try_finish()).unwrap();
        }
        check_image(&unpacked(VERSION_1)).await;
        check_image(&unpacked(VERSION_2)).await;
    });
}

#[test]
fn a_crash_at_any_step_of_the_migration_loses_nothing() {
    let image = unpacked(VERSION_1);
    for seed in seeds(32) {
        run(async {
            let (mut setup, mut random) = (setup(), fastrand::Rng::with_seed(seed));
            (setup.config.storage.io, setup.fakes) = (Io::Threads, vec![FakeDisk::new(seed)]);
            setup.fakes[0].overwrite(&image, 0);
            for steps in [seed % 16, random.u64(..16)] {
                setup.fakes[0].crash_after(steps);
                drop(setup.open());
                if random.bool() {
                    setup.fakes[0].kill();
                } else {
                    setup.fakes[0].power_cut();
                    setup.lose_shared_memory();
                }
            }
            check_sample(&setup).await;
            setup.lose_shared_memory();
            check_sample(&setup).await;
        });
    }
}
