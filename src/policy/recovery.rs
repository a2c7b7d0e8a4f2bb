//! Checking and rebuilding a shard's policy, and carrying an entry's standing through a checkpoint.

use super::queue::Place;
use super::sketch::HIGHEST_COUNT;
use super::{Entries, Policy, Size, Slot, State};
use crate::config::PolicyKind;

/// Stored in shared memory, so these numbers never change.
fn code(kind: PolicyKind) -> u64 {
    match kind {
        PolicyKind::Generational => 0,
        PolicyKind::Lru => 1,
        PolicyKind::Clock => 2,
        PolicyKind::TwoQueue => 3,
        PolicyKind::TinyLfu => 4,
    }
}

impl<E: Entries> Policy<'_, E> {
    /// Whether the memory is this kind's, and its queues hold exactly the live slots.
    pub fn verify(&self) -> bool {
        let live = (0..self.entries.slots()).filter(|&slot| self.entries.is_live(slot)).count();
        self.state.kind == code(self.kind)
            && self.state.total().entries == live as u64
            && Place::YOUNG_FIRST.into_iter().all(|place| self.is_ring(place))
    }

    fn is_ring(&self, place: Place) -> bool {
        let (oldest, mut size, mut next) = (self.oldest(place), Size::default(), None);
        for slot in self.walk(place) {
            let word = self.word(slot);
            let is_linked = self.word(word.newer()).older() == slot && next != oldest;
            if !(is_linked && self.entries.is_live(slot) && word.place() == place) {
                return false;
            }
            size = size.plus(Size { entries: 1, weight: self.entries.weight(slot) });
            next = Some(word.newer());
        }
        next == oldest && size == self.state.queue(place).size()
    }

    /// Makes the memory sound for this kind, with every live slot in a queue and none evicted. Each
    /// entry keeps its generation, and under the same kind its frequency; the order within a queue
    /// is lost.
    pub fn rebuild(&mut self) {
        let is_same_kind = self.state.kind == code(self.kind);
        if !is_same_kind {
            *self.state = State { kind: code(self.kind), ..State::default() };
            self.ghosts.clear();
        }
        self.state.queues = Default::default();
        for slot in 0..self.entries.slots() {
            if self.entries.is_live(slot) {
                let word = self.word(slot);
                self.enter(slot, self.nearest_place(word.place()));
                if is_same_kind {
                    self.set_mark(slot, word.mark());
                } else {
                    self.set_frequency(slot, 1);
                }
            }
        }
    }

    /// The entry's queue (bits 4 and 5) and frequency (bits 0 to 3).
    pub fn standing(&self, slot: Slot) -> u8 {
        (self.word(slot).place() as u8) << 4 | self.frequency(slot).min(HIGHEST_COUNT)
    }

    /// Takes in a live slot with the standing that it had, under any kind. It evicts nothing: the
    /// next insert meets the budget.
    pub fn restore(&mut self, slot: Slot, standing: u8) {
        self.enter(slot, self.nearest_place(Place::from_bits(u64::from(standing >> 4))));
        self.set_frequency(slot, standing & HIGHEST_COUNT);
    }

    fn set_frequency(&mut self, slot: Slot, frequency: u8) {
        match self.kind {
            PolicyKind::Generational => self.set_own_count(slot, frequency),
            _ => self.sketch.raise(self.entries.hash(slot), frequency),
        }
    }

    fn nearest_place(&self, place: Place) -> Place {
        match (self.kind, place) {
            (PolicyKind::Generational, _) => place,
            (PolicyKind::Lru, _) | (_, Place::Protected) => Place::Probation,
            (_, Place::Passing) => Place::Young,
            _ => place,
        }
    }
}
