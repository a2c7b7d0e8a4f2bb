use super::*;
use crate::disk::testing::*;

/// Large enough that a checkpoint takes several writes and two reads.
const LARGE: u64 = 1 << 30;
const ITEM: usize = 1000;
const ITEMS_IN_CHUNK: usize = CheckpointWriter::MAX_ITEM / ITEM;

fn items(count: usize, round: u8) -> Vec<u8> {
    let mut bytes = vec![round; count * ITEM];
    for (number, item) in bytes.chunks_mut(ITEM).enumerate() {
        item[..8].copy_from_slice(&(number as u64).to_le_bytes());
    }
    bytes
}

fn save(device: &CacheDevice, bytes: &[u8]) -> io::Result<()> {
    save_checkpoint(device, JournalSequence::default(), &bytes.chunks(ITEM).collect::<Vec<_>>())
}

fn load(rig: &TestDevices) -> Option<Vec<u8>> {
    load_checkpoint(&rig.open(), FIRST)
}

#[test]
fn the_newest_checkpoint_is_the_one_read() {
    let rig = TestDevices::fakes(0, &[LARGE]);
    assert_eq!(load(&rig), None);
    for (round, count) in [70 * ITEMS_IN_CHUNK, 8 * ITEMS_IN_CHUNK, 0, 1].into_iter().enumerate() {
        let bytes = items(count, round as u8);
        save(&rig.start().devices()[0], &bytes).unwrap();
        rig.power_cut();
        assert!(load(&rig) == Some(bytes), "round {round}");
    }
}

#[test]
fn a_damaged_chunk_costs_only_its_own_items() {
    let rig = TestDevices::fakes(0, &[LARGE]);
    let mut bytes = items(3 * ITEMS_IN_CHUNK, 1);
    save(&rig.start().devices()[0], &bytes).unwrap();
    let area = DeviceLayout::of(LARGE).unwrap().checkpoint_area(0).start;
    rig.disks[0].flip(area.offset() + 20);
    rig.disks[0].flip(area.plus((HEADER_PAGES + CHUNK_PAGES) as u64).offset() + 7);
    bytes.drain(ITEMS_IN_CHUNK * ITEM..2 * ITEMS_IN_CHUNK * ITEM);
    assert!(load(&rig) == Some(bytes));
    assert_eq!(rig.metric("checksum_failures_total", 0, ""), 1.0);
}

#[test]
fn with_both_headers_damaged_the_one_before_is_read() {
    let rig = TestDevices::fakes(0, &[SMALL]);
    let array = rig.start();
    (1..=2).for_each(|round| save(&array.devices()[0], &items(5, round)).unwrap());
    let area = DeviceLayout::of(SMALL).unwrap().checkpoint_area(1).start;
    rig.disks[0].overwrite(&[0xff; 2 * PAGE_SIZE], area.offset());
    assert!(load(&rig) == Some(items(5, 1)));
}

#[test]
fn an_area_takes_twenty_bytes_a_page_and_then_refuses_more() {
    let rig = TestDevices::fakes(0, &[64 << 20]);
    let array = rig.start();
    let device = &array.devices()[0];
    save(device, &items(5, 1)).unwrap();
    save(device, &items(5, 2)).unwrap();
    let mut writer = device.checkpoint(JournalSequence::default()).unwrap();
    assert!(!writer.push(&vec![3; CheckpointWriter::MAX_ITEM + 1]).unwrap());
    let taken = (0..).take_while(|_| writer.push(&[3; 20]).unwrap()).count();
    assert!(taken as u64 >= device.layout.data_pages());
    assert!(load(&rig) == Some(items(5, 2)), "the other area is untouched");
    writer.finish().unwrap();
    assert!(load(&rig) == Some(vec![3; taken * 20]));
}

#[test]
fn a_power_cut_at_any_step_leaves_the_old_checkpoint_or_the_new() {
    let [first, old, new] = [1, 2, 3].map(|round| items(9 * ITEMS_IN_CHUNK, round));
    for seed in seeds(18) {
        let rig = TestDevices::fakes(seed, &[LARGE]);
        let array = rig.start();
        let device = &array.devices()[0];
        save(device, &first).and_then(|()| save(device, &old)).unwrap();
        rig.disks[0].crash_after(seed % 6);
        let finished = save(device, &new).is_ok();
        assert_eq!((finished, device.is_up()), (seed % 6 == 5, seed % 6 == 5));
        rig.power_cut();
        let found = load(&rig).unwrap();
        assert!(found == new || !finished && found == old, "seed {seed}");
    }
}
