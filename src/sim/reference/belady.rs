//! Belady's policy: evict the entry whose next request is furthest off. With equal weights, no
//! policy that admits every missed key has more hits.

use std::collections::BTreeMap;

use super::map::KeyMap;
use crate::sim::cache::SimulatedCache;
use crate::sim::request::TraceRequest;

/// For each request, the turn at which its key is next asked for.
pub struct NextUses(Vec<usize>);

impl NextUses {
    pub fn of(requests: &[TraceRequest]) -> NextUses {
        let (mut next, mut upcoming) = (vec![0; requests.len()], KeyMap::default());
        for (turn, request) in requests.iter().enumerate().rev() {
            // "Never" is a turn past the end, and a different one for each key.
            next[turn] =
                upcoming.insert(request.response_key(), turn).unwrap_or(requests.len() + turn);
        }
        NextUses(next)
    }

    /// It must be given the requests that `self` was made from.
    pub(in crate::sim) fn belady(&self, capacity: u64) -> impl SimulatedCache {
        Belady { next: &self.0, turn: 0, capacity, room: capacity, weights: BTreeMap::new() }
    }
}

struct Belady<'a> {
    next: &'a [usize],
    turn: usize,
    capacity: u64,
    room: u64,
    /// The entries, known by the turn at which each is next asked for.
    weights: BTreeMap<usize, u64>,
}

impl SimulatedCache for Belady<'_> {
    fn request(&mut self, _: u64, weight: u64) -> bool {
        let (held, next) = (self.weights.remove(&self.turn), self.next[self.turn]);
        self.turn += 1;
        if let Some(weight) = held {
            self.weights.insert(next, weight);
        } else if weight <= self.capacity {
            while self.room < weight
                && let Some((_, freed)) = self.weights.pop_last()
            {
                self.room += freed;
            }
            self.weights.insert(next, weight);
            self.room -= weight;
        }
        held.is_some()
    }
}
