//! Purges as the journal records them.

use std::time::SystemTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Purge {
    pub kind: PurgeKind,
    pub hash: u64,
    pub soft: bool,
    /// The purge applies to what was requested before this. It follows the Unix time in
    /// microseconds, and never falls.
    pub sequence: u64,
}

impl Purge {
    /// A hard URL purge is carried out on the index at once. All others are left to the sweeper.
    pub fn is_immediate(&self) -> bool {
        self.kind == PurgeKind::Url && !self.soft
    }

    /// Whether it is a hard purge of everything, which implies all earlier purges.
    pub fn is_total(&self) -> bool {
        self.kind == PurgeKind::All && !self.soft
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PurgeKind {
    Url,
    Prefix { length: u32 },
    Tag,
    All,
}

/// A position in the order in which purges reached the journal and checkpoints began. That is not
/// quite the order of the purges' own sequence numbers, since one may wait while another passes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct JournalSequence(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JournalEntry {
    pub purge: Purge,
    pub position: JournalSequence,
}

/// The sequence numbers up to which the sweeper has applied hard and soft purges to the index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Swept {
    pub hard: u64,
    pub soft: u64,
}

impl Swept {
    pub fn max(self, other: Self) -> Self {
        Self { hard: self.hard.max(other.hard), soft: self.soft.max(other.soft) }
    }

    /// A soft purge of everything is never applied: it takes one entry, and would change every head.
    pub fn includes(self, purge: &Purge) -> bool {
        match purge.soft {
            true => purge.kind != PurgeKind::All && purge.sequence <= self.soft,
            false => purge.sequence <= self.hard,
        }
    }
}

/// Which purges have left the journal, because the checkpoints reflect them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Truncation {
    /// Checkpoints that began before this position are never read again.
    pub position: JournalSequence,
    pub swept: Swept,
}

impl Truncation {
    pub fn max(self, other: Self) -> Self {
        Self { position: self.position.max(other.position), swept: self.swept.max(other.swept) }
    }

    pub fn includes(self, entry: &JournalEntry) -> bool {
        match entry.purge.is_immediate() {
            true => entry.position <= self.position,
            false => self.swept.includes(&entry.purge),
        }
    }
}

/// Entries on their way to or from a device, with what must be known of those that have left.
#[derive(Clone, Default)]
pub struct JournalBatch {
    pub entries: Vec<JournalEntry>,
    pub truncation: Truncation,
    pub latest_sequence: u64,
}

pub fn unix_microseconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}
