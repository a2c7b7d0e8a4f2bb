use super::*;
use crate::disk::DeviceLayout;
use crate::disk::testing::*;

/// Large enough that a checkpoint takes several writes and two reads.
const LARGE: u64 = 1 << 30;
const ITEM: usize = 1000;
const ITEMS_IN_CHUNK: usize = CHUNK_ITEM_BYTES / ITEM;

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

fn load(fixture: &TestDevices) -> Option<Vec<u8>> {
    load_checkpoint(&fixture.open(), FIRST)
}

#[test]
fn the_newest_checkpoint_is_the_one_read() {
    let fixture = TestDevices::fakes(0, &[LARGE]);
    assert_eq!(load(&fixture), None);
    for (round, count) in [70 * ITEMS_IN_CHUNK, 8 * ITEMS_IN_CHUNK, 0, 1].into_iter().enumerate() {
        let bytes = items(count, round as u8);
        save(&fixture.start().devices()[0], &bytes).unwrap();
        fixture.power_cut();
        assert!(load(&fixture) == Some(bytes), "round {round}");
    }
}

#[test]
fn a_damaged_chunk_costs_only_its_own_items() {
    let fixture = TestDevices::fakes(0, &[LARGE]);
    let mut bytes = items(3 * ITEMS_IN_CHUNK, 1);
    save(&fixture.start().devices()[0], &bytes).unwrap();
    let area = DeviceLayout::of(LARGE).unwrap().checkpoint_area(0).start;
    fixture.disks[0].flip(area.offset() + 20);
    fixture.disks[0].flip(area.plus((CHECKPOINT_HEADER_PAGES + CHUNK_PAGES) as u64).offset() + 7);
    bytes.drain(ITEMS_IN_CHUNK * ITEM..2 * ITEMS_IN_CHUNK * ITEM);
    assert!(load(&fixture) == Some(bytes));
    assert_eq!(fixture.metric("checksum_failures_total", 0, ""), 1.0);
}

#[test]
fn with_both_headers_damaged_the_one_before_is_read() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let array = fixture.start();
    (1..=2).for_each(|round| save(&array.devices()[0], &items(5, round)).unwrap());
    let area = DeviceLayout::of(SMALL).unwrap().checkpoint_area(1).start;
    fixture.disks[0].overwrite(&[0xff; 2 * PAGE_SIZE], area.offset());
    assert!(load(&fixture) == Some(items(5, 1)));
}

#[test]
fn an_area_takes_twenty_bytes_a_page_and_then_refuses_more() {
    let fixture = TestDevices::fakes(0, &[64 << 20]);
    let array = fixture.start();
    let device = &array.devices()[0];
    save(device, &items(5, 1)).unwrap();
    save(device, &items(5, 2)).unwrap();
    let mut writer = device.write_base(JournalSequence::default()).unwrap();
    assert!(!writer.push(&vec![3; CHUNK_ITEM_BYTES + 1]).unwrap());
    let taken = (0..).take_while(|_| writer.push(&[3; 20]).unwrap()).count();
    assert!(taken as u64 >= device.superblock.layout.data_pages());
    assert!(load(&fixture) == Some(items(5, 2)), "the other area is untouched");
    writer.finish(0).unwrap();
    assert!(load(&fixture) == Some(vec![3; taken * 20]));
}

#[test]
fn a_power_cut_at_any_step_leaves_the_old_checkpoint_or_the_new() {
    let [first, old, new] = [1, 2, 3].map(|round| items(9 * ITEMS_IN_CHUNK, round));
    for seed in seeds(24) {
        let fixture = TestDevices::fakes(seed, &[LARGE]);
        let array = fixture.start();
        let device = &array.devices()[0];
        save(device, &first).and_then(|()| save(device, &old)).unwrap();
        fixture.disks[0].crash_after(seed % 8);
        let finished = save(device, &new).is_ok();
        assert_eq!((finished, device.is_up()), (seed % 8 == 7, seed % 8 == 7));
        fixture.power_cut();
        let found = load(&fixture).unwrap();
        assert!(found == new || !finished && found == old, "seed {seed}");
    }
}

fn save_changes(array: &crate::disk::DeviceArray, bytes: &[u8]) -> io::Result<()> {
    let device = &array.devices()[0];
    let mut writer =
        device.write_changes(device.newest_checkpoint()?.unwrap(), array.journal().next_position());
    for item in bytes.chunks(ITEM) {
        assert!(writer.push(item)?);
    }
    writer.finish(0)
}

#[test]
fn a_power_cut_at_any_step_leaves_all_of_the_changes_or_none() {
    let [base, first, second] =
        [(70, 1), (5, 2), (300, 3)].map(|(count, round)| items(count, round));
    for seed in seeds(32) {
        let fixture = TestDevices::fakes(seed, &[LARGE]);
        let array = fixture.start();
        save(&array.devices()[0], &base).and_then(|()| save_changes(&array, &first)).unwrap();
        fixture.disks[0].crash_after(seed % 8);
        let finished = save_changes(&array, &second).is_ok();
        fixture.power_cut();
        let found = load(&fixture).unwrap();
        assert!(
            found == [&base[..], &first, &second].concat()
                || !finished && found == [&base[..], &first].concat(),
            "seed {seed}"
        );
    }
}

#[test]
fn a_log_page_outlives_damage_to_one_copy_and_voids_the_checkpoint_with_both() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let array = fixture.start();
    save(&array.devices()[0], &items(5, 1))
        .and_then(|()| save_changes(&array, &items(6, 2)))
        .unwrap();
    let second = array.devices()[0].newest_checkpoint().unwrap().unwrap().log_page_start(1);
    fixture.disks[0].flip(second.offset() + 100);
    assert!(load(&fixture) == Some([items(5, 1), items(6, 2)].concat()));
    fixture.disks[0].flip(second.plus(1).offset() + 100);
    assert_eq!(load(&fixture), None);
}
