//! The purges that stand, and the rules by which they stop standing. No I/O.

use std::collections::HashMap;

use crate::disk::format::{
    JournalBatch, JournalContents, JournalEntry, JournalSequence, Purge, PurgeKind,
    unix_microseconds,
};

/// With no device there is nothing to fit, but memory must still be bounded.
const CAPACITY_WITHOUT_DEVICES: usize = 4096;

impl JournalEntry {
    fn everything(sequence: u64, mark: JournalSequence) -> Self {
        Self { purge: Purge { scope: PurgeKind::All, hash: 0, soft: false, sequence }, mark }
    }

    /// Only a hard URL purge is carried out on the index itself, so only it is in a checkpoint.
    fn is_retirable(&self) -> bool {
        self.purge.scope == PurgeKind::Url && !self.purge.soft
    }
}

pub struct Ledger {
    standing: JournalBatch,
    mark: JournalSequence,
    retirable: usize,
    capacity: usize,
}

impl Ledger {
    /// The union of the journals of the devices that have been used before.
    pub fn recover<'a>(
        journals: impl Iterator<Item = &'a JournalContents>,
        capacity: Option<usize>,
    ) -> Self {
        let mut standing = JournalBatch::default();
        // A device that was away or retired has a whole journal too, but only of its own time.
        let mut newest = None;
        for journal in journals {
            standing.entries.extend(&journal.found.entries);
            standing.retired_through = standing.retired_through.max(journal.found.retired_through);
            standing.latest_purge_sequence =
                standing.latest_purge_sequence.max(journal.found.latest_purge_sequence);
            newest = newest.max(Some((journal.started, journal.is_whole)));
        }
        let marks = standing.entries.iter().map(|entry| entry.mark);
        let mark = marks.fold(standing.retired_through, JournalSequence::max);
        let capacity = capacity.unwrap_or(CAPACITY_WITHOUT_DEVICES);
        let mut ledger = Self { standing, mark, retirable: 0, capacity };
        if newest.is_some_and(|(_, is_whole)| !is_whole) {
            tracing::error!("the purge journal is damaged on every device; purging everything");
            let sequence =
                unix_microseconds().max(ledger.latest_purge_sequence().saturating_add(1));
            ledger.add(JournalEntry::everything(sequence, mark).purge);
        }
        ledger.drop_implied();
        ledger
    }

    /// Fits the purges into the journals of a new run, which may be smaller than the last's. The
    /// run's index is rid of what URL purges cover, so retiring them costs only the checkpoints,
    /// where folding them would cost the content.
    pub fn fit(&mut self) {
        if self.len() > self.most_standing() {
            self.retire(self.mark);
            self.compact();
        }
    }

    pub fn add(&mut self, purge: Purge) -> JournalEntry {
        // Marks follow the clock where they can, so they rise even over runs that share no device.
        self.mark = JournalSequence(self.mark.0.saturating_add(1).max(purge.sequence));
        let entry = JournalEntry { purge, mark: self.mark };
        self.standing.entries.push(entry);
        self.standing.latest_purge_sequence =
            self.standing.latest_purge_sequence.max(purge.sequence);
        self.retirable += usize::from(entry.is_retirable());
        entry
    }

    /// Returns whether anything was retired.
    pub fn retire(&mut self, mark: JournalSequence) -> bool {
        let JournalBatch { entries, retired_through, .. } = &mut self.standing;
        let before = entries.len();
        for entry in entries.extract_if(.., |entry| entry.is_retirable() && entry.mark <= mark) {
            *retired_through = entry.mark.max(*retired_through);
        }
        self.retirable -= before - entries.len();
        entries.len() < before
    }

    /// Drops entries that others imply. If that leaves too little room, the oldest are folded into
    /// one purge of everything up to their time: more is purged than was asked, never less.
    pub fn compact(&mut self) {
        self.drop_implied();
        let (most, entries) = (self.most_standing(), &mut self.standing.entries);
        if entries.len() > most {
            let folded = entries.len() - most + 1;
            let newest = entries[folded - 1];
            let everything = JournalEntry::everything(newest.purge.sequence, newest.mark);
            let gone = entries.splice(..folded, [everything]);
            self.retirable -= gone.filter(JournalEntry::is_retirable).count();
            tracing::warn!(
                folded,
                "the purge journal is full; purging all that its oldest predate"
            );
        }
    }

    /// Leaves the rest in the order of their stamps.
    fn drop_implied(&mut self) {
        let JournalBatch { entries, retired_through, .. } = &mut self.standing;
        let purges = entries.iter().map(|entry| entry.purge);
        let floor =
            purges.filter(|p| p.scope == PurgeKind::All && !p.soft).map(|p| p.sequence).max();
        let mut latest = HashMap::new();
        for entry in entries.drain(..) {
            let Purge { scope, hash, soft, sequence } = entry.purge;
            let retired = entry.is_retirable() && entry.mark <= *retired_through;
            if !retired && Some(sequence) >= floor {
                let kept: &mut JournalEntry = latest.entry((scope, hash, soft)).or_insert(entry);
                kept.purge.sequence = kept.purge.sequence.max(sequence);
                kept.mark = kept.mark.max(entry.mark);
            }
        }
        entries.extend(latest.into_values());
        entries.sort_unstable_by_key(|entry| (entry.purge.sequence, entry.mark));
        self.retirable = entries.iter().filter(|entry| entry.is_retirable()).count();
    }

    /// An eighth stays free, so that rewriting the journal costs each purge a bounded amount.
    fn most_standing(&self) -> usize {
        self.capacity - self.capacity / 8
    }

    /// True when retirable entries fill half of the room that the others leave. The floor keeps a
    /// journal that is full of others from asking for a checkpoint after every purge.
    pub fn wants_checkpoint(&self) -> bool {
        let room = self.capacity.saturating_sub(self.len() - self.retirable);
        self.retirable >= (room / 2).max(self.capacity / 16)
    }

    /// True when little more fits before that checkpoint. The margin is for the workers that have
    /// asked and not yet added.
    pub fn awaits_checkpoint(&self) -> bool {
        self.wants_checkpoint() && self.len() + self.capacity / 16 >= self.most_standing()
    }

    pub fn snapshot(&self) -> JournalBatch {
        self.standing.clone()
    }

    pub fn batch(&self, entries: Vec<JournalEntry>) -> JournalBatch {
        JournalBatch { entries, ..self.standing }
    }

    pub fn purges(&self) -> Vec<Purge> {
        self.standing.entries.iter().map(|entry| entry.purge).collect()
    }

    pub fn len(&self) -> usize {
        self.standing.entries.len()
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn mark(&self) -> JournalSequence {
        self.mark
    }

    pub fn retired_through(&self) -> JournalSequence {
        self.standing.retired_through
    }

    pub fn latest_purge_sequence(&self) -> u64 {
        self.standing.latest_purge_sequence
    }
}
