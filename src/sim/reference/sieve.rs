//! SIEVE (Zhang, Yang, Yue, Vigfusson and Rashmi): one FIFO, and a hand that moves from its oldest
//! entry to its newest. The hand evicts the first entry that has not been hit since it last passed.

use super::lists::Lists;
use crate::sim::cache::SimulatedCache;

/// The FIFO is kept as two lists, cut at the hand. They swap roles when the hand starts again.
pub struct Sieve {
    capacity: u64,
    lists: Lists<2>,
    /// The list of the entries that the hand has yet to reach.
    ahead: usize,
}

impl Sieve {
    pub fn new(capacity: u64) -> Self {
        Sieve { capacity, lists: Lists::new(), ahead: 0 }
    }
}

impl SimulatedCache for Sieve {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        if let Some(visited) = self.lists.count_mut(key) {
            *visited = 1;
            return true;
        }
        if weight > self.capacity {
            return false;
        }
        while self.lists.total() + weight > self.capacity
            && let Some(entry) = self.lists.oldest(self.ahead)
        {
            if entry.count > 0 {
                self.lists.pass(self.ahead, 1 - self.ahead);
            } else {
                self.lists.pop(self.ahead);
            }
            if self.lists.oldest(self.ahead).is_none() {
                self.ahead = 1 - self.ahead;
            }
        }
        self.lists.put(self.ahead, key, weight);
        false
    }
}
