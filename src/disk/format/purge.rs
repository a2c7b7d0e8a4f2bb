//! A purge, as the journal records it.

use std::time::SystemTime;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Purge {
    pub scope: PurgeKind,
    pub hash: u64,
    pub soft: bool,
    /// Unix microseconds. It applies to what was stored before then.
    pub sequence: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PurgeKind {
    Url,
    Prefix { length: u32 },
    Tag,
    All,
}

/// A place in the order in which purges reached the journal. That is not quite the order of their
/// stamps, since two workers can overtake each other between stamping and journalling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct JournalSequence(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JournalEntry {
    pub purge: Purge,
    pub mark: JournalSequence,
}

/// Entries on their way to or from a device, with what must be known of those that are gone.
#[derive(Clone, Default)]
pub struct JournalBatch {
    pub entries: Vec<JournalEntry>,
    pub retired_through: JournalSequence,
    pub latest_purge_sequence: u64,
}

pub fn unix_microseconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}
