use std::collections::HashMap;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tempfile::TempDir;

use super::*;
use crate::disk::{DeviceNumber, Page, PageRun, RecordKey};

fn geometry(slots: u32) -> Geometry {
    let partition = PartitionGeometry { name: "all".into(), shards: 1, slots, policy_words: 16 };
    Geometry { boot: "first".into(), partitions: vec![partition] }
}

fn shard(slots: u32) -> (TempDir, TableWriter) {
    let folder = TempDir::new().unwrap();
    let mut index = Index::create(&folder.path().join("index"), geometry(slots)).unwrap();
    index.file.commit().unwrap();
    (folder, index.shards.remove(0).writer)
}

fn fingerprint(object: u64) -> Fingerprint {
    Fingerprint::of(&RecordKey { object: object.into(), block: 0, version: 0 })
}

fn waiting(object: u64) -> IndexEntry {
    IndexEntry { fingerprint: fingerprint(object), location: DiskLocation::waiting(3, 7) }
}

#[test]
fn a_place_keeps_each_field_at_its_limit() {
    let run = PageRun { start: Page((1 << Page::BITS) - 2), pages: 127 };
    let location = DiskLocation::on_disk(DeviceNumber(63), run, u16::MAX);
    assert_eq!(
        (location.device(), location.run(), location.short_checksum()),
        (DeviceNumber(63), run, u16::MAX)
    );
    assert!(!location.is_waiting() && !location.is_scattered() && !location.is_empty());
    assert_eq!(
        location.on_device(DeviceNumber(2)),
        DiskLocation::on_disk(DeviceNumber(2), run, u16::MAX)
    );
}

#[test]
fn versions_share_their_popularity_until_one_is_superseded() {
    let version = |version| Fingerprint::of(&RecordKey { object: 9, block: 4, version });
    let (old, new) = (version(1), version(2));
    assert!(old.is_other_version_of(new));
    assert_eq!(old.popularity(), new.popularity());
    assert_ne!(old.superseded().popularity(), new.popularity());
    assert!(old.superseded().matches(old));
}

#[test]
fn a_shard_agrees_with_a_map() {
    const SLOTS: u32 = 48;
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (_folder, mut writer) = shard(SLOTS);
        let table = writer.table().clone();
        let mut model: HashMap<u64, (Insertion, Vec<DiskLocation>)> = HashMap::new();
        let mut past = Vec::new();
        for _ in 0..400 {
            let object = random.u64(0..60);
            let used: usize = model.values().map(|(_, locations)| locations.len()).sum();
            let free = SLOTS as usize - used;
            assert_eq!(writer.free_slots() as usize, free);
            let entry = waiting(object);
            match (model.remove(&object), random.u8(0..4)) {
                (None, _) => {
                    let added = writer.add(entry);
                    assert_eq!(added.is_some(), free > 0);
                    model.extend(added.map(|added| (object, (added, vec![entry.location]))));
                }
                (Some((old, _)), 0) => {
                    writer.remove(old.slot);
                    past.push(old);
                }
                (Some((held, mut locations)), 1 | 2) if locations[0].is_waiting() => {
                    let at = |page| {
                        DiskLocation::on_disk(
                            DeviceNumber(1),
                            PageRun { start: Page(page), pages: 1 },
                            7,
                        )
                    };
                    let runs: Vec<_> = (0..random.u64(1..5)).map(at).collect();
                    assert_eq!(writer.publish(held.slot, &runs), runs.len() - 1 <= free);
                    if runs.len() - 1 <= free {
                        locations = runs;
                    }
                    model.insert(object, (held, locations));
                }
                (Some((old, _)), _) => {
                    let new = writer.replace(old.slot, entry).unwrap();
                    model.insert(object, (new, vec![entry.location]));
                    past.push(old);
                }
            }
            if random.u8(0..50) == 0 {
                writer.relink();
                writer.remove_orphans();
            }

            assert!(writer.is_consistent(), "seed {seed}");
            assert_eq!(table.find(entry.fingerprint), model.get(&object).map(|(held, _)| *held));
        }
        assert!(past.iter().all(|&old| table.location(old).is_none()));
        for (&object, (held, locations)) in &model {
            assert_eq!(table.find(fingerprint(object)), Some(*held));
            let found = table.locations(table.entry(held.slot).unwrap());
            assert!(found.iter().map(|at| at.run()).eq(locations.iter().map(|at| at.run())));
        }
    }
}

#[test]
fn a_table_that_is_being_loaded_finds_each_repeated_key_and_ends_up_sound() {
    let ((_folder, mut writer), mut random) = (shard(1000), fastrand::Rng::with_seed(0));
    let mut slots = HashMap::new();
    for _ in 0..5000 {
        let object = random.u64(..1000);
        let found = writer.find_while_loading(fingerprint(object)).map(|found| found.slot);
        assert_eq!(found, slots.remove(&object));
        match found {
            Some(slot) => writer.remove(slot),
            None => _ = slots.insert(object, writer.add(waiting(object)).unwrap().slot),
        }
    }
    assert!(writer.is_consistent());
}

#[test]
fn a_reader_never_misses_a_key_while_its_neighbours_come_and_go() {
    let (_folder, mut writer) = shard(4);
    let table = writer.table().clone();
    let steady = writer.add(waiting(0)).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for object in 1..20_000 {
                let added = [object, object << 32].map(|object| writer.add(waiting(object)));
                added.iter().flatten().for_each(|added| writer.remove(added.slot));
            }
            done.store(true, Relaxed);
        });
        while !done.load(Relaxed) {
            assert_eq!(table.find(fingerprint(0)), Some(steady));
        }
    });
}

#[test]
fn garbage_is_survived_and_then_mended() {
    for seed in 0..60 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (folder, mut writer) = shard(32);
        (0..24).for_each(|object| assert!(writer.add(waiting(object)).is_some()));

        let file = std::fs::File::options().write(true).open(folder.path().join("index")).unwrap();
        let words = file.metadata().unwrap().len() / 4;
        for _ in 0..random.u32(1..300) {
            // Small numbers are links that lead somewhere, and so can make loops.
            let word = if random.bool() { random.u32(0..34) } else { random.u32(..) };
            file.write_all_at(&word.to_le_bytes(), random.u64(0..words) * 4).unwrap();
        }
        for object in 0..40 {
            match writer.table().find(fingerprint(object)) {
                Some(found) => writer.remove(found.slot),
                None => drop(writer.add(waiting(object))),
            }
        }

        if !writer.is_consistent() {
            writer.relink();
        }
        writer.remove_orphans();
        assert!(writer.is_consistent(), "seed {seed}");
        for entry in (0..writer.extent()).filter_map(|slot| writer.table().entry(slot)) {
            assert!(writer.table().find(entry.fingerprint).is_some(), "seed {seed}");
        }
    }
}

#[test]
fn an_index_is_private_and_attached_only_when_finished_and_unlocked() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("index");
    let refusal = || Index::attach(&path).err().map(|error| error.kind());
    drop(Index::create(&path, geometry(8)).unwrap());
    assert_eq!(refusal(), Some(ErrorKind::InvalidData));

    let mut first = Index::create(&path, geometry(8)).unwrap();
    let added = first.shards[0].writer.add(waiting(1));
    first.file.commit().unwrap();
    assert_eq!(refusal(), Some(ErrorKind::WouldBlock));
    assert!(Index::create(&path, geometry(8)).is_err());

    first.file.unlock().unwrap();
    let second = Index::attach(&path).unwrap();
    assert_eq!(second.shards[0].writer.table().find(fingerprint(1)), added);
    assert_eq!(second.file.geometry(), &geometry(8));
    let metadata = path.metadata().unwrap();
    assert_eq!(metadata.permissions().mode() & 0o777, 0o600);
    assert_eq!(metadata.len(), Index::bytes(&geometry(8)));
}
