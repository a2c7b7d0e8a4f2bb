//! LRU as Redis approximates it: each eviction adds a few random entries to a small pool of the
//! idlest seen so far, and takes the idlest of the pool.

use fastrand::Rng;

use super::map::KeyMap;
use crate::sim::cache::SimulatedCache;

/// Redis's default `maxmemory-samples`, and the size of its pool.
const SAMPLES: usize = 5;
const POOL: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SampledEntry {
    last_use: u64,
    key: u64,
    weight: u64,
}

pub struct SampledLru {
    capacity: u64,
    room: u64,
    now: u64,
    entries: Vec<SampledEntry>,
    positions: KeyMap<usize>,
    /// Entries as they were when sampled, the idlest first.
    pool: Vec<SampledEntry>,
    dice: Rng,
}

impl SampledLru {
    pub fn new(capacity: u64) -> Self {
        let (entries, positions, pool) = Default::default();
        SampledLru {
            capacity,
            room: capacity,
            now: 0,
            entries,
            positions,
            pool,
            dice: Rng::with_seed(0),
        }
    }

    fn evict(&mut self) {
        for _ in 0..SAMPLES {
            let sample = self.entries[self.dice.usize(..self.entries.len())];
            if let Err(at @ ..POOL) = self.pool.binary_search(&sample) {
                self.pool.truncate(POOL - 1);
                self.pool.insert(at, sample);
            }
        }
        let Some(at) = self.positions.remove(&self.pool.remove(0).key) else { return };
        self.room += self.entries.swap_remove(at).weight;
        if let Some(moved) = self.entries.get(at) {
            self.positions.insert(moved.key, at);
        }
    }
}

impl SimulatedCache for SampledLru {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        self.now += 1;
        if let Some(&at) = self.positions.get(&key) {
            self.entries[at].last_use = self.now;
            return true;
        }
        if weight <= self.capacity {
            while self.room < weight {
                self.evict();
            }
            self.positions.insert(key, self.entries.len());
            self.entries.push(SampledEntry { last_use: self.now, key, weight });
            self.room -= weight;
        }
        false
    }
}
