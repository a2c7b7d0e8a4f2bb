//! The fuzz target for the purge journal.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use super::ledger::Ledger;
use crate::disk::format::{
    DeviceJournal, JournalBatch, JournalContents, JournalEntry, JournalSequence, Purge, PurgeKind,
    Superblock,
};
use crate::disk::fuzz::{Edit, SparseMedium, next_byte, superblock};

/// Small, so that the input can make the ledger fold.
const CAPACITY: usize = 64;

/// The input is whether to sign, how many purges to rewrite and to append, and edits.
pub fn journals(mut input: &[u8]) {
    let [signs, rewritten, appended] = [(); 3].map(|()| u64::from(next_byte(&mut input)));
    let (disk, superblock) = (SparseMedium::default(), superblock());
    let batch = |numbers: std::ops::Range<u64>| JournalBatch {
        latest_purge_sequence: numbers.end,
        entries: numbers.map(entry).collect(),
        retired_through: JournalSequence(0),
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
            recovered.is_whole && recovered.found.entries == batch(0..rewritten + appended).entries
        );
    }

    let mut ledger = Ledger::recover([&recovered].into_iter(), Some(CAPACITY));
    ledger.fit();
    let standing = ledger.purges();
    assert!(standing.len() <= CAPACITY);
    let is_total = |purge: &Purge| purge.scope == PurgeKind::All && !purge.soft;
    assert!(recovered.is_whole || standing.iter().any(is_total), "damage was overlooked");
    for JournalEntry { purge, mark } in &recovered.found.entries {
        let is_retired =
            purge.scope == PurgeKind::Url && !purge.soft && *mark <= ledger.retired_through();
        let implies = |other: &Purge| {
            other.sequence >= purge.sequence
                && (is_total(other) || Purge { sequence: purge.sequence, ..*other } == *purge)
        };
        assert!(is_retired || standing.iter().any(implies), "{purge:?} came undone");
    }

    // The next run's journal is whole, whatever this one's was, unless no later generation exists.
    if recovered.generation() < u64::MAX {
        let next = Superblock { journal_generation: recovered.generation() + 1, ..superblock };
        DeviceJournal::begin(&disk, &next, &recovered, &ledger.snapshot()).unwrap();
        let again = JournalContents::read(&disk, &next);
        assert!(again.is_whole);
        assert!(ledger.snapshot().entries.iter().all(|entry| again.found.entries.contains(entry)));
    }
}

fn entry(number: u64) -> JournalEntry {
    let scope =
        [PurgeKind::Url, PurgeKind::Prefix { length: 9 }, PurgeKind::Tag][number as usize % 3];
    let purge = Purge { scope, hash: number % 97, soft: number % 5 == 4, sequence: number + 1 };
    JournalEntry { purge, mark: JournalSequence(number + 1) }
}
