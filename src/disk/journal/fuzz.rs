//! The fuzz target for the purge journal.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use super::rows::PurgeRows;
use crate::disk::format::{
    DeviceJournal, JournalBatch, JournalContents, JournalEntry, JournalSequence, Purge, PurgeKind,
    Superblock, Truncation,
};
use crate::disk::fuzz::{Edit, SparseMedium, next_byte, superblock};

/// The input is whether to sign, how many purges to rewrite and to append, and edits.
pub fn journals(mut input: &[u8]) {
    let [signs, rewritten, appended] = [(); 3].map(|()| u64::from(next_byte(&mut input)));
    let (disk, superblock) = (SparseMedium::default(), superblock());
    let batch = |numbers: std::ops::Range<u64>| JournalBatch {
        latest_sequence: numbers.end,
        entries: numbers.map(entry).collect(),
        truncation: Truncation::default(),
    };
    let mut log =
        DeviceJournal::begin(&disk, &superblock, &JournalContents::default(), &batch(0..rewritten))
            .unwrap();
    log.append(&disk, &batch(rewritten..rewritten + appended)).unwrap();

    // Without a signature, only one page is damaged: that must cost nothing.
    let (pages, mut damaged) = (disk.pages(), None);
    for edit in Edit::all(input) {
        let piece = if signs % 2 == 1 { edit.piece } else { *damaged.get_or_insert(edit.piece) };
        disk.change(pages[piece % pages.len()], 1, |page| {
            edit.apply(page);
            if signs % 2 == 1 {
                superblock.seed().sign(page);
            }
        });
    }
    let recovered = JournalContents::read(&disk, &superblock);
    if signs.is_multiple_of(2) {
        assert!(
            recovered.is_complete
                && recovered.found.entries == batch(0..rewritten + appended).entries
        );
    }

    let mut rows = PurgeRows::recover([&recovered].into_iter());
    rows.set_capacities([DeviceJournal::capacity(superblock.layout)].into_iter());
    let snapshot = rows.snapshot();
    let held = || snapshot.entries.iter().map(|entry| entry.purge);
    assert_eq!(rows.journalled(), snapshot.entries.len());
    assert!(recovered.is_complete || held().any(|purge| purge.is_total()), "damage was overlooked");
    for entry @ JournalEntry { purge, .. } in &recovered.found.entries {
        let implies = |other: Purge| {
            other.sequence >= purge.sequence
                && (other.is_total() || Purge { sequence: purge.sequence, ..other } == *purge)
        };
        assert!(
            snapshot.truncation.includes(entry) || held().any(implies),
            "{purge:?} came undone"
        );
    }

    // The next run's journal is complete, whatever this one's was, unless no later generation exists.
    if recovered.generation() < u64::MAX {
        let next = Superblock { journal_generation: recovered.generation() + 1, ..superblock };
        DeviceJournal::begin(&disk, &next, &recovered, &snapshot).unwrap();
        let again = JournalContents::read(&disk, &next);
        assert!(
            again.is_complete
                && again.found.truncation.max(snapshot.truncation) == again.found.truncation
        );
        assert!(snapshot.entries.iter().all(|entry| again.found.entries.contains(entry)));
    }
}

fn entry(number: u64) -> JournalEntry {
    let kind =
        [PurgeKind::Url, PurgeKind::Prefix { length: 9 }, PurgeKind::Tag][number as usize % 3];
    let purge = Purge { kind, hash: number % 97, soft: number % 5 == 4, sequence: number + 1 };
    JournalEntry { purge, position: JournalSequence(number + 1) }
}
