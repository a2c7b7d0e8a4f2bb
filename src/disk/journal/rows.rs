//! The rows of the purge table, and the rules by which they enter and leave the journal.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::disk::format::{
    JournalBatch, JournalContents, JournalEntry, JournalSequence, Purge, PurgeKind, Swept,
    Truncation, unix_microseconds,
};

/// How many applied purges are remembered at least, and half of the most: about 4 MiB.
const REMEMBERED: usize = 1 << 15;

/// How far sequence numbers may run ahead of the highest that the journal holds. A start skips as
/// many, so that no stored head is newer than a purge that is yet to come.
pub const UNJOURNALLED_SEQUENCES: u64 = 1 << 16;

/// With no device there is no journal to fit, but memory must still be bounded.
const CAPACITY_WITHOUT_DEVICES: usize = 4096;

/// The newest purge of one target.
#[derive(Clone, Copy)]
struct PurgeRow {
    sequence: u64,
    /// Set while the journal holds a purge of this target.
    position: Option<JournalSequence>,
}

#[derive(Default)]
pub struct PurgeRows {
    rows: HashMap<(PurgeKind, u64, bool), PurgeRow>,
    prefix_lengths: BTreeSet<u32>,
    has_tags: bool,
    /// How many rows the journal holds: those left to the sweeper, and the immediate ones.
    journalled: [usize; 2],
    /// The entries that the smallest journal has room for.
    capacity: usize,
    /// The same among the devices that are in use. A small new one waits until the purges fit.
    usable_capacity: usize,
    truncation: Truncation,
    last_position: JournalSequence,
    latest_journalled: u64,
    /// The newest purge that is left to the sweeper.
    latest_to_sweep: u64,
    forgotten_through: u64,
    /// Rows up to this sequence number are the next to be forgotten.
    forgotten_next: u64,
    /// How many rows there were after the last forgetting.
    kept: usize,
}

impl PurgeRows {
    /// The union of the journals of the devices that have been used before.
    pub fn recover<'a>(journals: impl Iterator<Item = &'a JournalContents> + Clone) -> Self {
        let mut rows = Self::default();
        for JournalContents { found, .. } in journals.clone() {
            rows.truncation = rows.truncation.max(found.truncation);
            rows.latest_journalled = rows.latest_journalled.max(found.latest_sequence);
        }
        rows.last_position = rows.truncation.position;
        rows.note_sequence(rows.truncation.swept.hard);
        for entry in journals.clone().flat_map(|journal| &journal.found.entries) {
            rows.advance_to(entry.position);
            if !rows.truncation.includes(entry) {
                rows.include(entry.purge, Some(entry.position));
            }
        }
        // A device that was away or had failed has a complete journal too, but only of its own time.
        let newest = journals.map(|journal| (journal.started, journal.is_complete)).max();
        if newest.is_some_and(|(_, is_complete)| !is_complete) {
            tracing::error!("the purge journal is damaged on every device; purging everything");
            let latest = rows.latest_journalled.saturating_add(UNJOURNALLED_SEQUENCES + 1);
            let sequence = latest.max(unix_microseconds());

            rows.admit(Purge { kind: PurgeKind::All, hash: 0, soft: false, sequence });
        }
        rows.drop_implied();
        rows
    }

    pub(super) fn latest_journalled(&self) -> u64 {
        self.latest_journalled
    }

    /// The sequence numbers of the newest hard and soft purge of a target, or zero.
    pub fn newest(&self, kind: PurgeKind, hash: u64) -> [u64; 2] {
        [false, true].map(|soft| self.rows.get(&(kind, hash, soft)).map_or(0, |row| row.sequence))
    }

    pub fn prefix_lengths(&self) -> impl Iterator<Item = u32> {
        self.prefix_lengths.iter().copied()
    }

    pub fn has_tags(&self) -> bool {
        self.has_tags
    }

    /// Purges up to this sequence number may be missing here. The index reflects them all.
    pub fn forgotten_through(&self) -> u64 {
        self.forgotten_through
    }

    /// What [`Self::forgotten_through`] will be, some tens of thousands of purges from now.
    pub fn forgotten_next(&self) -> u64 {
        self.forgotten_next
    }

    pub fn latest_to_sweep(&self) -> u64 {
        self.latest_to_sweep
    }

    /// How many purges the journal holds.
    pub fn journalled(&self) -> usize {
        self.journalled.iter().sum()
    }

    /// How full the journal is, where 1 means that purges wait.
    pub fn fill(&self) -> f64 {
        let share = |used: usize, limit: usize| used as f64 / limit.max(1) as f64;
        share(self.journalled(), self.limit()).max(share(self.journalled[0], self.sweep_limit()))
    }

    /// Whether the purges that wait for the sweeper take half of the room that they may have.
    pub fn needs_sweep(&self) -> bool {
        self.journalled[0] >= self.sweep_limit() / 2
    }

    /// Whether immediate purges take half of the room that the others leave.
    pub fn needs_checkpoint(&self) -> bool {
        let [to_sweep, immediate] = self.journalled;
        immediate > self.limit().saturating_sub(to_sweep).max(self.capacity / 8) / 2
    }

    /// Whether a checkpoint now, after the sweeper got this far, would let any purge leave.
    pub fn would_truncate(&self, swept: Swept) -> bool {
        self.journalled[1] > 0 || self.is_behind(swept)
    }

    /// Whether the sweeper has applied purges that the journal may still hold.
    pub fn is_behind(&self, swept: Swept) -> bool {
        self.journalled[0] > 0 && self.truncation.swept.max(swept) != self.truncation.swept
    }

    /// What the journal holds, in the order of the sequence numbers.
    pub fn snapshot(&self) -> JournalBatch {
        let entry = |(&(kind, hash, soft), row): (_, &PurgeRow)| {
            Some(JournalEntry {
                purge: Purge { kind, hash, soft, sequence: row.sequence },
                position: row.position?,
            })
        };
        let mut entries: Vec<_> = self.rows.iter().filter_map(entry).collect();
        entries.sort_unstable_by_key(|entry| (entry.purge.sequence, entry.position));
        self.batch(entries)
    }

    pub fn truncation(&self) -> Truncation {
        self.truncation
    }

    pub fn left_to_sweep(&self) -> usize {
        self.journalled[0]
    }

    /// Takes the journals of a new run, whose index reflects every immediate purge. If they are
    /// too many they leave now, which costs only the checkpoints.
    pub fn set_capacities(&mut self, capacities: impl Iterator<Item = usize> + Clone) {
        self.capacity = capacities.clone().min().unwrap_or(CAPACITY_WITHOUT_DEVICES);
        if self.journalled() > self.limit() && self.journalled[1] > 0 {
            self.truncate(Truncation { position: self.last_position, ..self.truncation });
        }
        self.usable_capacity =
            capacities.filter(|&capacity| capacity >= self.journalled()).min().unwrap_or(0);
    }

    /// Makes sure that later positions come after this one.
    pub fn advance_to(&mut self, position: JournalSequence) {
        self.last_position = self.last_position.max(position);
    }

    /// Positions follow the clock where they can, so they rise even over runs that share no device.
    pub(super) fn next_position(&mut self) -> JournalSequence {
        self.last_position.0 = self.last_position.0.saturating_add(1).max(unix_microseconds());
        self.last_position
    }

    /// Whether a purge has been applied and checkpointed while it waited, and so needs no entry.
    pub(super) fn has_outlived(&self, purge: &Purge) -> bool {
        !purge.is_immediate() && self.truncation.swept.includes(purge)
    }

    pub(super) fn has_room_for(&self, purge: &Purge) -> bool {
        let row = self.rows.get(&(purge.kind, purge.hash, purge.soft));
        // The others can be beyond their limit only if the last run had more room.
        let is_reserved =
            self.journalled[1] < self.capacity / 8 && self.journalled() < self.usable_capacity;
        row.is_some_and(|row| row.position.is_some())
            || purge.is_immediate() && is_reserved
            || self.journalled() < self.limit()
                && (purge.is_immediate() || self.journalled[0] < self.sweep_limit())
    }

    /// Counts a purge as journalled.
    pub(super) fn admit(&mut self, purge: Purge) -> JournalEntry {
        let position = self.next_position();
        self.include(purge, Some(position));
        if purge.is_total() {
            self.drop_implied();
        }
        JournalEntry { purge, position }
    }

    pub(super) fn note_sequence(&mut self, sequence: u64) {
        self.latest_journalled = self.latest_journalled.max(sequence);
    }

    pub(super) fn batch(&self, entries: Vec<JournalEntry>) -> JournalBatch {
        JournalBatch {
            entries,
            truncation: self.truncation,
            latest_sequence: self.latest_journalled,
        }
    }

    pub(super) fn truncate(&mut self, truncation: Truncation) {
        self.truncation = self.truncation.max(truncation);
        self.note_sequence(truncation.swept.hard);
        for (&(kind, hash, soft), row) in &mut self.rows {
            let purge = Purge { kind, hash, soft, sequence: row.sequence };
            let has_left =
                |&mut position: &mut _| self.truncation.includes(&JournalEntry { purge, position });
            if row.position.take_if(has_left).is_some() {
                self.journalled[usize::from(purge.is_immediate())] -= 1;
            }
        }
    }

    pub(super) fn include(&mut self, purge: Purge, position: Option<JournalSequence>) {
        if self.rows.len() >= self.kept + REMEMBERED {
            self.forget_applied();
        }
        let empty = PurgeRow { sequence: 0, position: None };
        let row = self.rows.entry((purge.kind, purge.hash, purge.soft)).or_insert(empty);
        self.journalled[usize::from(purge.is_immediate())] +=
            usize::from(row.position.is_none() && position.is_some());
        *row = PurgeRow {
            sequence: row.sequence.max(purge.sequence),
            position: row.position.max(position),
        };
        if position.is_some() {
            self.note_sequence(purge.sequence);
        }
        if !purge.is_immediate() {
            self.latest_to_sweep = self.latest_to_sweep.max(purge.sequence);
        }
        self.note_kind(purge.kind);
    }

    fn note_kind(&mut self, kind: PurgeKind) {
        match kind {
            PurgeKind::Prefix { length } => _ = self.prefix_lengths.insert(length),
            PurgeKind::Tag => self.has_tags = true,
            PurgeKind::Url | PurgeKind::All => {}
        }
    }

    /// Forgets the applied purges that were here already when this last ran.
    fn forget_applied(&mut self) {
        let (swept, through) = (self.truncation.swept, self.forgotten_next);
        self.retain(|purge, row| {
            row.position.is_some()
                || purge.sequence > through
                || !(purge.is_immediate() || swept.includes(purge))
        });
        self.forgotten_through = through;
        self.forgotten_next = self.rows.values().map(|row| row.sequence).fold(through, u64::max);
    }

    fn drop_implied(&mut self) {
        let total = self.rows.get(&(PurgeKind::All, 0, false)).filter(|row| row.position.is_some());
        if let Some(&PurgeRow { sequence, .. }) = total {
            self.retain(|purge, _| purge.sequence >= sequence);
        }
    }

    fn retain(&mut self, keep: impl Fn(&Purge, &PurgeRow) -> bool) {
        let mut rows = std::mem::take(&mut self.rows);
        (self.journalled, self.has_tags) = ([0; 2], false);
        self.prefix_lengths.clear();
        rows.retain(|&(kind, hash, soft), row| {
            let purge = Purge { kind, hash, soft, sequence: row.sequence };
            let is_kept = keep(&purge, row);
            if is_kept {
                self.journalled[usize::from(purge.is_immediate())] +=
                    usize::from(row.position.is_some());
                self.note_kind(kind);
            }
            is_kept
        });
        (self.kept, self.rows) = (rows.len(), rows);
    }

    /// An eighth stays free, so that rewriting the journal costs each purge a bounded amount.
    fn limit(&self) -> usize {
        self.capacity - self.capacity / 8
    }

    /// Another eighth is kept for immediate purges, so that no client's write waits for the sweeper.
    fn sweep_limit(&self) -> usize {
        self.capacity - self.capacity / 4
    }
}
