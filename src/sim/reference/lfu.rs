//! Evicts the entry with the fewest hits since it entered, and among those the least recent.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::map::KeyMap;
use crate::sim::cache::SimulatedCache;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LfuRank {
    hits: u64,
    last_use: u64,
}

pub struct Lfu {
    capacity: u64,
    room: u64,
    now: u64,
    /// LfuRank and weight.
    entries: KeyMap<(LfuRank, u64)>,
    /// Each key once, at a rank that it has had. A hit leaves the heap alone; eviction catches up.
    heap: BinaryHeap<Reverse<(LfuRank, u64)>>,
}

impl Lfu {
    pub fn new(capacity: u64) -> Self {
        Lfu {
            capacity,
            room: capacity,
            now: 0,
            entries: KeyMap::default(),
            heap: BinaryHeap::new(),
        }
    }
}

impl SimulatedCache for Lfu {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        self.now += 1;
        if let Some((rank, _)) = self.entries.get_mut(&key) {
            *rank = LfuRank { hits: rank.hits + 1, last_use: self.now };
            return true;
        }
        if weight > self.capacity {
            return false;
        }
        while self.room < weight
            && let Some(Reverse((filed, lowest))) = self.heap.pop()
        {
            match self.entries.get(&lowest) {
                Some(&(rank, _)) if rank != filed => self.heap.push(Reverse((rank, lowest))),
                _ => self.room += self.entries.remove(&lowest).map_or(0, |(_, weight)| weight),
            }
        }
        let rank = LfuRank { hits: 0, last_use: self.now };
        self.entries.insert(key, (rank, weight));
        self.heap.push(Reverse((rank, key)));
        self.room -= weight;
        false
    }
}
