use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::Duration;

use super::*;
use crate::buffer::PAGE_SIZE;
use crate::config::Io;
use crate::disk::fake::FakeDisk;
use crate::disk::testing::*;
use crate::disk::{Placement, PurgeKind};

fn files(sizes: &[u64]) -> TestDevices {
    TestDevices::files(Io::Threads, sizes)
}

fn path(fixture: &TestDevices, device: usize) -> &Path {
    &fixture.storage.devices[device].path
}

fn put(path: &Path, bytes: &[u8], offset: u64) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let file = fs::OpenOptions::new().create(true).truncate(false).write(true).open(path);
    file.unwrap().write_all_at(bytes, offset).unwrap();
}

fn refusal(fixture: &TestDevices) -> String {
    fixture.try_open().err().unwrap().to_string()
}

/// Runs once, leaving on each device a checkpoint that holds the device's size.
fn leave_checkpoints(fixture: &TestDevices) -> RunToken {
    let locked = fixture.open();
    let (token, array) = (locked.next_run(), locked.start().unwrap());
    for device in array.devices() {
        let size = device.superblock.layout.size().to_le_bytes();
        save_checkpoint(device, array.journal().next_position(), &[&size]).unwrap();
    }
    token
}

fn checkpointed_sizes(locked: &LockedDevices) -> Vec<u64> {
    let items = locked.devices().filter_map(|(number, _)| load_checkpoint(locked, number));
    let mut sizes: Vec<_> =
        items.map(|item| u64::from_le_bytes(item.try_into().unwrap())).collect();
    sizes.sort_unstable();
    sizes
}

#[test]
fn a_file_is_private_and_has_its_space_reserved_whoever_made_it() {
    let fixture = files(&[SMALL + 100; 3]);
    put(path(&fixture, 1), &[0], SMALL - 1);
    put(path(&fixture, 2), &[0], 5 * SMALL);
    fs::set_permissions(path(&fixture, 1), fs::Permissions::from_mode(0o644)).unwrap();
    assert_eq!(fixture.open().last_run(), None);
    for device in 0..3 {
        let metadata = fs::metadata(path(&fixture, device)).unwrap();
        assert_eq!((metadata.mode() & 0o777, metadata.len()), (0o600, SMALL));
        assert!(metadata.blocks() * 512 >= SMALL);
    }
}

#[test]
fn a_second_process_is_refused_until_the_first_lets_go() {
    let fixture = files(&[SMALL]);
    let first = fixture.start();
    let device = &first.devices()[0];
    let placed = [Placement { record: record(&first, 1, 2), runs: runs(device, &[(0, 2)]) }];
    device.write_blocking(&placed).unwrap();
    assert!(refusal(&fixture).contains("0.dat is in use by another tenure process"));

    first.release();
    let _second = fixture.start();
    assert!(device.write_blocking(&placed).is_err());
    assert!(device.write_base(first.journal().next_position()).is_err());
    assert!(wait(first.journal().append(purge(PurgeKind::Tag, 1))).is_err());
    let read = on_worker(async { first.engine().read(FIRST, &placed[0].runs, &key(1)).await });
    assert_eq!(read.unwrap().body(), placed[0].record.body());
}

#[test]
fn foreign_data_is_refused_and_no_device_is_touched() {
    // A short text, a label 64 KiB in, and one at the very end of a larger file.
    for offset in [0, 64 << 10, 3 * SMALL + 77] {
        let mut fixture = files(&[SMALL; 3]);
        put(path(&fixture, 1), b"", 0);
        put(path(&fixture, 2), b"precious", offset);
        let before = fs::read(path(&fixture, 2)).unwrap();
        assert!(refusal(&fixture).contains("2.dat holds data that is not a tenure cache"));
        assert!(!path(&fixture, 0).exists() && fs::read(path(&fixture, 1)).unwrap().is_empty());
        assert!(fs::read(path(&fixture, 2)).unwrap() == before);

        fixture.storage.devices[2].overwrite = true;
        assert_eq!(fixture.start().devices().len(), 3);
    }
}

#[test]
fn another_format_version_is_refused_even_with_overwrite() {
    let mut fixture = TestDevices::fakes(0, &[SMALL]);
    leave_checkpoints(&fixture);
    fixture.storage.devices[0].overwrite = true;
    [12, 4096 + 12].into_iter().for_each(|offset| fixture.disks[0].overwrite(&[9], offset));
    let operations = fixture.disks[0].operations();
    assert!(
        refusal(&fixture)
            .contains("has format version 9, and this tenure reads only versions 1 to 2")
    );
    assert_eq!(fixture.disks[0].operations(), operations);
}

#[test]
fn mistakes_in_the_list_of_fixtureare_named() {
    assert!(refusal(&files(&[4096])).contains("is given a size of 4.0 KiB; a device takes from"));
    assert!(refusal(&files(&[SMALL; 65])).contains("65 devices are listed; the most is 64"));

    let fixture = files(&[SMALL; 2]);
    fs::create_dir_all(path(&fixture, 1)).unwrap();
    assert!(refusal(&fixture).contains("1.dat is neither a file nor a block device"));

    let mut fixture = files(&[SMALL; 2]);
    put(path(&fixture, 1), b"", 0);
    fixture.storage.devices[1].path.push("below");
    assert!(refusal(&fixture).contains("1.dat/below: Not a directory"));
    assert!(!path(&fixture, 0).exists());
}

#[test]
fn a_link_to_a_listed_device_or_a_copy_of_one_is_refused() {
    let fixture = files(&[SMALL; 2]);
    drop(fixture.open());
    fs::copy(path(&fixture, 0), path(&fixture, 1)).unwrap();
    assert!(refusal(&fixture).contains("are the same device, or one is a copy"));
    fs::remove_file(path(&fixture, 1)).unwrap();
    symlink(path(&fixture, 0), path(&fixture, 1)).unwrap();
    assert!(refusal(&fixture).contains("are the same device, or one is a copy"));
}

#[test]
fn a_drive_that_is_missing_or_too_small_is_left_out() {
    let fixture = files(&[SMALL, SMALL, DeviceLayout::MAX_SIZE]);
    put(path(&fixture, 0), b"", 0);
    symlink(path(&fixture, 0).with_file_name("unmounted/tenure.dat"), path(&fixture, 1)).unwrap();
    assert_eq!(fixture.start().devices().len(), 1);
    assert_eq!([0, 1, 2].map(|device| fixture.metric("up", device, "")), [1.0, 0.0, 0.0]);
}

#[test]
fn dead_and_hanging_drives_are_left_out_and_keep_their_content() {
    let mut fixture = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    leave_checkpoints(&fixture);
    fixture.disks[0].fail_with(Some(libc::EIO));
    fixture.disks[1].hang(true);
    fixture.timeouts.device = Duration::from_millis(50);
    assert!(fixture.start().devices().is_empty());

    fixture.disks[0].fail_with(None);
    fixture.disks[1].hang(false);
    fixture.timeouts = IoTimeouts::default();
    assert_eq!(checkpointed_sizes(&fixture.open()), [SMALL, 2 * SMALL]);
}

#[test]
fn reordered_fixturekeep_their_numbers_and_their_run() {
    let mut fixture = TestDevices::fakes(0, &[SMALL, 2 * SMALL, 3 * SMALL]);
    let token = leave_checkpoints(&fixture);
    let before: Vec<_> = fixture.open().devices().collect();
    fixture.disks.swap(0, 2);
    (fixture.storage.devices[0].size, fixture.storage.devices[2].size) = (3 * SMALL, SMALL);
    let locked = fixture.open();
    assert_eq!((locked.devices().collect(), locked.last_run()), (before, Some(token)));
}

#[test]
fn adding_or_removing_a_device_ends_the_run_but_keeps_the_rest() {
    let mut fixture = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    leave_checkpoints(&fixture);
    let secret = fixture.open().secret();
    fixture.disks[1] = FakeDisk::new(9);
    for _ in 0..2 {
        let locked = fixture.open();
        assert_eq!((locked.last_run(), locked.secret()), (None, secret));
        assert_eq!(checkpointed_sizes(&locked), [SMALL]);
        fixture.storage.devices.truncate(1);
    }
}

#[test]
fn a_device_of_another_cache_is_emptied_and_joins() {
    let (mut fixture, other) =
        (TestDevices::fakes(0, &[SMALL; 3]), TestDevices::fakes(1, &[SMALL]));
    leave_checkpoints(&fixture);
    leave_checkpoints(&other);
    let set = fixture.open().set_identity();
    fixture.disks[0] = other.disks[0].clone();
    let locked = fixture.open();
    assert_eq!((locked.set_identity(), locked.devices().len()), (set, 3));
    assert_eq!(checkpointed_sizes(&locked).len(), 2);
}

#[test]
fn a_resized_file_keeps_its_checkpoint_purges_and_records() {
    let mut fixture = files(&[2 * SMALL]);
    let array = fixture.start();

    let placed =
        [Placement { record: record(&array, 1, 3), runs: runs(&array.devices()[0], &[(0, 3)]) }];
    array.devices()[0].write_blocking(&placed).unwrap();
    wait(array.journal().append(purge(PurgeKind::Tag, 5))).unwrap();
    drop(array);

    for size in [128 << 20, 1 << 30, SMALL] {
        let token = leave_checkpoints(&fixture);
        let before = std::mem::replace(&mut fixture.storage.devices[0].size, size);
        let locked = fixture.open();
        assert_eq!((locked.last_run(), checkpointed_sizes(&locked)), (Some(token), vec![before]));
        let array = locked.start().unwrap();
        assert_eq!(fs::metadata(path(&fixture, 0)).unwrap().len(), size);
        assert_eq!(array.journal().purges(), [purge(PurgeKind::Tag, 5)]);
        on_worker(async { array.engine().read(FIRST, &placed[0].runs, &key(1)).await }).unwrap();
    }
}

#[test]
fn one_damaged_superblock_costs_nothing_and_two_cost_that_device() {
    let fixture = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    for offset in [0, 12, 60, PAGE_SIZE as u64 + 12, 2 * PAGE_SIZE as u64 - 1] {
        let token = leave_checkpoints(&fixture);
        fixture.disks[0].flip(offset);
        assert_eq!(fixture.open().last_run(), Some(token));
    }
    fixture.disks[0].flip(60);
    let locked = fixture.open();
    assert_eq!((locked.devices().len(), checkpointed_sizes(&locked)), (2, vec![2 * SMALL]));
}

#[test]
fn a_power_cut_during_the_first_start_leaves_a_usable_device() {
    for seed in seeds(64) {
        let fixture = TestDevices::fakes(seed, &[SMALL]);
        fixture.disks[0].crash_after(seed % 12);
        drop(fixture.start());
        fixture.power_cut();
        let array = fixture.start();
        assert!(array.devices()[0].is_up() && array.journal().purges().is_empty(), "seed {seed}");
    }
}

#[test]
fn a_power_cut_at_any_step_of_a_resize_keeps_a_journal_that_has_run_into_its_extension() {
    for seed in seeds(24) {
        let mut fixture = TestDevices::fakes(seed, &[SMALL]);
        drop(fixture.start());
        fixture.storage.devices[0].size = 256 << 20;
        let (array, purges) =
            (fixture.start(), Vec::from_iter((1..6500).map(|n| purge(PurgeKind::Tag, n))));
        wait(futures_util::future::join_all(
            purges.iter().map(|&purge| array.journal().append(purge)),
        ));
        drop(array);

        fixture.storage.devices[0].size =
            [257 << 20, (256 << 20) + 300_000, 200 << 20][seed as usize % 3];
        fixture.disks[0].crash_after(seed / 3 + seed % 2);
        drop(fixture.start());
        fixture.power_cut();
        assert!(fixture.start().journal().purges() == purges, "seed {seed}");
    }
}

#[test]
fn a_device_is_not_shrunk_while_its_purges_would_not_fit() {
    let mut fixture = TestDevices::fakes(0, &[256 << 20]);
    let (array, purges) =
        (fixture.start(), Vec::from_iter((1..5000).map(|n| purge(PurgeKind::Tag, n))));
    wait(futures_util::future::join_all(purges.iter().map(|&purge| array.journal().append(purge))));
    drop(array);
    fixture.storage.devices[0].size = SMALL;
    let array = fixture.start();
    assert!(
        array.journal().purges() == purges
            && array.devices()[0].superblock.layout.size() == 256 << 20
    );
}

#[test]
fn a_check_foresees_each_refusal_and_changes_nothing() {
    let mut fixture = files(&[SMALL; 2]);
    let _running = fixture.start();
    let complaints = |fixture: &TestDevices| {
        Vec::from_iter(
            crate::disk::check_devices(&fixture.storage).iter().map(DiskError::to_string),
        )
    };
    let mut add = |name: &str| {
        let path = path(&fixture, 0).with_file_name(name);
        fixture.storage.devices.push(crate::config::Device {
            path: path.clone(),
            size: SMALL,
            overwrite: false,
        });
        path
    };
    let (new, foreign, copy) = (add("new/2.dat"), add("foreign"), add("copy"));
    assert_eq!(complaints(&fixture), [""; 0]);
    put(&foreign, b"precious", 0);
    fs::copy(path(&fixture, 0), copy).unwrap();
    let found = complaints(&fixture);
    assert!(
        found.len() == 2
            && found[0].contains("foreign holds data")
            && found[1].contains("one is a copy"),
        "{found:?}"
    );
    assert!(!new.parent().unwrap().exists());
}

#[test]
fn a_power_cut_at_any_step_of_a_resize_keeps_the_checkpoint() {
    const FORMER: u64 = 64 << 20;
    let items = [[1; 60_000], [2; 60_000], [3; 60_000], [4; 60_000]];
    for seed in seeds(18) {
        for size in [FORMER + 160_000, FORMER + 320_000, 8 * FORMER, FORMER - (8 << 20)] {
            let mut fixture = TestDevices::fakes(seed, &[FORMER]);
            let array = fixture.start();
            // The second goes to the other area.
            for _ in 0..1 + u64::from(seed % 3 > 0) {
                let items = items.each_ref().map(|item| &item[..]);
                save_checkpoint(&array.devices()[0], array.journal().next_position(), &items)
                    .unwrap();
            }
            drop(array);
            fixture.storage.devices[0].size = size;
            fixture.disks[0].crash_after(seed);
            drop(fixture.start());
            fixture.power_cut();
            drop(fixture.start());
            assert!(
                load_checkpoint(&fixture.open(), FIRST) == Some(items.concat()),
                "seed {seed}, size {size}"
            );
        }
    }
}

#[test]
fn a_small_new_device_waits_for_the_sweeper_and_holds_up_no_url_purge() {
    let mut fixture = TestDevices::fakes(0, &[256 << 20]);
    let array = fixture.start();
    wait(futures_util::future::join_all(
        (1..5000).map(|n| array.journal().append(purge(PurgeKind::Tag, n))),
    ));
    drop(array);
    let larger = TestDevices::fakes(1, &[256 << 20, SMALL]);
    (fixture.storage, fixture.disks) =
        (larger.storage, vec![fixture.disks[0].clone(), larger.disks[1].clone()]);

    let array = fixture.start();
    assert_eq!(wait(array.journal().append(purge(PurgeKind::Url, 5000))), Ok(()));
    assert!(!array.is_complete() && array.journal().purges().len() == 5000);
    let swept = crate::disk::Swept { hard: 5000, soft: 0 };
    array
        .journal()
        .truncate(crate::disk::Truncation { position: array.journal().next_position(), swept });
    while !array.is_complete() {
        array.probe_failed_devices();
        std::thread::yield_now();
    }
}
