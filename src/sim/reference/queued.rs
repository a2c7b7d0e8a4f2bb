//! The policies that are a few queues of fixed sizes.

use super::lists::Lists;
use crate::sim::cache::SimulatedCache;

pub struct Fifo {
    capacity: u64,
    lists: Lists<1>,
}

impl Fifo {
    pub fn new(capacity: u64) -> Self {
        Fifo { capacity, lists: Lists::new() }
    }
}

impl SimulatedCache for Fifo {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let is_hit = self.lists.get(key).is_some();
        if !is_hit && weight <= self.capacity {
            self.lists.put(0, key, weight);
            self.lists.trim(0, self.capacity);
        }
        is_hit
    }
}

/// Four equal LRU segments. A hit moves an entry up one, and a full segment spills into the next
/// one down.
pub struct SegmentedLru {
    capacity: u64,
    lists: Lists<SEGMENTS>,
}

const SEGMENTS: usize = 4;

impl SegmentedLru {
    pub fn new(capacity: u64) -> Self {
        SegmentedLru { capacity, lists: Lists::new() }
    }
}

impl SimulatedCache for SegmentedLru {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let (lists, share) = (&mut self.lists, self.capacity / SEGMENTS as u64);
        if let Some(item) = lists.get(key) {
            let higher = (item.list + 1).min(SEGMENTS - 1);
            lists.put(higher, key, item.weight);
            for segment in (1..=higher).rev() {
                while lists.weight(segment) > share && lists.pass(segment, segment - 1).is_some() {}
            }
            return true;
        }
        if weight <= self.capacity {
            // A cache that is filling uses the lowest segment with room.
            let segment =
                (0..SEGMENTS).find(|&segment| lists.weight(segment) + weight <= share).unwrap_or(0);
            while lists.total() + weight > self.capacity
                && (0..SEGMENTS).any(|segment| lists.pop(segment).is_some())
            {}
            lists.put(segment, key, weight);
        }
        false
    }
}

/// A 2Q whose three queues all hold data: a FIFO `In` of a quarter, a FIFO `Out` of the rest, and an
/// LRU `Hot` of a quarter for the entries that are hit while in `Out`.
pub struct ResidentTwoQueue {
    capacity: u64,
    lists: Lists<3>,
}

impl ResidentTwoQueue {
    const IN: usize = 0;
    const OUT: usize = 1;
    const HOT: usize = 2;

    pub fn new(capacity: u64) -> Self {
        ResidentTwoQueue { capacity, lists: Lists::new() }
    }
}

impl SimulatedCache for ResidentTwoQueue {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let (lists, quarter) = (&mut self.lists, self.capacity / 4);
        let found = lists.get(key);
        match found {
            Some(item) if item.list != Self::IN && item.weight <= quarter => {
                lists.put(Self::HOT, key, item.weight);
                lists.trim(Self::HOT, quarter);
            }
            None if weight <= self.capacity => {
                lists.put(Self::IN, key, weight);
                while lists.weight(Self::IN) > quarter && lists.pass(Self::IN, Self::OUT).is_some()
                {
                }
                lists.trim(
                    Self::OUT,
                    self.capacity - lists.weight(Self::IN) - lists.weight(Self::HOT),
                );
            }
            _ => {}
        }
        found.is_some()
    }
}

/// S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi): a small FIFO of a tenth, a main FIFO that gives its
/// entries up to three more rounds, and ghosts of those that left the small one.
///
/// As in the authors' libCacheSim, an entry that is heavier than the small FIFO is not stored.
pub struct S3Fifo {
    capacity: u64,
    lists: Lists<3>,
}

impl S3Fifo {
    const SMALL: usize = 0;
    const MAIN: usize = 1;
    const GHOSTS: usize = 2;
    const HITS_TO_STAY: u8 = 2;
    const MOST_ROUNDS: u8 = 3;

    pub fn new(capacity: u64) -> Self {
        S3Fifo { capacity, lists: Lists::new() }
    }

    fn evict(&mut self) {
        let (lists, main) = (&mut self.lists, self.capacity - self.capacity / 10);
        if lists.weight(Self::MAIN) <= main && lists.weight(Self::SMALL) > 0 {
            while lists.oldest(Self::SMALL).is_some_and(|item| item.count >= Self::HITS_TO_STAY) {
                lists.pass(Self::SMALL, Self::MAIN);
            }
            lists.pass(Self::SMALL, Self::GHOSTS);
            return lists.trim(Self::GHOSTS, main);
        }
        while let Some(item) = lists.oldest(Self::MAIN).filter(|item| item.count > 0) {
            lists.pass(Self::MAIN, Self::MAIN);
            if let Some(count) = lists.count_mut(item.key) {
                *count = item.count - 1;
            }
        }
        lists.pop(Self::MAIN);
    }
}

impl SimulatedCache for S3Fifo {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let small = (self.capacity / 10).max(1);
        let is_ghost = match self.lists.get(key) {
            Some(item) if item.list != Self::GHOSTS => {
                if let Some(count) = self.lists.count_mut(key) {
                    *count = Self::MOST_ROUNDS.min(item.count + 1);
                }
                return true;
            }
            _ if weight > small => return false,
            found => found.and_then(|_| self.lists.remove(key)).is_some(),
        };
        while self.lists.weight(Self::SMALL) + self.lists.weight(Self::MAIN) + weight
            > self.capacity
        {
            self.evict();
        }
        self.lists.put(if is_ghost { Self::MAIN } else { Self::SMALL }, key, weight);
        false
    }
}
