//! Checking and rebuilding a shard's policy, and carrying an entry's standing through a checkpoint.

use super::queue::QueueKind;
use super::sketch::HIGHEST_COUNT;
use super::{Occupancy, Policy, PolicyEntries, PolicyState, SlotNumber};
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

impl<E: PolicyEntries> Policy<'_, E> {
    /// Whether the memory is this kind's, and its queues hold exactly the live slots.
    pub fn verify(&self) -> bool {
        let live = (0..self.entries.slots()).filter(|&slot| self.entries.is_live(slot)).count();
        self.state.kind == code(self.kind)
            && self.state.total().entries == live as u64
            && QueueKind::YOUNG_FIRST.into_iter().all(|queue_kind| self.is_ring(queue_kind))
    }

    fn is_ring(&self, queue_kind: QueueKind) -> bool {
        let (oldest, mut size, mut next) = (self.oldest(queue_kind), Occupancy::default(), None);
        for slot in self.walk(queue_kind) {
            let word = self.word(slot);
            let is_linked = self.word(word.newer()).older() == slot && next != oldest;
            if !(is_linked && self.entries.is_live(slot) && word.queue_kind() == queue_kind) {
                return false;
            }
            size = size.plus(Occupancy { entries: 1, weight: self.entries.weight(slot) });
            next = Some(word.newer());
        }
        next == oldest && size == self.state.queue(queue_kind).size()
    }

    /// Makes the memory sound for this kind, with every live slot in a queue and none evicted. Each
    /// entry keeps its generation, and under the same kind its frequency; the order within a queue
    /// is lost.
    pub fn rebuild(&mut self) {
        let is_same_kind = self.state.kind == code(self.kind);
        if !is_same_kind {
            *self.state = PolicyState { kind: code(self.kind), ..PolicyState::default() };
            self.ghosts.clear();
        }
        self.state.queues = Default::default();
        for slot in 0..self.entries.slots() {
            if self.entries.is_live(slot) {
                let word = self.word(slot);
                self.enter(slot, self.nearest_queue(word.queue_kind()));
                if is_same_kind {
                    self.set_mark(slot, word.mark());
                } else {
                    self.set_frequency(slot, 1);
                }
            }
        }
    }

    /// The entry's queue (bits 4 and 5) and frequency (bits 0 to 3).
    pub fn standing(&self, slot: SlotNumber) -> u8 {
        (self.word(slot).queue_kind() as u8) << 4 | self.frequency(slot).min(HIGHEST_COUNT)
    }

    /// Takes in a live slot with the standing that it had, under any kind. It evicts nothing: the
    /// next insert meets the budget.
    pub fn restore(&mut self, slot: SlotNumber, standing: u8) {
        self.enter(slot, self.nearest_queue(QueueKind::from_bits(u64::from(standing >> 4))));
        self.set_frequency(slot, standing & HIGHEST_COUNT);
    }

    /// What a checkpoint keeps of an entry. The low byte is all that format version 1 kept.
    pub fn export(&self, slot: SlotNumber) -> u16 {
        self.standing(slot).into()
    }

    /// Takes in a live slot with what [`Policy::export`] gave, under any kind. It evicts nothing.
    pub fn import(&mut self, slot: SlotNumber, exported: u16) {
        self.restore(slot, exported as u8);
    }

    pub(super) fn set_frequency(&mut self, slot: SlotNumber, frequency: u8) {
        match self.kind {
            PolicyKind::Generational => self.set_own_count(slot, frequency),
            _ => self.sketch.raise(self.entries.hash(slot), frequency),
        }
    }

    fn nearest_queue(&self, queue_kind: QueueKind) -> QueueKind {
        match (self.kind, queue_kind) {
            (PolicyKind::Generational, _) => queue_kind,
            (PolicyKind::Lru, _) | (_, QueueKind::Protected) => QueueKind::Probation,
            (_, QueueKind::Scan) => QueueKind::Young,
            _ => queue_kind,
        }
    }
}
