mod estimates;
mod invariants;
mod sizes;
mod tuning;

use std::collections::BTreeMap;

use fastrand::Rng;

use super::sketch::Sketch;
use super::*;
use crate::buffer::PAGE_SIZE;
use crate::config::{Optimize, PolicyKind, PolicySettings};

const KINDS: [PolicyKind; 5] = [
    PolicyKind::Generational,
    PolicyKind::Lru,
    PolicyKind::Clock,
    PolicyKind::TwoQueue,
    PolicyKind::TinyLfu,
];

/// Keys serve as their own hashes.
#[derive(Clone)]
struct TestEntries {
    words: Vec<u64>,
    /// Key and weight.
    held: Vec<Option<(u64, u64)>>,
    by_key: BTreeMap<u64, SlotNumber>,
    free: Vec<SlotNumber>,
}

impl TestEntries {
    fn occupy(&mut self, key: u64, weight: u64) -> SlotNumber {
        let slot = self.free.pop().unwrap();
        self.held[slot as usize] = Some((key, weight));
        self.by_key.insert(key, slot);
        slot
    }

    fn free(&mut self, slot: SlotNumber) {
        let (key, _) = self.held[slot as usize].take().expect("only a live slot is evicted");
        self.by_key.remove(&key);
        self.free.push(slot);
    }
}

impl PolicyEntries for TestEntries {
    fn slots(&self) -> u32 {
        self.words.len() as u32
    }

    fn is_live(&self, slot: SlotNumber) -> bool {
        self.held[slot as usize].is_some()
    }

    fn word(&self, slot: SlotNumber) -> u64 {
        self.words[slot as usize]
    }

    fn set_word(&mut self, slot: SlotNumber, word: u64) {
        self.words[slot as usize] = word;
    }

    fn weight(&self, slot: SlotNumber) -> u64 {
        self.held[slot as usize].map_or(0, |(_, weight)| weight)
    }

    fn hash(&self, slot: SlotNumber) -> u64 {
        self.held[slot as usize].map_or(0, |(key, _)| key)
    }
}

/// Stands in for the store.
#[derive(Clone)]
struct TestShard {
    kind: PolicyKind,
    optimize: Optimize,
    budget: Budget,
    state: PolicyState,
    words: Vec<u64>,
    slots: TestEntries,
    /// The weight that has been tenured.
    tenured: u64,
}

impl TestShard {
    fn new(kind: PolicyKind, weight: u64, slots: u32) -> TestShard {
        let count = slots as usize;
        let mut shard = TestShard {
            kind,
            optimize: Optimize::Balanced,
            budget: Budget { weight, entries: slots - 1, unwritten: weight / 20 },
            state: PolicyState::default(),
            words: vec![0; state::history_words(slots)],
            slots: TestEntries {
                words: vec![0; count],
                held: vec![None; count],
                by_key: BTreeMap::new(),
                free: (0..slots).collect(),
            },
            tenured: 0,
        };
        shard.policy().rebuild();
        shard
    }

    fn policy(&mut self) -> Policy<'_, TestEntries> {
        Policy::new(
            PolicySettings { kind: self.kind, optimize: self.optimize },
            self.budget,
            &mut self.state,
            &mut self.words,
            &mut self.slots,
        )
    }

    fn decide<T>(
        &mut self,
        call: impl FnOnce(
            &mut Policy<'_, TestEntries>,
            &mut dyn FnMut(&mut TestEntries, PolicyEvent),
        ) -> T,
    ) -> T {
        let mut tenured = 0;
        let result = call(&mut self.policy(), &mut |slots, event| match event {
            PolicyEvent::Tenured(slot) => {
                assert!(slots.is_live(slot) && !is_young(slots, slot));
                tenured += slots.weight(slot);
            }
            PolicyEvent::Evicted(slot, _) => slots.free(slot),
        });
        self.tenured += tenured;
        result
    }

    fn slot(&self, key: u64) -> Option<SlotNumber> {
        self.slots.by_key.get(&key).copied()
    }

    fn request(&mut self, key: u64, weight: u64) -> bool {
        let found = self.slot(key);
        match found {
            Some(slot) => self.policy().hit(slot),
            None => {
                let slot = self.slots.occupy(key, weight);
                self.decide(|policy, mut sink| policy.add(slot, of_pages(weight), &mut sink));
            }
        }
        found.is_some()
    }

    /// The hit ratio on keys that weigh 1.
    fn replay(&mut self, keys: impl IntoIterator<Item = u64>) -> f64 {
        let hits: Vec<bool> = keys.into_iter().map(|key| self.request(key, 1)).collect();
        hits.iter().filter(|&&is_hit| is_hit).count() as f64 / hits.len() as f64
    }

    fn remove(&mut self, key: u64) {
        if let Some(slot) = self.slot(key) {
            self.policy().remove(slot);
            self.slots.free(slot);
        }
    }

    fn frequency(&mut self, key: u64) -> u8 {
        let slot = self.slot(key).unwrap();
        self.policy().frequency(slot)
    }
}

/// Three quarters of the requests go to the first `hot` keys, and the rest to three times as many.
fn hotspot(hot: u64, count: usize) -> impl Iterator<Item = u64> {
    let mut dice = Rng::with_seed(hot);
    (0..count).map(move |_| if dice.u8(..4) > 0 { dice.u64(..hot) } else { dice.u64(hot..4 * hot) })
}

fn of_pages(weight: u64) -> ObjectPart {
    ObjectPart::whole(weight * PAGE_SIZE as u64)
}
