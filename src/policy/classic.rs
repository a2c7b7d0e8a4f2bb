//! The live policies that do not tune themselves.
//!
//! | Policy | Young | Old |
//! | --- | --- | --- |
//! | `lru` | None | An LRU |
//! | `clock` | A FIFO | A FIFO of the entries that were referenced in the first |
//! | `2q` | A FIFO, whose leavers become ghosts | An LRU of the ghosts that came back |
//! | `tinylfu` | A FIFO | An LRU behind a doorkeeper and the sketch |

use super::queue::QueueKind;
use super::share::Share;
use super::{Policy, PolicyEntries, PolicyEvent, SlotNumber};
use crate::config::PolicyKind;

/// Johnson and Shasha advise a quarter of the cache for 2Q's FIFO, and ghosts for half of it.
/// `clock` keeps the same quarter for its first FIFO.
const FIFO_PARTS: u64 = 4;
const GHOST_AGE: Share = Share::percent(50);

/// The sample of Einziger, Friedman and Manes: accesses for each resident between halvings.
const SAMPLE: u64 = 10;

const REFERENCED: u32 = 1;

impl<E: PolicyEntries> Policy<'_, E> {
    pub(super) fn classic_arrival(&mut self, slot: SlotNumber) -> QueueKind {
        let hash = self.entries.hash(slot);
        let queue_kind = match self.kind {
            PolicyKind::Lru => QueueKind::Probation,
            PolicyKind::TwoQueue => match self.ghosts.take(self.state.refusals, hash) {
                Some(age) if age < GHOST_AGE => QueueKind::Probation,
                _ => QueueKind::Young,
            },
            PolicyKind::TinyLfu => {
                self.state.window.note_newcomer(self.entries.weight(slot));
                self.count_with_doorkeeper(hash);
                QueueKind::Young
            }
            PolicyKind::Clock | PolicyKind::Generational => QueueKind::Young,
        };
        self.enter(slot, queue_kind);
        queue_kind
    }

    #[inline]
    pub(super) fn classic_hit(&mut self, slot: SlotNumber) {
        if self.kind == PolicyKind::Clock {
            return self.set_mark(slot, REFERENCED);
        }
        if self.kind == PolicyKind::TinyLfu {
            self.count_with_doorkeeper(self.entries.hash(slot));
        }
        if self.word(slot).queue_kind() != QueueKind::Young {
            self.move_to(slot, QueueKind::Probation);
        }
    }

    pub(super) fn classic_victim(
        &mut self,
        spared: Option<SlotNumber>,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) -> Option<SlotNumber> {
        // Each round clears one reference, so this many always reach a victim.
        for _ in 0..=self.entries.slots() {
            let order = if self.state.young().weight > capacity / FIFO_PARTS {
                &QueueKind::YOUNG_FIRST
            } else {
                &QueueKind::OLD_FIRST
            };
            let slot = self.oldest_of(order, spared)?;
            let word = self.word(slot);
            if self.kind != PolicyKind::Clock || word.mark() != REFERENCED {
                return Some(slot);
            }
            self.set_mark(slot, 0);
            match word.queue_kind() {
                QueueKind::Young if self.entries.is_live(slot) => self.tenure(slot, sink),
                _ => self.move_to(slot, QueueKind::Probation),
            }
        }
        None
    }

    /// The doorkeeper takes a key's first access, so keys seen once never reach the sketch.
    fn count_with_doorkeeper(&mut self, hash: u64) {
        if self.ghosts.doorkeeper_contains(hash) {
            self.sketch.raise(hash, self.sketch.count(hash) + 1);
        } else {
            self.ghosts.doorkeeper_add(hash);
        }
        if self.is_time_to_age(SAMPLE) {
            self.sketch.halve();
            self.ghosts.clear();
            self.state.window.halve_records();
        }
    }

    /// Counts an access towards the next halving, which comes after `sample` for each resident.
    #[inline]
    pub(super) fn is_time_to_age(&mut self, sample: u64) -> bool {
        // Halving reads every word, so a shard that is nearly empty must not do it often.
        let residents = self.state.total().entries.max(u64::from(self.entries.slots()) / 64);
        let counted = self.state.counted.saturating_add(1);
        let is_time = counted >= residents.saturating_mul(sample);
        self.state.counted = if is_time { 0 } else { counted };
        is_time
    }

    /// How often the entry was asked for lately.
    #[inline]
    pub(super) fn frequency(&self, slot: SlotNumber) -> u8 {
        match self.kind {
            PolicyKind::Generational => self.own_count(slot),
            // The doorkeeper's bit is left out: every candidate has just set its own.
            _ => self.sketch.count(self.entries.hash(slot)),
        }
    }
}
