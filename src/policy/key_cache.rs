//! A cache of keys with no data, on the heap, under a live policy.

use std::collections::HashMap;

use super::{
    Budget, MAX_SLOTS, Policy, PolicyEntries, PolicyEvent, PolicyState, SlotNumber, words_for,
};
use crate::config::PolicyKind;

/// The table starts with this many slots and doubles as it fills, so a large budget costs nothing
/// until it is used.
const FIRST_SLOTS: usize = 256;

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
    kind: PolicyKind,
    budget: Budget,
    state: PolicyState,
    words: Vec<u64>,
    table: KeyTable,
}

impl KeyCache {
    pub fn new(kind: PolicyKind, budget: Budget) -> KeyCache {
        // A newcomer takes its slot before its victim gives one up.
        let budget = Budget { entries: budget.entries.min(MAX_SLOTS - 1), ..budget };
        KeyCache {
            kind,
            budget,
            state: PolicyState::default(),
            words: Vec::new(),
            table: KeyTable::default(),
        }
    }

    /// Asks for a key, which enters if it is absent. True on a hit.
    #[inline]
    pub fn request(&mut self, hash: u64, weight: u64) -> bool {
        if let Some(&slot) = self.table.by_hash.get(&hash) {
            self.policy().hit(slot);
            return true;
        }
        if let Some(slot) = self.table.free.pop().or_else(|| self.grow()) {
            self.table.entries[slot as usize] = KeyEntry { word: 0, hash, weight: weight.max(1) };
            self.table.by_hash.insert(hash, slot);
            self.policy().insert(slot, &mut |table, event| {
                if let PolicyEvent::Evicted(slot, _) = event {
                    let entry = std::mem::take(&mut table.entries[slot as usize]);
                    table.by_hash.remove(&entry.hash);
                    table.free.push(slot);
                }
            });
        }
        false
    }

    /// Adds slots and returns one. The sketch and the ghosts start afresh, which costs little: a
    /// cache that still grows has hardly begun to evict.
    #[cold]
    fn grow(&mut self) -> Option<SlotNumber> {
        let former = self.table.slots();
        let slots = (former as usize * 2).max(FIRST_SLOTS).min(self.budget.entries as usize + 1);
        self.table.entries.resize(slots, KeyEntry::default());
        self.table.free.extend((former..self.table.slots()).rev());
        self.words = vec![0; words_for(self.table.slots())];
        self.table.free.pop()
    }

    #[inline]
    fn policy(&mut self) -> Policy<'_, KeyTable> {
        Policy::new(self.kind, self.budget, &mut self.state, &mut self.words, &mut self.table)
    }
}
