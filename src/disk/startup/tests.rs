use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::Duration;

use super::*;
use crate::config::Io;
use crate::disk::fake::FakeDisk;
use crate::disk::testing::*;
use crate::disk::{PAGE_SIZE, Placement, PurgeKind};

fn files(sizes: &[u64]) -> TestDevices {
    TestDevices::files(Io::Threads, sizes)
}

fn path(rig: &TestDevices, device: usize) -> &Path {
    &rig.storage.devices[device].path
}

fn put(path: &Path, bytes: &[u8], offset: u64) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let file = fs::OpenOptions::new().create(true).truncate(false).write(true).open(path);
    file.unwrap().write_all_at(bytes, offset).unwrap();
}

fn refusal(rig: &TestDevices) -> String {
    rig.try_open().err().unwrap().to_string()
}

/// Runs once, leaving on each device a checkpoint that holds the device's size.
fn leave_checkpoints(rig: &TestDevices) -> RunToken {
    let startup = rig.open();
    let (token, array) = (startup.next_run(), startup.start().unwrap());
    for device in array.devices() {
        let size = device.layout.size().to_le_bytes();
        save_checkpoint(device, array.journal().mark(), &[&size]).unwrap();
    }
    token
}

fn checkpointed_sizes(startup: &LockedDevices) -> Vec<u64> {
    let items = startup.devices().filter_map(|(number, _)| load_checkpoint(startup, number));
    let mut sizes: Vec<_> =
        items.map(|item| u64::from_le_bytes(item.try_into().unwrap())).collect();
    sizes.sort_unstable();
    sizes
}

#[test]
fn a_file_is_private_and_has_its_space_reserved_whoever_made_it() {
    let rig = files(&[SMALL + 100; 3]);
    put(path(&rig, 1), &[0], SMALL - 1);
    put(path(&rig, 2), &[0], 5 * SMALL);
    fs::set_permissions(path(&rig, 1), fs::Permissions::from_mode(0o644)).unwrap();
    assert_eq!(rig.open().last_run(), None);
    for device in 0..3 {
        let metadata = fs::metadata(path(&rig, device)).unwrap();
        assert_eq!((metadata.mode() & 0o777, metadata.len()), (0o600, SMALL));
        assert!(metadata.blocks() * 512 >= SMALL);
    }
}

#[test]
fn a_second_process_is_refused_until_the_first_lets_go() {
    let rig = files(&[SMALL]);
    let first = rig.start();
    let device = &first.devices()[0];
    let placed = [Placement { record: record(&first, 1, 2), runs: runs(device, &[(0, 2)]) }];
    device.write_blocking(&placed).unwrap();
    assert!(refusal(&rig).contains("0.dat is in use by another tenure process"));

    first.release();
    let _second = rig.start();
    assert!(device.write_blocking(&placed).is_err());
    assert!(device.checkpoint(first.journal().mark()).is_err());
    assert!(wait(first.journal().append(purge(PurgeKind::Tag, 1))).is_err());
    let read = on_worker(async { first.engine().read(FIRST, &placed[0].runs, &key(1)).await });
    assert_eq!(read.unwrap().body(), placed[0].record.body());
}

#[test]
fn foreign_data_is_refused_and_no_device_is_touched() {
    // A short text, a label 64 KiB in, and one at the very end of a larger file.
    for offset in [0, 64 << 10, 3 * SMALL + 77] {
        let mut rig = files(&[SMALL; 3]);
        put(path(&rig, 1), b"", 0);
        put(path(&rig, 2), b"precious", offset);
        let before = fs::read(path(&rig, 2)).unwrap();
        assert!(refusal(&rig).contains("2.dat holds data that is not a tenure cache"));
        assert!(!path(&rig, 0).exists() && fs::read(path(&rig, 1)).unwrap().is_empty());
        assert!(fs::read(path(&rig, 2)).unwrap() == before);

        rig.storage.devices[2].overwrite = true;
        assert_eq!(rig.start().devices().len(), 3);
    }
}

#[test]
fn another_format_version_is_refused_even_with_overwrite() {
    let mut rig = TestDevices::fakes(0, &[SMALL]);
    leave_checkpoints(&rig);
    rig.storage.devices[0].overwrite = true;
    [12, 4096 + 12].into_iter().for_each(|offset| rig.disks[0].overwrite(&[9], offset));
    let operations = rig.disks[0].operations();
    assert!(refusal(&rig).contains("has format version 9, and this tenure reads only version 1"));
    assert_eq!(rig.disks[0].operations(), operations);
}

#[test]
fn mistakes_in_the_list_of_devices_are_named() {
    assert!(refusal(&files(&[4096])).contains("is given a size of 4.0 KiB; a device takes from"));
    assert!(refusal(&files(&[SMALL; 65])).contains("65 devices are listed; the most is 64"));

    let rig = files(&[SMALL; 2]);
    fs::create_dir_all(path(&rig, 1)).unwrap();
    assert!(refusal(&rig).contains("1.dat is neither a file nor a block device"));

    let mut rig = files(&[SMALL; 2]);
    put(path(&rig, 1), b"", 0);
    rig.storage.devices[1].path.push("below");
    assert!(refusal(&rig).contains("1.dat/below: Not a directory"));
    assert!(!path(&rig, 0).exists());
}

#[test]
fn a_link_to_a_listed_device_or_a_copy_of_one_is_refused() {
    let rig = files(&[SMALL; 2]);
    drop(rig.open());
    fs::copy(path(&rig, 0), path(&rig, 1)).unwrap();
    assert!(refusal(&rig).contains("are the same device, or one is a copy"));
    fs::remove_file(path(&rig, 1)).unwrap();
    symlink(path(&rig, 0), path(&rig, 1)).unwrap();
    assert!(refusal(&rig).contains("are the same device, or one is a copy"));
}

#[test]
fn a_drive_that_is_missing_or_too_small_is_left_out() {
    let rig = files(&[SMALL, SMALL, DeviceLayout::MAX_SIZE]);
    put(path(&rig, 0), b"", 0);
    symlink(path(&rig, 0).with_file_name("unmounted/tenure.dat"), path(&rig, 1)).unwrap();
    assert_eq!(rig.start().devices().len(), 1);
    assert_eq!([0, 1, 2].map(|device| rig.metric("up", device, "")), [1.0, 0.0, 0.0]);
}

#[test]
fn dead_and_hanging_drives_are_left_out_and_keep_their_content() {
    let mut rig = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    leave_checkpoints(&rig);
    rig.disks[0].fail_with(Some(libc::EIO));
    rig.disks[1].hang(true);
    rig.timeouts.device = Duration::from_millis(50);
    assert!(rig.start().devices().is_empty());

    rig.disks[0].fail_with(None);
    rig.disks[1].hang(false);
    rig.timeouts = IoTimeouts::default();
    assert_eq!(checkpointed_sizes(&rig.open()), [SMALL, 2 * SMALL]);
}

#[test]
fn reordered_devices_keep_their_numbers_and_their_run() {
    let mut rig = TestDevices::fakes(0, &[SMALL, 2 * SMALL, 3 * SMALL]);
    let token = leave_checkpoints(&rig);
    let before: Vec<_> = rig.open().devices().collect();
    rig.disks.swap(0, 2);
    (rig.storage.devices[0].size, rig.storage.devices[2].size) = (3 * SMALL, SMALL);
    let startup = rig.open();
    assert_eq!((startup.devices().collect(), startup.last_run()), (before, Some(token)));
}

#[test]
fn adding_or_removing_a_device_ends_the_run_but_keeps_the_rest() {
    let mut rig = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    leave_checkpoints(&rig);
    let secret = rig.open().secret();
    rig.disks[1] = FakeDisk::new(9);
    for _ in 0..2 {
        let startup = rig.open();
        assert_eq!((startup.last_run(), startup.secret()), (None, secret));
        assert_eq!(checkpointed_sizes(&startup), [SMALL]);
        rig.storage.devices.truncate(1);
    }
}

#[test]
fn a_device_of_another_cache_is_emptied_and_joins() {
    let (mut rig, other) = (TestDevices::fakes(0, &[SMALL; 3]), TestDevices::fakes(1, &[SMALL]));
    leave_checkpoints(&rig);
    leave_checkpoints(&other);
    let set = rig.open().set_identity();
    rig.disks[0] = other.disks[0].clone();
    let startup = rig.open();
    assert_eq!((startup.set_identity(), startup.devices().len()), (set, 3));
    assert_eq!(checkpointed_sizes(&startup).len(), 2);
}

#[test]
fn a_resized_file_keeps_its_checkpoint_purges_and_records() {
    let mut rig = files(&[2 * SMALL]);
    let array = rig.start();
    // Beyond the journal of the largest size below.
    let placed =
        [Placement { record: record(&array, 1, 3), runs: runs(&array.devices()[0], &[(200, 3)]) }];
    array.devices()[0].write_blocking(&placed).unwrap();
    wait(array.journal().append(purge(PurgeKind::Tag, 5))).unwrap();
    drop(array);

    for size in [128 << 20, SMALL] {
        leave_checkpoints(&rig);
        let before = std::mem::replace(&mut rig.storage.devices[0].size, size);
        let startup = rig.open();
        assert_eq!((startup.last_run(), checkpointed_sizes(&startup)), (None, vec![before]));
        let array = startup.start().unwrap();
        assert_eq!(fs::metadata(path(&rig, 0)).unwrap().len(), size);
        assert_eq!(array.journal().purges(), [purge(PurgeKind::Tag, 5)]);
        on_worker(async { array.engine().read(FIRST, &placed[0].runs, &key(1)).await }).unwrap();
    }
}

#[test]
fn one_damaged_superblock_costs_nothing_and_two_cost_that_device() {
    let rig = TestDevices::fakes(0, &[SMALL, 2 * SMALL]);
    for offset in [0, 12, 60, PAGE_SIZE as u64 + 12, 2 * PAGE_SIZE as u64 - 1] {
        let token = leave_checkpoints(&rig);
        rig.disks[0].flip(offset);
        assert_eq!(rig.open().last_run(), Some(token));
    }
    rig.disks[0].flip(60);
    let startup = rig.open();
    assert_eq!((startup.devices().len(), checkpointed_sizes(&startup)), (2, vec![2 * SMALL]));
}

#[test]
fn a_power_cut_during_the_first_start_leaves_a_usable_device() {
    for seed in seeds(64) {
        let rig = TestDevices::fakes(seed, &[SMALL]);
        rig.disks[0].crash_after(seed % 12);
        drop(rig.start());
        rig.power_cut();
        let array = rig.start();
        assert!(array.devices()[0].is_up() && array.journal().purges().is_empty(), "seed {seed}");
    }
}
