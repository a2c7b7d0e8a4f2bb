//! Format versions 1 and 2, put together byte by byte from `docs/format.md` and not by the code under test.
//! Devices in the field hold these bytes, so this file changes only by gaining a newer version.

use crate::disk::testing::*;
use crate::disk::*;

const SECRET: [u8; 16] = *b"sixteen  letters";
const IDENTITY: [u8; 16] = 22u128.to_le_bytes();
const SIZE: u64 = 128 << 20;

/// Fields end to end, padded with zeros to `length`.
fn fields(parts: &[&[u8]], length: usize) -> Vec<u8> {
    let mut bytes = parts.concat();
    bytes.resize(length, 0);
    bytes
}

/// `bytes` behind their checksum.
fn signed(seed: &[&[u8]], bytes: Vec<u8>) -> Vec<u8> {
    let parts = seed.iter().copied().chain([&bytes[..]]);
    let checksum = parts.fold(0, twox_hash::XxHash3_64::oneshot_with_seed) as u32;
    [checksum.to_le_bytes().to_vec(), bytes].concat()
}

fn u32(value: u32) -> [u8; 4] {
    value.to_le_bytes()
}

fn u64(value: u64) -> [u8; 8] {
    value.to_le_bytes()
}

/// A device with one of each structure, after `edit` has had its way with each before it is signed.
fn device(mut edit: impl FnMut(&mut Vec<u8>)) -> TestDevices {
    let fixture = TestDevices::fakes(0, &[SIZE]);
    let mut put = |page: u64, magic: &[u8], seed: &[&[u8]], mut bytes: Vec<u8>| {
        edit(&mut bytes);
        fixture.disks[0].overwrite(&[magic, &signed(seed, bytes)].concat(), page * 4096);
    };
    let (set, run) = (11u128.to_le_bytes(), 33u128.to_le_bytes());
    let superblock: [&[u8]; _] =
        [&u32(1), &set, &SECRET, &IDENTITY, &u64(SIZE), &u64(1), &run, &IDENTITY, &u64(5)];
    put(0, b"\x89tenure\n", &[b"\x89tenure\n"], fields(&superblock, 4084));

    let page: [&[u8]; _] = [b"tnrJ", &u64(5), &u64(40), &u64(70), &u32(0), &u32(1), &[1, 0]];
    let entry: [&[u8]; _] = [&u64(99), &u64(60), &u64(61), &u32(12), &[1, 1]];
    let page = fields(&[&fields(&page, 60), &entry.concat()], 4092);
    put(3 + 32, b"", &[&SECRET, &IDENTITY], page);

    let header: [&[u8]; _] = [b"tnrR", &1u128.to_le_bytes(), &u64(7), &u32(3), &u32(4), &u32(5)];
    put(259, b"", &[&SECRET], [&fields(&header, 60)[..], b"body", b"heads"].concat());

    let header: [&[u8]; _] = [b"tnrC", &u64(1), &u64(40), &u64(1234), &u64(1), &u64(SIZE)];
    put(32_606, b"", &[&SECRET, &IDENTITY], fields(&header, 4092));
    put(32_608, b"", &[&SECRET, &IDENTITY, &u64(1234), &u64(0)], [&u32(5)[..], b"items"].concat());
    fixture.disks[0].overwrite(&[0], SIZE - 1);
    fixture
}

fn read_record(array: &std::sync::Arc<DeviceArray>) -> Result<Record, ReadFault> {
    let runs = [PageRun { start: Page(259), pages: 1 }];
    on_worker(async { array.engine().read(FIRST, &runs, &key(1)).await })
}

#[test]
fn a_device_of_format_version_1_is_read() {
    let locked = device(|_| {}).open();
    assert_eq!((locked.secret(), locked.set_identity()), (SECRET, 11));
    assert_eq!(locked.last_run(), Some(RunToken(33)));
    assert_eq!(load_checkpoint(&locked, FIRST).unwrap(), b"items");

    let array = locked.start().unwrap();
    assert_eq!(array.devices()[0].data(), Page(259)..Page(32_444));
    let purge =
        Purge { kind: PurgeKind::Prefix { length: 12 }, hash: 99, soft: true, sequence: 60 };
    assert_eq!((array.journal().purges(), array.journal().latest_sequence()), (vec![purge], 70));
    let record = read_record(&array).unwrap();
    assert_eq!((record.body(), record.head()), (&b"body"[..], &b"heads"[..]));
}

#[test]
fn a_grown_device_of_format_version_2_is_read() {
    let fixture = device(|_| {});
    let put = |page: u64, magic: &[u8], seed: &[&[u8]], bytes| {
        let bytes = signed(seed, bytes);
        fixture.disks[0].overwrite(&[magic, &bytes].concat(), page * 4096);
        bytes[..4].to_vec()
    };
    let (set, run) = (11u128.to_le_bytes(), 33u128.to_le_bytes());
    let superblock: [&[u8]; _] = [
        &u32(2),
        &set,
        &SECRET,
        &IDENTITY,
        &u64(SIZE),
        &u64(2),
        &run,
        &IDENTITY,
        &u64(5),
        &u64(128),
    ];
    put(1, b"\x89tenure\n", &[b"\x89tenure\n"], fields(&superblock, 4084));

    let page: [&[u8]; _] = [
        b"tnrJ",
        &u64(5),
        &u64(40),
        &u64(70),
        &u32(0),
        &u32(1),
        &[2, 0, 0],
        &[0; 5],
        &u64(60),
        &u64(50),
    ];
    let entry = |soft| fields(&[&u64(99), &u64(60), &u64(61), &u32(0), &[2, soft]], 32);
    put(3 + 32, b"", &[&SECRET, &IDENTITY], fields(&[&page.concat(), &entry(0), &entry(1)], 4092));

    let header: [&[u8]; _] = [
        b"tnrS",
        &1u128.to_le_bytes(),
        &u64(7),
        &u32(3),
        &u32(4),
        &u32(5),
        &[0; 20],
        &signed(&[&SECRET], b"body".to_vec())[..4],
    ];
    put(259, b"", &[&SECRET], [&fields(&header, 124)[..], b"heads"].concat());
    fixture.disks[0].overwrite(b"body", 259 * 4096 + 192);

    let log = put(
        32_610,
        b"",
        &[&SECRET, &IDENTITY, &u64(1234), &u64(u64::MAX)],
        [&u32(4)[..], b"more"].concat(),
    );
    let header: [&[u8]; _] = [
        b"tnrC",
        &u64(1),
        &u64(41),
        &u64(1234),
        &u64(1),
        &u64(SIZE),
        &u32(2),
        &log,
        &u64(1),
        &u64(1),
        &u64(40),
        &u64(77),
    ];
    put(32_607, b"", &[&SECRET, &IDENTITY], fields(&header, 4092));

    let locked = fixture.open();
    assert_eq!(load_checkpoint(&locked, FIRST).unwrap(), b"itemsmore");
    assert_eq!(locked.checkpoint(FIRST).unwrap().checkpoint.digest(), 77);
    let array = locked.start().unwrap();
    assert_eq!(array.devices()[0].data(), Page(131)..Page(32_256));
    assert_eq!(
        array.journal().purges(),
        [Purge { kind: PurgeKind::Tag, hash: 99, soft: true, sequence: 60 }]
    );
    let record = read_record(&array).unwrap();
    assert_eq!((record.body(), record.head()), (&b"body"[..], &b"heads"[..]));
}

#[test]
fn nonsense_under_a_valid_checksum_never_stops_the_device_from_working() {
    for seed in seeds(200) {
        let mut random = fastrand::Rng::with_seed(seed);
        let fixture = device(|bytes| {
            if random.u8(..3) == 0 {
                let start = random.usize(..bytes.len().min(112)) / 4 * 4;
                let end = bytes.len().min(start + [1, 4, 8][random.usize(..3)]);
                bytes[start..end].fill([0, 0xff, random.u8(..)][random.usize(..3)]);
            }
        });
        let locked = match fixture.try_open() {
            Err(DiskError::UnknownVersion { .. }) => continue,
            locked => locked.unwrap(),
        };
        assert!(load_checkpoint(&locked, FIRST).is_none_or(|items| items.len() <= 5));
        let array = locked.start().unwrap();
        assert!(read_record(&array).ok().is_none_or(|record| record.key() == key(1)));
        assert_eq!(wait(array.journal().append(purge(PurgeKind::Tag, 80))), Ok(()), "seed {seed}");
        save_checkpoint(&array.devices()[0], array.journal().next_position(), &[b"more"]).unwrap();
    }
}
