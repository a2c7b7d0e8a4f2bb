//! A cache of keys with no data, on the heap, under a live policy.

use std::collections::HashMap;

use super::entries::{Budget, EvictionCause, PolicyEntries, PolicyEvent, SlotNumber};
use super::state::PolicyState;
use super::state::history_words;
use super::view::Policy;
use super::word::MAX_SLOTS;
use super::worth::ObjectPart;
use crate::config::PolicySettings;

/// The table starts with this many slots and doubles as it fills, so a large budget costs nothing
/// until it is used.
const FIRST_SLOTS: u32 = 256;

/// The sketch and the ghosts are sized for at most this many slots for each one in the table.
const MOST_HISTORY: u32 = 4;

#[derive(Clone, Copy, Default)]
struct KeyEntry {
    word: u64,
    hash: u64,
    /// Zero in a free slot.
    weight: u64,
}

#[derive(Default)]
struct KeyTable {
    entries: Vec<KeyEntry>,
    free: Vec<SlotNumber>,
    by_hash: HashMap<u64, SlotNumber, foldhash::fast::FixedState>,
}

impl KeyTable {
    fn apply(&mut self, event: PolicyEvent) {
        if let PolicyEvent::Evicted(slot, _) = event {
            let entry = std::mem::take(&mut self.entries[slot as usize]);
            self.by_hash.remove(&entry.hash);
            self.free.push(slot);
        }
    }
}

impl PolicyEntries for KeyTable {
    fn slots(&self) -> u32 {
        self.entries.len() as u32
    }

    fn is_live(&self, slot: SlotNumber) -> bool {
        self.weight(slot) > 0
    }

    fn word(&self, slot: SlotNumber) -> u64 {
        self.entries[slot as usize].word
    }

    fn set_word(&mut self, slot: SlotNumber, word: u64) {
        self.entries[slot as usize].word = word;
    }

    fn weight(&self, slot: SlotNumber) -> u64 {
        self.entries[slot as usize].weight
    }

    fn hash(&self, slot: SlotNumber) -> u64 {
        self.entries[slot as usize].hash
    }
}

pub struct KeyCache {
    settings: PolicySettings,
    budget: Budget,
    /// The slots of the index that this cache stands for, which size its sketch and ghosts. If
    /// the entries outgrow them, it stands for a larger index.
    index_slots: u32,
    state: Box<PolicyState>,
    words: Vec<u64>,
    table: KeyTable,
}

impl KeyCache {
    pub fn new(settings: PolicySettings, budget: Budget, index_slots: u32) -> KeyCache {
        // A new entry takes its slot before its victim gives one up.
        let budget = Budget { entries: budget.entries.min(MAX_SLOTS - 1), ..budget };
        let (state, words, table) = Default::default();
        let mut cache = KeyCache { settings, budget, index_slots, state, words, table };
        cache.policy().rebuild();
        cache
    }

    /// Requests a key, which is added if it is absent. True on a hit.
    #[inline]
    pub fn request(&mut self, hash: u64, weight: u64, part: ObjectPart) -> bool {
        if let Some(&slot) = self.table.by_hash.get(&hash) {
            self.policy().hit(slot);
            return true;
        }
        if let Some(slot) = self.table.free.pop().or_else(|| self.grow()) {
            self.table.entries[slot as usize] = KeyEntry { word: 0, hash, weight: weight.max(1) };
            self.table.by_hash.insert(hash, slot);
            self.policy().add(slot, part, &mut KeyTable::apply);
        }
        false
    }

    /// Drops a key, if it is there.
    pub fn remove(&mut self, hash: u64) {
        if let Some(&slot) = self.table.by_hash.get(&hash) {
            self.policy().remove(slot);
            self.table.apply(PolicyEvent::Evicted(slot, EvictionCause::Displaced));
        }
    }

    /// Adds slots and returns one. If the sketch and the ghosts grow too they start empty, so they
    /// grow ahead of the table, and seldom once the cache is full.
    #[cold]
    fn grow(&mut self) -> Option<SlotNumber> {
        let most = self.budget.weight.min(self.budget.entries.into()) as u32 + 1;
        let former = self.table.slots();
        let slots = (former * 2).max(FIRST_SLOTS).min(most);
        self.table.entries.resize(slots as usize, KeyEntry::default());
        self.table.free.extend((former..slots).rev());
        if slots > self.index_slots {
            self.index_slots = (MOST_HISTORY * slots).min(most);
        }
        let words = history_words(self.index_slots.min(MOST_HISTORY * slots));
        if words != self.words.len() {
            self.words = vec![0; words];
        }
        self.table.free.pop()
    }

    #[inline]
    fn policy(&mut self) -> Policy<'_, KeyTable> {
        Policy::new(self.settings, self.budget, &mut self.state, &mut self.words, &mut self.table)
    }
}
