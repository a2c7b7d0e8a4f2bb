//! The live policies that do not tune themselves, and take no account of an object's size.
//!
//! | Policy | Young | Old |
//! | --- | --- | --- |
//! | `lru` | None | An LRU |
//! | `clock` | A FIFO | A FIFO of the entries that were referenced in the first |
//! | `2q` | A FIFO, whose evicted entries become ghosts | An LRU of the ghosts that came back |
//! | `tinylfu` | A FIFO | An LRU behind a doorkeeper and the sketch |

use super::entries::{PolicyEntries, PolicyEvent, SlotNumber};
use super::share::Share;
use super::state::RingHead;
use super::view::Policy;
use super::word::QueueKind;
use crate::config::PolicyKind;

/// Johnson and Shasha advise a quarter of the cache for 2Q's FIFO, and ghosts for half of it.
/// `clock` keeps the same quarter for its first FIFO.
const FIFO_PARTS: u64 = 4;
const GHOST_AGE: Share = Share::percent(50);

/// The sample of Einziger, Friedman and Manes: accesses for each resident between halvings.
const SAMPLE: u64 = 10;

/// The metadata of an entry of `clock` that has been hit.
const REFERENCED: u32 = 1;

impl<E: PolicyEntries> Policy<'_, E> {
    pub(super) fn classic_add(&mut self, slot: SlotNumber) {
        let hash = self.entries.hash(slot);
        let queue = match self.kind {
            PolicyKind::Lru => QueueKind::Old,
            PolicyKind::TwoQueue => match self.ghosts.take(self.state.refusals, hash) {
                Some(age) if age < GHOST_AGE => QueueKind::Old,
                _ => QueueKind::Young,
            },
            PolicyKind::TinyLfu => {
                self.state.window.note_newcomer(self.entries.weight(slot));
                self.count_with_doorkeeper(hash);
                QueueKind::Young
            }
            PolicyKind::Clock | PolicyKind::Generational => QueueKind::Young,
        };
        self.enter(slot, queue, 0);
    }

    #[inline]
    pub(super) fn classic_hit(&mut self, slot: SlotNumber) {
        if self.kind == PolicyKind::Clock {
            return self.set_metadata(slot, REFERENCED);
        }
        if self.kind == PolicyKind::TinyLfu {
            self.count_with_doorkeeper(self.entries.hash(slot));
        }
        if self.word(slot).queue() != QueueKind::Young {
            self.move_to(slot, QueueKind::Old);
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
                [QueueKind::Young, QueueKind::Old]
            } else {
                [QueueKind::Old, QueueKind::Young]
            };
            let slot = order.into_iter().find_map(|queue| self.first_of(queue, spared))?;
            let word = self.word(slot);
            if self.kind != PolicyKind::Clock || word.metadata() != REFERENCED {
                return Some(slot);
            }
            self.set_metadata(slot, 0);
            match word.queue() {
                QueueKind::Young if self.entries.is_live(slot) => self.tenure(slot, sink),
                _ => self.move_to(slot, QueueKind::Old),
            }
        }
        None
    }

    /// Whether the candidate is more frequent than the oldest entries of the same total weight
    /// together, starting at `victim`. The last counts only for the part of it that is needed.
    pub(super) fn is_more_frequent(&self, candidate: SlotNumber, victim: SlotNumber) -> bool {
        let frequency = |slot| f32::from(self.frequency(slot));
        let (own, mut needed) = (frequency(candidate), self.entries.weight(candidate));
        let mut displaced = 0.0;
        for slot in self.walk(RingHead::at(victim)) {
            let weight = self.entries.weight(slot);
            let is_partly_needed = needed < weight && slot != victim;
            let part = if is_partly_needed { needed as f32 / weight as f32 } else { 1.0 };
            displaced += frequency(slot) * part;
            needed = needed.saturating_sub(weight);
            if needed == 0 || displaced >= own {
                break;
            }
        }
        displaced < own
    }

    /// The doorkeeper takes a key's first access, so keys seen once never reach the sketch.
    fn count_with_doorkeeper(&mut self, hash: u64) {
        if self.ghosts.doorkeeper_contains(hash) {
            self.sketch.raise(hash, self.sketch.count(hash) + 1);
        } else {
            self.ghosts.doorkeeper_add(hash);
        }
        self.state.counted = self.state.counted.saturating_add(1);
        if self.state.counted >= self.residents().saturating_mul(SAMPLE) {
            self.state.counted = 0;
            self.sketch.halve();
            self.ghosts.clear();
            self.state.window.halve_records();
        }
    }
}
