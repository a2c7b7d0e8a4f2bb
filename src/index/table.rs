//! A shard's hash table as readers see it: without a lock, and without trusting it.
//!
//! Slots never move, and chains change by single stores, so a reader that finds its key has found
//! it. A reader that does not may have stood on a slot as it was unlinked and reused, so a miss is
//! checked against a count of unlinks. A hit never loads that count, whose line every eviction
//! writes. Each link is checked against the bounds and each walk is limited, so garbage is a miss.

use std::io;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use smallvec::SmallVec;

use super::entry::{DiskLocation, Fingerprint, IndexEntry};
use super::mapping::{MappedArray, MappingCursor, footprint};

/// A shard is rebuilt in a few milliseconds, and its links leave room for a generation.
pub const MOST_SLOTS: u32 = 1 << 17;

/// A chain word is a generation above a link. A link is a slot's number plus one, so that zeroed
/// memory is an empty table.
pub(super) const LINK_BITS: u32 = 18;
pub(super) const LINK: u32 = (1 << LINK_BITS) - 1;

/// Far beyond any real chain, which has two slots on average and one more for each extra run.
pub(super) const MOST_STEPS: usize = 2048;

/// Misses in a row that an eviction may disturb before the last one is believed.
const MOST_RETRIES: usize = 8;

/// The runs of one record, in the order of its bytes.
pub type DiskLocations = SmallVec<[DiskLocation; 4]>;

/// One filling of one slot.
///
/// It could equal an earlier one only if the slot had been refilled a multiple of 16,384 times,
/// and then with the same key and the same bits of checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Insertion {
    pub fingerprint: Fingerprint,
    pub slot: u32,
    pub short_checksum: u16,
    pub(super) generation: u16,
}

pub struct SlotTable {
    pub(super) unlinks: MappedArray<AtomicU64>,
    pub(super) entries: MappedArray<[AtomicU64; 2]>,
    pub(super) chains: MappedArray<AtomicU32>,
    pub(super) buckets: MappedArray<AtomicU32>,
}

impl SlotTable {
    pub(super) fn bytes(slots: usize) -> usize {
        footprint::<u64>(1)
            + footprint::<[u64; 2]>(slots)
            + footprint::<u32>(slots)
            + footprint::<u32>(slots.div_ceil(2))
    }

    pub(super) fn map_from(cursor: &mut MappingCursor, slots: usize) -> io::Result<Self> {
        Ok(Self {
            unlinks: cursor.take(1)?,
            entries: cursor.take(slots)?,
            chains: cursor.take(slots)?,
            buckets: cursor.take(slots.div_ceil(2))?,
        })
    }

    pub fn slots(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn find(&self, fingerprint: Fingerprint) -> Option<Insertion> {
        let look = || {
            let (slot, entry) = self
                .chain(fingerprint)
                .find(|(_, entry)| entry.fingerprint.matches(fingerprint))?;
            Some(self.insertion(slot, fingerprint, entry.location))
        };
        look().or_else(|| self.undisturbed(look))
    }

    /// Where the record is, unless it has since been evicted, removed or replaced.
    pub fn location(&self, insertion: Insertion) -> Option<DiskLocation> {
        let IndexEntry { fingerprint, location } = self.entry(insertion.slot)?;
        let same = fingerprint.matches(insertion.fingerprint)
            && location.short_checksum() == insertion.short_checksum
            && self.generation(insertion.slot) == insertion.generation;
        same.then_some(location)
    }

    /// Every run of the record whose first slot holds `entry`.
    pub fn locations(&self, entry: IndexEntry) -> DiskLocations {
        let mut locations = DiskLocations::new();
        let mut gather = || {
            locations.clear();
            locations.push(entry.location);
            if entry.location.is_scattered() {
                locations.extend(self.extras(entry).map(|(_, extra)| extra.location));
                locations.sort_unstable_by_key(|location| location.run());
            }
            None::<()>
        };
        if entry.location.is_scattered() {
            self.undisturbed(gather);
        } else {
            gather();
        }
        locations
    }

    /// The size of the record whose first slot holds `entry`.
    pub fn pages(&self, entry: IndexEntry) -> u64 {
        if entry.location.is_scattered() {
            self.locations(entry).iter().map(|location| location.pages()).sum()
        } else {
            entry.location.pages()
        }
    }

    /// The insertion that a slot holds now.
    pub fn insertion_at(&self, slot: u32) -> Option<Insertion> {
        self.entry(slot).map(|entry| {
            self.insertion(slot, entry.fingerprint.without_superseded(), entry.location)
        })
    }

    pub fn entry(&self, slot: u32) -> Option<IndexEntry> {
        self.words(slot).filter(|entry| !entry.location.is_empty())
    }

    /// The other versions of a block.
    pub fn other_versions(&self, of: Fingerprint) -> impl Iterator<Item = (u32, IndexEntry)> {
        self.chain(of).filter(move |(_, entry)| entry.fingerprint.is_other_version_of(of))
    }

    pub(super) fn extras(&self, of: IndexEntry) -> impl Iterator<Item = (u32, IndexEntry)> {
        self.chain(of.fingerprint).filter(move |(_, entry)| {
            entry.fingerprint == of.fingerprint.extra()
                && entry.location.short_checksum() == of.location.short_checksum()
        })
    }

    pub(super) fn insertion(
        &self,
        slot: u32,
        fingerprint: Fingerprint,
        location: DiskLocation,
    ) -> Insertion {
        Insertion {
            fingerprint,
            slot,
            short_checksum: location.short_checksum(),
            generation: self.generation(slot),
        }
    }

    pub(super) fn bucket(&self, fingerprint: Fingerprint) -> &AtomicU32 {
        &self.buckets[fingerprint.bucket(self.buckets.len())]
    }

    /// The slots that follow a bucket or a chain word.
    pub(super) fn follow<'a>(&'a self, from: &'a AtomicU32) -> impl Iterator<Item = u32> {
        let mut word = from;
        std::iter::from_fn(move || {
            let slot = (word.load(Acquire) & LINK).checked_sub(1)?;
            word = self.chains.get(slot as usize)?;
            Some(slot)
        })
    }

    fn chain(&self, fingerprint: Fingerprint) -> impl Iterator<Item = (u32, IndexEntry)> {
        let slots = self.follow(self.bucket(fingerprint)).take(MOST_STEPS);
        slots.filter_map(|slot| Some((slot, self.entry(slot)?)))
    }

    /// Repeats a fruitless walk until no slot was unlinked during it.
    fn undisturbed<T>(&self, mut walk: impl FnMut() -> Option<T>) -> Option<T> {
        for _ in 0..MOST_RETRIES {
            let before = self.unlinks[0].load(Acquire);
            let found = walk();
            if found.is_some() || self.unlinks[0].load(Acquire) == before {
                return found;
            }
        }
        None
    }

    fn words(&self, slot: u32) -> Option<IndexEntry> {
        let [fingerprint, location] = self.entries.get(slot as usize)?;
        let location = DiskLocation(location.load(Acquire));
        Some(IndexEntry { fingerprint: Fingerprint(fingerprint.load(Acquire)), location })
    }

    fn generation(&self, slot: u32) -> u16 {
        self.chains.get(slot as usize).map_or(0, |word| (word.load(Relaxed) >> LINK_BITS) as u16)
    }
}
