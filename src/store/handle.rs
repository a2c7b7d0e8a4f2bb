//! How the store's users name an entry of the index.

use crate::disk::{Record, RecordKey};
use crate::index::{DiskLocation, Fingerprint, Insertion};

/// How many objects' heads a URL purge covers: those whose hashes differ from its own only in the
/// last six bits. So the variants of one URL can be dropped knowing nothing but the purge.
pub const HEADS_OF_A_URL: u64 = 64;

/// In an entry's short checksum. Entries from format version 1 have it at random.
const HAS_DEPENDENTS: u16 = 1;

/// Names one insertion of one record, before and after it reaches a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EntryHandle {
    pub(super) shard: u32,
    pub(super) insertion: Insertion,
}

impl EntryHandle {
    pub(super) fn new(shard: usize, insertion: Insertion) -> Self {
        Self { shard: shard as u32, insertion }
    }

    /// Whether a look-up of `key` could have found it.
    pub fn is_for(self, key: &RecordKey) -> bool {
        self.insertion.fingerprint.matches(Fingerprint::of(key))
    }

    /// Whether its record may be the one with this checksum.
    pub fn has_checksum(self, checksum: u32) -> bool {
        is_checksum_of(checksum, self.insertion.short_checksum)
    }
}

pub fn short_checksum(record: &Record, has_dependents: bool) -> u16 {
    record.checksum() as u16 & !HAS_DEPENDENTS | u16::from(has_dependents)
}

/// Whether a record with this checksum is the one that an entry was made for.
pub fn is_checksum_of(checksum: u32, short_checksum: u16) -> bool {
    (checksum as u16 ^ short_checksum) & !HAS_DEPENDENTS == 0
}

pub fn has_dependents(location: DiskLocation) -> bool {
    location.short_checksum() & HAS_DEPENDENTS != 0
}

/// The fingerprints of the heads that a URL purge covers.
pub fn url_heads(hash: u64) -> impl Iterator<Item = Fingerprint> {
    (0..HEADS_OF_A_URL).map(move |other| {
        Fingerprint::of(&RecordKey { object: (hash ^ other).into(), block: 0, version: 0 })
    })
}
