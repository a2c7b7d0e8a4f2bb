use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::join_all;

use super::*;
use crate::disk::fake::FakeDisk;
use crate::disk::testing::*;
use crate::disk::{DeviceArray, DeviceLayout, PAGE_SIZE, PurgeKind};

/// The entries that the smallest journal holds.
const CAPACITY: u64 = 4032;

/// Journals a purge for each stamp, all at once, and returns those acknowledged.
fn append(array: &DeviceArray, scope: PurgeKind, stamps: Range<u64>) -> Vec<Purge> {
    let purges: Vec<_> = stamps.map(|sequence| purge(scope, sequence)).collect();
    let outcomes = wait(join_all(purges.iter().map(|&purge| array.journal().append(purge))));
    purges.into_iter().zip(outcomes).filter_map(|(p, outcome)| outcome.ok().map(|()| p)).collect()
}

fn checkpoint_and_retire(array: &DeviceArray) {
    let mark = array.journal().mark();
    for device in array.devices().iter().filter(|device| device.is_up()) {
        _ = save_checkpoint(
            device,
            mark,
            &[&array.journal().latest_purge_sequence().to_le_bytes()],
        );
    }
    array.journal().retire(mark);
}

fn folded_through(purges: &[Purge]) -> u64 {
    purges.iter().filter(|p| p.scope == PurgeKind::All).map(|p| p.sequence).max().unwrap_or(0)
}

#[test]
fn every_kind_of_purge_outlives_a_power_cut() {
    let rig = TestDevices::fakes(0, &[SMALL]);
    let purges = [
        purge(PurgeKind::All, 1),
        purge(PurgeKind::Url, 2),
        purge(PurgeKind::Prefix { length: 17 }, 3),
        Purge { soft: true, ..purge(PurgeKind::Tag, 4) },
    ];
    let array = rig.start();
    purges.iter().for_each(|&purge| wait(array.journal().append(purge)).unwrap());
    rig.power_cut();
    assert_eq!(rig.start().journal().purges(), purges);
}

#[test]
fn purges_that_arrive_during_a_sync_share_the_next() {
    let rig = TestDevices::fakes(0, &[SMALL]);
    let array = rig.start();
    let before = rig.disks[0].operations();
    rig.disks[0].hang(true);
    let appends: Vec<_> =
        (1..100).map(|n| array.journal().append(purge(PurgeKind::Url, n))).collect();
    rig.disks[0].hang(false);
    assert!(wait(join_all(appends)).iter().all(Result::is_ok));
    assert!(rig.disks[0].operations() - before <= 6);
}

#[test]
fn a_device_that_was_away_learns_what_it_missed() {
    let mut rig = TestDevices::fakes(0, &[SMALL; 2]);
    drop(rig.start());
    rig.disks[1].fail_with(Some(libc::EIO));
    let purges = append(&rig.start(), PurgeKind::Tag, 1..4);
    rig.disks[1].fail_with(None);
    drop(rig.start());
    rig.disks[0] = FakeDisk::new(9);
    assert_eq!(rig.start().journal().purges(), purges);
}

#[test]
fn a_checkpoint_that_predates_a_retired_purge_is_never_read() {
    let rig = TestDevices::fakes(0, &[SMALL; 2]);
    let array = rig.start();
    checkpoint_and_retire(&array);
    rig.disks[1].fail_with(Some(libc::EIO));
    append(&array, PurgeKind::Url, 1..2);
    checkpoint_and_retire(&array);
    append(&array, PurgeKind::Tag, 2..3);
    rig.disks[1].fail_with(None);

    let startup = rig.open();
    let found = startup.devices().filter_map(|(number, _)| load_checkpoint(&startup, number));
    assert_eq!(found.collect::<Vec<_>>(), [1u64.to_le_bytes()]);
    assert_eq!(startup.start().unwrap().journal().purges(), [purge(PurgeKind::Tag, 2)]);
}

#[test]
fn only_hard_url_purges_journalled_before_the_mark_are_retired() {
    let rig = TestDevices::fakes(0, &[SMALL]);
    let array = rig.start();
    let journal = array.journal();
    let kept = [
        purge(PurgeKind::Tag, 2),
        Purge { soft: true, ..purge(PurgeKind::Url, 3) },
        purge(PurgeKind::Url, 1),
    ];
    for purge in [kept[0], kept[1], purge(PurgeKind::Url, 9)] {
        wait(journal.append(purge)).unwrap();
    }
    let (mark, epoch) = (journal.mark(), journal.epoch());
    // Stamped before the checkpoint began, but slow to reach the journal.
    let late = journal.append(kept[2]);
    wait(late).unwrap();
    journal.retire(mark);
    assert_eq!((journal.purges(), journal.epoch() != epoch), (kept.to_vec(), true));

    append(&array, PurgeKind::Tag, 4..5);
    for _ in 0..2 {
        let array = rig.start();
        let stamps: Vec<_> = array.journal().purges().iter().map(|purge| purge.sequence).collect();
        assert_eq!((stamps, array.journal().latest_purge_sequence()), (vec![1, 2, 3, 4], 9));
    }
}

#[test]
fn overflow_folds_the_oldest_into_a_purge_of_everything() {
    let rig = TestDevices::fakes(0, &[SMALL, 128 << 20]);
    let array = rig.start();
    let (epoch, asked) = (array.journal().epoch(), append(&array, PurgeKind::Tag, 1..CAPACITY + 2));
    let standing = array.journal().purges();
    assert_eq!((standing[0].scope, standing[0].soft), (PurgeKind::All, false));
    assert_eq!(standing[1..], asked[standing[0].sequence as usize..]);
    assert!(standing.len() as u64 > CAPACITY * 3 / 4 && array.journal().epoch() != epoch);
    rig.power_cut();
    assert_eq!(rig.start().journal().purges(), standing);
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
fn checkpoints_taken_when_asked_for_keep_url_purges_from_folding() {
    let array = TestDevices::fakes(0, &[SMALL]).start();
    append(&array, PurgeKind::Tag, 1..2500);
    assert!(!array.journal().wants_checkpoint());
    for first in (2500..3 * CAPACITY).step_by(200) {
        append(&array, PurgeKind::Url, first..first + 200);
        if array.journal().wants_checkpoint() {
            checkpoint_and_retire(&array);
        }
    }
    assert_eq!(folded_through(&array.journal().purges()), 0);
}

#[test]
fn a_purge_is_durable_while_any_device_takes_it() {
    let mut rig = TestDevices::fakes(0, &[SMALL; 2]);
    rig.timeouts.device = Duration::from_secs(1);
    let array = rig.start();
    rig.disks[0].hang(true);
    assert_eq!(wait(array.journal().append(purge(PurgeKind::Tag, 1))), Ok(()));
    assert_eq!([0, 1].map(|device| rig.metric("up", device, "")), [0.0, 1.0]);
    rig.disks[1].fail_with(Some(libc::ENOSPC));
    assert_eq!(wait(array.journal().append(purge(PurgeKind::Tag, 2))), Err(NotDurable::NoDevice));
    rig.disks[0].hang(false);
}

/// A journal of three sheets with `pages` of them overwritten, as the next start finds it.
fn after_damage(devices: usize, pages: Range<u64>) -> Vec<Purge> {
    let rig = TestDevices::fakes(0, &vec![SMALL; devices]);
    drop(rig.start());
    append(&rig.start(), PurgeKind::Tag, 1..301);
    let first = DeviceLayout::of(SMALL).unwrap().journal().start.plus(pages.start);
    rig.disks[0].overwrite(&vec![0xff; pages.count() * PAGE_SIZE], first.offset());
    rig.start().journal().purges()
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
        assert!(folded_through(&after_damage(1, pages.clone())) > 300, "pages {pages:?}");
    }
}

#[test]
fn the_loss_of_a_whole_stripe_is_not_taken_for_the_journals_end() {
    const STRIPE_ENTRIES: u64 = 2016;
    // Half 1 holds the first run's journal, and half 0 that journal once it has been rewritten.
    for (repeats, stripe) in [(0, 3), (4 * STRIPE_ENTRIES + 1, 0), (4 * STRIPE_ENTRIES + 1, 2)] {
        let rig = TestDevices::fakes(0, &[128 << 20]);
        let array = rig.start();
        let again = |_| array.journal().append(purge(PurgeKind::Tag, 1));
        wait(join_all((0..repeats).map(again)));
        let asked = append(&array, PurgeKind::Tag, 2..2 * STRIPE_ENTRIES + 100);
        drop(array);
        let first = DeviceLayout::of(128 << 20).unwrap().journal().start.plus(32 * stripe);
        rig.disks[0].overwrite(&vec![0; 32 * PAGE_SIZE], first.offset());
        let folded = folded_through(&rig.start().journal().purges());
        assert!(asked.iter().all(|purge| purge.sequence < folded), "stripe {stripe}");
    }
}

#[test]
fn no_crash_undoes_an_acknowledged_purge_or_invents_one() {
    for seed in seeds(12) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rig = TestDevices::fakes(seed, &vec![SMALL; random.usize(1..3)]);
        drop(rig.start());
        let (mut acknowledged, mut next) = (Vec::new(), 1);
        for _ in 0..5 {
            rig.storage.devices[0].size = [SMALL, 128 << 20][random.usize(..2)];
            let steps = [12, 150][random.usize(..2)];
            rig.disks.iter().for_each(|disk| disk.crash_after(random.u64(..steps)));
            let array = rig.start();
            while array.devices().iter().any(|device| device.is_up()) {
                let most = [3, 1500][random.usize(..2)];
                let count = random.u64(1..most);
                let scope = [PurgeKind::Url, PurgeKind::Url, PurgeKind::Tag][random.usize(..3)];
                acknowledged.extend(append(&array, scope, next..next + count));
                next += count;
                if random.u8(..4) == 0 {
                    checkpoint_and_retire(&array);
                }
            }
            drop(array);
            rig.disks.iter().for_each(if random.bool() {
                FakeDisk::kill
            } else {
                FakeDisk::power_cut
            });
        }

        let startup = rig.open();
        let checkpoints = startup.devices().filter_map(|(n, _)| load_checkpoint(&startup, n));
        let stamps = checkpoints.filter_map(|item| Some(u64::from_le_bytes(item.try_into().ok()?)));
        let in_every_checkpoint = stamps.min().unwrap_or(u64::MAX);
        let readers = startup.devices().filter_map(|(n, _)| startup.checkpoint(n));
        let mut standing: Vec<_> = readers.flat_map(|read| startup.purges_since(&read)).collect();
        standing.extend(startup.start().unwrap().journal().purges());
        let folded = folded_through(&standing);
        assert!(folded < next, "seed {seed}: a crash was taken for damage");
        let standing: HashSet<_> = standing.into_iter().collect();
        for purge in acknowledged {
            let retired = purge.scope == PurgeKind::Url && purge.sequence <= in_every_checkpoint;
            let holds = retired || purge.sequence <= folded || standing.contains(&purge);
            assert!(holds, "seed {seed}: {purge:?} came undone");
        }
    }
}
