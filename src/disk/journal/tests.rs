use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;
use crate::buffer::PAGE_SIZE;
use crate::disk::fake::FakeDisk;
use crate::disk::testing::*;
use crate::disk::{DeviceArray, DeviceLayout, PurgeKind, Swept};

/// The entries that the smallest journal holds.
const CAPACITY: u64 = 4032;

/// Journals a purge for each sequence number, all at once, and returns those acknowledged.
fn append(array: &DeviceArray, kind: PurgeKind, sequences: Range<u64>) -> Vec<Purge> {
    let purges: Vec<_> = sequences.map(|sequence| purge(kind, sequence)).collect();
    let outcomes = wait(join_all(purges.iter().map(|&purge| array.journal().append(purge))));
    purges.into_iter().zip(outcomes).filter_map(|(p, outcome)| outcome.ok().map(|()| p)).collect()
}

fn checkpoint_and_truncate(array: &DeviceArray) {
    checkpoint_after_sweep(array, 0);
}

fn checkpoint_after_sweep(array: &DeviceArray, hard: u64) {
    let position = array.journal().next_position();
    for device in array.devices().iter().filter(|device| device.is_up()) {
        _ = save_checkpoint(device, position, &[&array.journal().latest_sequence().to_le_bytes()]);
    }
    array.journal().truncate(Truncation { position, swept: Swept { hard, soft: 0 } });
}

fn all_purged_through(purges: &[Purge]) -> u64 {
    purges.iter().filter(|p| p.kind == PurgeKind::All).map(|p| p.sequence).max().unwrap_or(0)
}

#[test]
fn every_kind_of_purge_outlives_a_power_cut() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let purges = [
        purge(PurgeKind::All, 1),
        purge(PurgeKind::Url, 2),
        purge(PurgeKind::Prefix { length: 17 }, 3),
        Purge { soft: true, ..purge(PurgeKind::Tag, 4) },
    ];
    let array = fixture.start();
    purges.iter().for_each(|&purge| wait(array.journal().append(purge)).unwrap());
    fixture.power_cut();
    assert_eq!(fixture.start().journal().purges(), purges);
}

#[test]
fn purges_that_arrive_during_a_sync_share_the_next() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let array = fixture.start();
    let before = fixture.disks[0].operations();
    fixture.disks[0].hang(true);
    let appends: Vec<_> =
        (1..100).map(|n| array.journal().append(purge(PurgeKind::Url, n))).collect();
    fixture.disks[0].hang(false);
    assert!(wait(join_all(appends)).iter().all(Result::is_ok));
    assert!(fixture.disks[0].operations() - before <= 6);
}

#[test]
fn a_device_that_was_away_learns_what_it_missed() {
    let mut fixture = TestDevices::fakes(0, &[SMALL; 2]);
    drop(fixture.start());
    fixture.disks[1].fail_with(Some(libc::EIO));
    let purges = append(&fixture.start(), PurgeKind::Tag, 1..4);
    fixture.disks[1].fail_with(None);
    drop(fixture.start());
    fixture.disks[0] = FakeDisk::new(9);
    assert_eq!(fixture.start().journal().purges(), purges);
}

#[test]
fn a_checkpoint_that_predates_a_truncated_purge_is_never_read() {
    let fixture = TestDevices::fakes(0, &[SMALL; 2]);
    let array = fixture.start();
    checkpoint_and_truncate(&array);
    fixture.disks[1].fail_with(Some(libc::EIO));
    append(&array, PurgeKind::Url, 1..2);
    checkpoint_and_truncate(&array);
    append(&array, PurgeKind::Tag, 2..3);
    fixture.disks[1].fail_with(None);

    let locked = fixture.open();
    let found = locked.devices().filter_map(|(number, _)| load_checkpoint(&locked, number));
    assert_eq!(found.collect::<Vec<_>>(), [1u64.to_le_bytes()]);
    assert_eq!(locked.start().unwrap().journal().purges(), [purge(PurgeKind::Tag, 2)]);
}

#[test]
fn only_hard_url_purges_journalled_before_the_mark_leave_without_a_sweep() {
    let fixture = TestDevices::fakes(0, &[SMALL]);
    let array = fixture.start();
    let journal = array.journal();
    let kept = [
        purge(PurgeKind::Tag, 2),
        Purge { soft: true, ..purge(PurgeKind::Url, 3) },
        purge(PurgeKind::Url, 1),
    ];
    for purge in [kept[0], kept[1], purge(PurgeKind::Url, 9)] {
        wait(journal.append(purge)).unwrap();
    }
    let position = journal.next_position();
    // Begun before the checkpoint began, but slow to reach the journal.
    let late = journal.append(kept[2]);
    wait(late).unwrap();
    journal.truncate(Truncation { position, ..Truncation::default() });
    assert_eq!(journal.purges(), [kept[2], kept[0], kept[1]]);

    append(&array, PurgeKind::Tag, 4..5);
    for _ in 0..2 {
        let array = fixture.start();
        let sequences: Vec<_> =
            array.journal().purges().iter().map(|purge| purge.sequence).collect();
        assert_eq!((sequences, array.journal().latest_sequence()), (vec![1, 2, 3, 4], 9));
    }
}

#[test]
fn purges_that_outrun_the_sweeper_wait_for_it_but_hold_up_no_url_purge() {
    let fixture = TestDevices::fakes(0, &[SMALL, 128 << 20]);
    let (array, full) = (fixture.start(), CAPACITY * 3 / 4);
    let asked = append(&array, PurgeKind::Tag, 1..full + 1);
    let late = purge(PurgeKind::Tag, full + 1);
    let mut waiting = Box::pin(array.journal().append(late));
    let url = append(&array, PurgeKind::Url, full + 2..full + 3);
    assert!(
        (&mut waiting).now_or_never().is_none() && array.journal().table().read().fill() == 1.0
    );
    assert!(array.journal().purges() == [&asked[..], &url].concat());

    checkpoint_after_sweep(&array, 100);
    assert_eq!(wait(waiting), Ok(()));
    fixture.power_cut();
    assert!(fixture.start().journal().purges() == [&asked[100..], &[late]].concat());
}

#[test]
fn purges_that_were_swept_while_they_waited_need_no_room() {
    let array = TestDevices::fakes(0, &[SMALL]).start();
    let waiting =
        Vec::from_iter((1..3 * CAPACITY).map(|n| array.journal().append(purge(PurgeKind::Tag, n))));
    checkpoint_after_sweep(&array, 3 * CAPACITY);
    assert!(wait(join_all(waiting)).iter().all(Result::is_ok));
    assert_eq!(array.journal().purges(), []);
}

#[test]
fn a_failed_device_rejoins_with_the_purges_that_it_missed() {
    let mut fixture = TestDevices::fakes(0, &[SMALL; 2]);
    let array = fixture.start();
    fixture.disks[0].fail_with(Some(libc::EIO));
    let mut purges = append(&array, PurgeKind::Tag, 1..200);
    assert!(!array.is_complete());
    fixture.disks[0].fail_with(None);
    while !array.is_complete() {
        array.probe_failed_devices();
        std::thread::yield_now();
    }
    purges.extend(append(&array, PurgeKind::Tag, 200..201));
    fixture.power_cut();
    fixture.disks[1] = FakeDisk::new(9);
    assert!(fixture.start().journal().purges() == purges);
}

#[test]
fn a_purge_that_is_repeated_never_overflows() {
    let array = TestDevices::fakes(0, &[SMALL]).start();
    let again =
        |sequence| array.journal().append(Purge { hash: 1, ..purge(PurgeKind::Tag, sequence) });
    wait(join_all((1..CAPACITY + 2).map(again)));
    let last = Purge { hash: 1, ..purge(PurgeKind::Tag, CAPACITY + 1) };
    assert_eq!(array.journal().purges(), [last]);
}

#[test]
fn checkpoints_taken_when_asked_for_keep_url_purges_from_waiting() {
    let array = TestDevices::fakes(0, &[SMALL]).start();
    append(&array, PurgeKind::Tag, 1..2500);
    assert!(!array.journal().table().read().needs_checkpoint());
    for first in (2500..3 * CAPACITY).step_by(200) {
        append(&array, PurgeKind::Url, first..first + 200);
        if array.journal().table().read().needs_checkpoint() {
            checkpoint_and_truncate(&array);
        }
    }
    assert_eq!(all_purged_through(&array.journal().purges()), 0);
}

#[test]
fn a_purge_is_durable_while_any_device_takes_it() {
    let mut fixture = TestDevices::fakes(0, &[SMALL; 2]);
    fixture.timeouts.device = Duration::from_secs(1);
    let array = fixture.start();
    fixture.disks[0].hang(true);
    assert_eq!(wait(array.journal().append(purge(PurgeKind::Tag, 1))), Ok(()));
    assert_eq!([0, 1].map(|device| fixture.metric("up", device, "")), [0.0, 1.0]);
    fixture.disks[1].fail_with(Some(libc::ENOSPC));
    assert_eq!(wait(array.journal().append(purge(PurgeKind::Tag, 2))), Err(NotDurable::NoDevice));
    fixture.disks[0].hang(false);
}

/// A journal of three pages with `pages` of them overwritten, as the next start finds it.
fn after_damage(devices: usize, pages: Range<u64>) -> Vec<Purge> {
    let fixture = TestDevices::fakes(0, &vec![SMALL; devices]);
    drop(fixture.start());
    append(&fixture.start(), PurgeKind::Tag, 1..301);
    let first = DeviceLayout::of(SMALL).unwrap().journal_page(pages.start);
    fixture.disks[0].overwrite(&vec![0xff; pages.count() * PAGE_SIZE], first.offset());
    fixture.start().journal().purges()
}

#[test]
fn damage_to_one_page_or_to_one_device_loses_nothing() {
    let all: Vec<_> = (1..301).map(|sequence| purge(PurgeKind::Tag, sequence)).collect();
    (0..6).for_each(|page| assert!(after_damage(1, page..page + 1) == all, "page {page}"));
    assert!(after_damage(2, 0..128) == all);
}

#[test]
fn a_journal_lost_everywhere_purges_everything() {
    for pages in [0..2, 2..4, 0..32, 0..128] {
        assert!(all_purged_through(&after_damage(1, pages.clone())) > 300, "pages {pages:?}");
    }
}

#[test]
fn the_loss_of_a_whole_stripe_is_not_taken_for_the_journals_end() {
    const STRIPE_ENTRIES: u64 = 2016;
    // Half 1 holds the first run's journal, and half 0 that journal once it has been rewritten.
    for (repeats, stripe) in [(0, 3), (4 * STRIPE_ENTRIES + 1, 0), (4 * STRIPE_ENTRIES + 1, 2)] {
        let fixture = TestDevices::fakes(0, &[128 << 20]);
        let array = fixture.start();
        let again = |_| array.journal().append(purge(PurgeKind::Tag, 1));
        wait(join_all((0..repeats).map(again)));
        let asked = append(&array, PurgeKind::Tag, 2..2 * STRIPE_ENTRIES + 100);
        drop(array);
        let first = DeviceLayout::of(128 << 20).unwrap().journal_page(32 * stripe);
        fixture.disks[0].overwrite(&vec![0; 32 * PAGE_SIZE], first.offset());
        let purged = all_purged_through(&fixture.start().journal().purges());
        assert!(asked.iter().all(|purge| purge.sequence < purged), "stripe {stripe}");
    }
}

#[test]
fn no_crash_undoes_an_acknowledged_purge_or_invents_one() {
    for seed in seeds(12) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut fixture = TestDevices::fakes(seed, &vec![SMALL; random.usize(1..3)]);
        drop(fixture.start());
        let (mut acknowledged, mut next) = (Vec::new(), 1);
        for _ in 0..5 {
            fixture.storage.devices[0].size = [SMALL, 128 << 20][random.usize(..2)];
            let steps = [12, 150][random.usize(..2)];
            fixture.disks.iter().for_each(|disk| disk.crash_after(random.u64(..steps)));
            let array = fixture.start();
            while array.devices().iter().any(|device| device.is_up()) {
                let most = [3, 1500][random.usize(..2)];
                let count = random.u64(1..most);
                let kind = [PurgeKind::Url, PurgeKind::Url, PurgeKind::Tag][random.usize(..3)];
                if array.journal().table().read().journalled() as u64 + count > CAPACITY * 3 / 4 {
                    checkpoint_after_sweep(&array, next - 1);
                }
                acknowledged.extend(append(&array, kind, next..next + count));
                next += count;
                if random.u8(..4) == 0 {
                    checkpoint_and_truncate(&array);
                }
            }
            drop(array);
            fixture.disks.iter().for_each(if random.bool() {
                FakeDisk::kill
            } else {
                FakeDisk::power_cut
            });
        }

        let locked = fixture.open();
        let checkpoints = locked.devices().filter_map(|(n, _)| load_checkpoint(&locked, n));
        let sequences =
            checkpoints.filter_map(|item| Some(u64::from_le_bytes(item.try_into().ok()?)));
        let in_every_checkpoint = sequences.min().unwrap_or(u64::MAX);
        let readers = locked.devices().filter_map(|(n, _)| locked.checkpoint(n));
        let mut held: Vec<_> = readers.flat_map(|read| locked.purges_since(&read)).collect();
        held.extend(locked.start().unwrap().journal().purges());
        assert_eq!(all_purged_through(&held), 0, "seed {seed}: a crash was taken for damage");
        let held: HashSet<_> = held.into_iter().collect();
        for purge in acknowledged {
            let holds = purge.sequence <= in_every_checkpoint || held.contains(&purge);
            assert!(holds, "seed {seed}: {purge:?} came undone");
        }
    }
}
