//! One page of the journal, and the entries in it.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::purge::{JournalEntry, JournalSequence, Purge, PurgeKind, Swept, Truncation};
use crate::buffer::PAGE_SIZE;

pub const JOURNAL_MAGIC: [u8; 4] = *b"tnrJ";
pub const PAGE_ENTRIES: usize = 126;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct JournalPage {
    pub checksum: U32,
    pub magic: [u8; 4],
    pub generation: U64,
    pub truncated_through: U64,
    pub latest_sequence: U64,
    pub number: U32,
    /// How many pages the rewrite that began this generation wrote.
    pub rewritten: U32,
    pub count: U16,
    /// 1 if an append wrote this page, which proves that the rewrite had finished.
    pub appended: u8,
    pub reserved: [u8; 5],
    /// Both are zero in format version 1.
    pub swept_hard: U64,
    pub swept_soft: U64,
    pub entries: [StoredEntry; PAGE_ENTRIES],
}

impl JournalPage {
    pub fn truncation(&self) -> Truncation {
        let swept = Swept { hard: self.swept_hard.get(), soft: self.swept_soft.get() };
        Truncation { position: JournalSequence(self.truncated_through.get()), swept }
    }
}

const _: () = assert!(size_of::<JournalPage>() == PAGE_SIZE);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct StoredEntry {
    pub hash: U64,
    pub sequence: U64,
    pub position: U64,
    pub prefix_length: U32,
    pub kind: u8,
    pub soft: u8,
    pub reserved: [u8; 2],
}

impl From<&JournalEntry> for StoredEntry {
    fn from(&JournalEntry { purge, position }: &JournalEntry) -> Self {
        let (kind, prefix_length) = match purge.kind {
            PurgeKind::Url => (0, 0),
            PurgeKind::Prefix { length } => (1, length),
            PurgeKind::Tag => (2, 0),
            PurgeKind::All => (3, 0),
        };
        Self {
            hash: purge.hash.into(),
            sequence: purge.sequence.into(),
            position: position.0.into(),
            prefix_length: prefix_length.into(),
            kind,
            soft: purge.soft.into(),
            reserved: [0; 2],
        }
    }
}

impl From<&StoredEntry> for JournalEntry {
    fn from(stored: &StoredEntry) -> Self {
        let kind = match stored.kind {
            0 => PurgeKind::Url,
            1 => PurgeKind::Prefix { length: stored.prefix_length.get() },
            2 => PurgeKind::Tag,
            _ => PurgeKind::All,
        };
        let (hash, sequence) = (stored.hash.get(), stored.sequence.get());
        let purge = Purge { kind, hash, soft: stored.soft == 1, sequence };
        Self { purge, position: JournalSequence(stored.position.get()) }
    }
}
