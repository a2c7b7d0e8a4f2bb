//! A map bounded by weight, which evicts by second chance. Both layers of the RAM tier are one.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::hash::Hash;

use foldhash::HashMap;

/// How many entries one eviction may pass over before it gives up, so that a map full of hot
/// entries costs its caller a bounded time. The passed ones have lost their reference bit for next time.
const MOST_SKIPPED: usize = 64;

pub struct ClockMap<K, V> {
    entries: HashMap<K, ClockSlot<V>>,
    /// Every key once, the next to be considered first.
    hand: VecDeque<K>,
    weight: u64,
}

struct ClockSlot<V> {
    value: V,
    weight: u64,
    used: bool,
}

impl<K, V> Default for ClockMap<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::default(), hand: VecDeque::new(), weight: 0 }
    }
}

impl<K: Copy + Eq + Hash, V> ClockMap<K, V> {
    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn get(&mut self, key: &K) -> Option<&V> {
        let slot = self.entries.get_mut(key)?;
        slot.used = true;
        Some(&slot.value)
    }

    /// Looks without counting as a use.
    pub fn peek(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|slot| &slot.value)
    }

    pub fn insert(&mut self, key: K, value: V, weight: u64) {
        self.weight += weight;
        let slot = ClockSlot { value, weight, used: false };
        match self.entries.entry(key) {
            Entry::Occupied(mut old) => self.weight -= old.insert(slot).weight,
            Entry::Vacant(vacant) => {
                vacant.insert(slot);
                self.hand.push_back(key);
            }
        }
    }

    /// Evicts towards `weight`, sparing what is `pinned`. Says whether it got there.
    pub fn shrink_to(&mut self, weight: u64, pinned: impl Fn(&V) -> bool) -> bool {
        let mut passed = 0;
        while self.weight > weight && passed < MOST_SKIPPED {
            let Some(key) = self.hand.pop_front() else { break };
            let Entry::Occupied(mut entry) = self.entries.entry(key) else { continue };
            if std::mem::take(&mut entry.get_mut().used) || pinned(&entry.get().value) {
                self.hand.push_back(key);
                passed += 1;
            } else {
                self.weight -= entry.remove().weight;
                passed = 0;
            }
        }
        self.weight <= weight
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled() -> ClockMap<u8, u8> {
        let mut clock = ClockMap::default();
        (0..4).for_each(|key| clock.insert(key, key, 10));
        clock
    }

    #[test]
    fn used_and_pinned_entries_outlive_older_ones() {
        let mut clock = filled();
        clock.get(&0);
        assert!(clock.shrink_to(20, |&value| value == 1));
        assert_eq!([0, 1, 2, 3].map(|key| clock.peek(&key).is_some()), [true, true, false, false]);
    }

    #[test]
    fn shrinking_gives_up_when_all_is_pinned() {
        let mut clock = filled();
        assert!(!clock.shrink_to(0, |_| true));
        assert_eq!(clock.weight(), 40);
    }

    #[test]
    fn a_replaced_entry_is_weighed_once() {
        let mut clock = filled();
        clock.insert(2, 2, 5);
        assert_eq!(clock.weight(), 35);
        assert!(clock.shrink_to(0, |_| false));
    }
}
