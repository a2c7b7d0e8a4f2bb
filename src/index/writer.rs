//! The one writer of a shard.
//!
//! Slots are the truth: a slot is filled and emptied by a single store of its location. Buckets,
//! chains and the free list only speed things up, and [`TableWriter::relink`] makes them anew. The
//! shard is flagged dirty while it is being changed, so the process may be killed between any two stores.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};

use smallvec::SmallVec;

use super::entry::{DiskLocation, Fingerprint, IndexEntry};
use super::mapping::{MappedArray, MappingCursor, footprint};
use super::table::{Insertion, LINK, LINK_BITS, MOST_STEPS, SlotTable};

/// Not zero while the shard is being changed.
const DIRTY: usize = 0;
/// The link to the first slot that has been freed.
const FREED: usize = 1;
/// The slots from this one on have never been used, which spares a new index any set-up.
const UNTOUCHED: usize = 2;
const OCCUPIED: usize = 3;
const STATE_WORDS: usize = 4;

pub struct TableWriter {
    table: Arc<SlotTable>,
    state: MappedArray<AtomicU32>,
}

impl TableWriter {
    pub(super) fn bytes(slots: usize) -> usize {
        footprint::<u32>(STATE_WORDS) + SlotTable::bytes(slots)
    }

    pub(super) fn map_from(cursor: &mut MappingCursor, slots: usize) -> io::Result<Self> {
        let state = cursor.take(STATE_WORDS)?;
        Ok(Self { state, table: Arc::new(SlotTable::map_from(cursor, slots)?) })
    }

    pub fn table(&self) -> &Arc<SlotTable> {
        &self.table
    }

    pub fn is_dirty(&self) -> bool {
        self.get(DIRTY) != 0
    }

    /// A killed process's stores all reach the mapping, so only the compiler must keep them
    /// between the two calls.
    pub fn set_dirty(&mut self, dirty: bool) {
        compiler_fence(SeqCst);
        self.set(DIRTY, u32::from(dirty));
        compiler_fence(SeqCst);
    }

    pub fn free_slots(&self) -> u32 {
        self.table.slots().saturating_sub(self.get(OCCUPIED))
    }

    /// One past the last slot that may be occupied.
    pub fn extent(&self) -> u32 {
        self.get(UNTOUCHED).min(self.table.slots())
    }

    /// As [`SlotTable::find`], for a new table into which only keys that were asked for here have
    /// gone. The bits above each bucket's link are a Bloom filter of those, so a chain is seldom walked.
    pub fn find_while_loading(&mut self, fingerprint: Fingerprint) -> Option<Insertion> {
        let bucket = self.table.bucket(fingerprint);
        let bits = fingerprint.filter_bits(u32::BITS - LINK_BITS) << LINK_BITS;
        let word = bucket.load(Relaxed);
        bucket.store(word | bits, Relaxed);
        if word & bits == bits { self.table.find(fingerprint) } else { None }
    }

    /// Fills a free slot, if there is one.
    pub fn add(&mut self, entry: IndexEntry) -> Option<Insertion> {
        let slot = self.take_slot()?;
        self.table.entries[slot as usize][0].store(entry.fingerprint.0, Release);
        self.set_location(slot, entry.location);
        self.link(slot, entry.fingerprint);
        self.set(OCCUPIED, self.get(OCCUPIED).saturating_add(1));
        Some(self.table.insertion(slot, entry.fingerprint, entry.location))
    }

    /// Gives an occupied slot to a new record of the same key.
    pub fn replace(&mut self, slot: u32, entry: IndexEntry) -> Option<Insertion> {
        let old = self.table.entry(slot)?;
        self.next_generation(slot);
        self.set_location(slot, entry.location);
        self.table.entries[slot as usize][0].store(entry.fingerprint.0, Release);
        self.remove_extras(old);
        Some(self.table.insertion(slot, entry.fingerprint, entry.location))
    }

    /// Records where a slot's record has been written. It takes a free slot for each run but the
    /// first, and does nothing without them.
    pub fn publish(&mut self, slot: u32, locations: &[DiskLocation]) -> bool {
        let (Some(entry), [first, others @ ..]) = (self.table.entry(slot), locations) else {
            return false;
        };
        if others.len() > self.free_slots() as usize {
            return false;
        }
        for &location in others {
            self.add(IndexEntry { fingerprint: entry.fingerprint.extra(), location });
        }
        self.set_location(slot, if others.is_empty() { *first } else { first.scattered() });
        true
    }

    pub fn supersede(&mut self, slot: u32) {
        if let Some(entry) = self.table.entry(slot) {
            self.table.entries[slot as usize][0].store(entry.fingerprint.superseded().0, Release);
        }
    }

    /// Empties a record's slots.
    pub fn remove(&mut self, slot: u32) {
        if let Some(entry) = self.table.entry(slot) {
            self.vacate(slot, entry.fingerprint);
            self.remove_extras(entry);
        }
    }

    /// Whether the chains and the free list describe the slots exactly.
    pub fn is_consistent(&self) -> bool {
        let table = &*self.table;
        let extent = self.extent();
        let occupied = (0..extent).filter(|&slot| table.entry(slot).is_some()).count();

        // Chains that end, each holding only its own bucket's slots, share none.
        let mut chained = 0;
        for (number, bucket) in table.buckets.iter().enumerate() {
            for (step, slot) in table.follow(bucket).enumerate() {
                let home = table.entry(slot).map(|e| e.fingerprint.bucket(table.buckets.len()));
                if step == MOST_STEPS || slot >= extent || home != Some(number) {
                    return false;
                }
                chained += 1;
            }
        }
        let vacant = extent as usize - occupied;
        let mut freed = 0;
        for slot in table.follow(&self.state[FREED]) {
            if freed == vacant || slot >= extent || table.entry(slot).is_some() {
                return false;
            }
            freed += 1;
        }
        chained == occupied && freed == vacant && self.get(OCCUPIED) as usize == occupied
    }

    /// Makes everything else anew from the slots.
    pub fn relink(&mut self) {
        let table = self.table.clone();
        let last = (0..table.slots()).rfind(|&slot| table.entry(slot).is_some());
        let extent = last.map_or(0, |slot| slot + 1);
        self.forget_chains();
        self.set(UNTOUCHED, extent);
        let mut occupied = 0;
        for slot in (0..extent).rev() {
            // Garbage can fill one bucket without end, and what a walk cannot reach is lost.
            let reachable = |entry: &IndexEntry| {
                table.follow(table.bucket(entry.fingerprint)).nth(MOST_STEPS / 2).is_none()
            };
            if let Some(entry) = table.entry(slot).filter(reachable) {
                self.link(slot, entry.fingerprint);
                occupied += 1;
            } else {
                self.set_location(slot, DiskLocation::EMPTY);
                self.push(slot, &self.state[FREED]);
            }
        }
        self.set(OCCUPIED, occupied);
    }

    /// The first step of [`Self::relink`].
    pub fn forget_chains(&mut self) {
        self.table.buckets.iter().for_each(|bucket| bucket.store(0, Release));
        self.set(FREED, 0);
    }

    /// Empties the extra slots that belong to no record, as a kill may leave them.
    pub fn remove_orphans(&mut self) {
        let table = self.table.clone();
        for slot in 0..self.extent() {
            let Some(extra) = table.entry(slot).filter(|entry| entry.fingerprint.is_extra()) else {
                continue;
            };
            let first =
                table.find(extra.fingerprint.primary()).and_then(|first| table.location(first));
            if !first.is_some_and(|at| {
                at.is_scattered() && at.short_checksum() == extra.location.short_checksum()
            }) {
                self.vacate(slot, extra.fingerprint);
            }
        }
    }

    /// Makes every look-up miss, for a predecessor that still maps an index we have replaced.
    pub fn wipe(&mut self) {
        self.set_dirty(true);
        (0..self.table.slots()).for_each(|slot| self.set_location(slot, DiskLocation::EMPTY));
    }

    fn remove_extras(&mut self, of: IndexEntry) {
        if of.location.is_scattered() {
            let extras: SmallVec<[_; 16]> = self.table.extras(of).collect();
            extras.into_iter().for_each(|(slot, extra)| self.vacate(slot, extra.fingerprint));
        }
    }

    fn vacate(&mut self, slot: u32, fingerprint: Fingerprint) {
        let table = &*self.table;
        self.set_location(slot, DiskLocation::EMPTY);
        self.next_generation(slot);
        let mut before = table.bucket(fingerprint);
        for other in table.follow(before).take(MOST_STEPS) {
            let word = &table.chains[other as usize];
            if other == slot {
                set_link(before, word.load(Relaxed));
                break;
            }
            before = word;
        }
        // Counted before the slot's own link changes, so a reader that it leads astray notices.
        table.unlinks[0].store(table.unlinks[0].load(Relaxed).wrapping_add(1), Release);
        self.push(slot, &self.state[FREED]);
        self.set(OCCUPIED, self.get(OCCUPIED).saturating_sub(1));
    }

    fn take_slot(&mut self) -> Option<u32> {
        if let Some(slot) = self.table.follow(&self.state[FREED]).next() {
            set_link(&self.state[FREED], self.table.chains[slot as usize].load(Relaxed));
            return Some(slot);
        }
        let slot = Some(self.get(UNTOUCHED)).filter(|&slot| slot < self.table.slots())?;
        self.set(UNTOUCHED, slot + 1);
        Some(slot)
    }

    fn link(&self, slot: u32, fingerprint: Fingerprint) {
        self.push(slot, self.table.bucket(fingerprint));
    }

    fn push(&self, slot: u32, list: &AtomicU32) {
        set_link(&self.table.chains[slot as usize], list.load(Relaxed));
        set_link(list, slot + 1);
    }

    fn next_generation(&self, slot: u32) {
        let word = &self.table.chains[slot as usize];
        word.store(word.load(Relaxed).wrapping_add(1 << LINK_BITS), Release);
    }

    fn set_location(&self, slot: u32, location: DiskLocation) {
        self.table.entries[slot as usize][1].store(location.0, Release);
    }

    fn get(&self, word: usize) -> u32 {
        self.state[word].load(Relaxed)
    }

    fn set(&self, word: usize, value: u32) {
        self.state[word].store(value, Relaxed);
    }
}

fn set_link(word: &AtomicU32, link: u32) {
    word.store(word.load(Relaxed) & !LINK | link & LINK, Release);
}
