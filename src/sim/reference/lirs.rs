//! LIRS (Jiang and Zhang). A key becomes hot when it comes back sooner than the coldest hot key
//! has; a hundredth of the cache holds the keys that have not.
//!
//! The paper's stack is the keys used since the coldest hot one. A time of last use says the same,
//! and needs no pruning.

use super::lists::Lists;
use super::map::KeyMap;
use crate::sim::cache::SimulatedCache;

const HOT: usize = 0;
const COLD: usize = 1;
const GHOSTS: usize = 2;

pub struct Lirs {
    capacity: u64,
    lists: Lists<3>,
    last_use: KeyMap<u64>,
    now: u64,
}

impl Lirs {
    pub fn new(capacity: u64) -> Self {
        Lirs { capacity, lists: Lists::new(), last_use: KeyMap::default(), now: 0 }
    }

    fn is_in_stack(&self, key: u64) -> bool {
        self.lists
            .oldest(HOT)
            .is_some_and(|coldest| self.last_use.get(&key) > self.last_use.get(&coldest.key))
    }

    fn forget(&mut self, list: usize) {
        if let Some(item) = self.lists.pop(list) {
            self.last_use.remove(&item.key);
        }
    }
}

impl SimulatedCache for Lirs {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let resident = self.lists.get(key).filter(|item| item.list != GHOSTS);
        let weight = resident.map_or(weight, |item| item.weight);
        if weight > self.capacity {
            return false;
        }
        let hot_limit = self.capacity - (self.capacity / 100).max(1);
        let is_hot = resident.is_some_and(|item| item.list == HOT)
            || self.lists.weight(HOT) + weight <= hot_limit
            || self.is_in_stack(key);
        self.now += 1;
        self.last_use.insert(key, self.now);
        self.lists.put(if is_hot { HOT } else { COLD }, key, weight);

        while self.lists.weight(HOT) > hot_limit && self.lists.pass(HOT, COLD).is_some() {}
        while self.lists.weight(HOT) + self.lists.weight(COLD) > self.capacity {
            match self.lists.oldest(COLD) {
                Some(item) if self.is_in_stack(item.key) => {
                    self.lists.put(GHOSTS, item.key, item.weight)
                }
                _ => self.forget(COLD),
            }
        }
        while self.lists.weight(GHOSTS) > self.capacity {
            self.forget(GHOSTS);
        }
        resident.is_some()
    }
}
