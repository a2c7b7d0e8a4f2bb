//! GreedyDual-Size-Frequency (Cherkasova): evicts the entry of lowest priority, which is its
//! requests for each unit of weight, plus the priority last evicted when it was last requested. A new
//! entry is not stored if making room for it would evict one of higher priority.

use std::collections::BTreeMap;

use super::map::KeyMap;
use crate::sim::cache::SimulatedCache;

/// A priority and a turn. Positive floats order as their bits do.
type QueuePosition = (u64, u64);

#[derive(Clone, Copy)]
struct GdsfEntry {
    requests: u64,
    weight: u64,
    position: QueuePosition,
}

pub struct Gdsf {
    room: u64,
    turn: u64,
    /// The priority of the entry that was last evicted.
    inflation: f64,
    entries: KeyMap<GdsfEntry>,
    queue: BTreeMap<QueuePosition, u64>,
}

impl Gdsf {
    pub fn new(capacity: u64) -> Self {
        let (entries, queue) = Default::default();
        Gdsf { room: capacity, turn: 0, inflation: 0.0, entries, queue }
    }

    fn can_make_room(&self, weight: u64) -> bool {
        let priority = (self.inflation + 1.0 / weight as f64).to_bits();
        let mut lower =
            self.queue.range(..(priority, u64::MAX)).map(|(_, key)| self.entries[key].weight);
        let mut room = self.room;
        while room < weight
            && let Some(freed) = lower.next()
        {
            room += freed;
        }
        room >= weight
    }

    fn enqueue(&mut self, key: u64, requests: u64, weight: u64) {
        self.turn += 1;
        let position = ((self.inflation + requests as f64 / weight as f64).to_bits(), self.turn);
        self.queue.insert(position, key);
        self.entries.insert(key, GdsfEntry { requests, weight, position });
    }
}

impl SimulatedCache for Gdsf {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        if let Some(&entry) = self.entries.get(&key) {
            self.queue.remove(&entry.position);
            self.enqueue(key, entry.requests + 1, entry.weight);
            return true;
        }
        if self.can_make_room(weight) {
            while self.room < weight
                && let Some(((priority, _), lowest)) = self.queue.pop_first()
            {
                self.inflation = f64::from_bits(priority);
                self.room += self.entries.remove(&lowest).map_or(0, |entry| entry.weight);
            }
            self.room -= weight;
            self.enqueue(key, 1, weight);
        }
        false
    }
}
