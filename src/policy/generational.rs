//! A young LRU window, a frequency gate, and a segmented LRU behind it.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::classic::OLD_FIRST;
use super::ghosts::TURNOVER;
use super::queue::Place;
use super::{Cause, Entries, Event, Policy, Slot};
use crate::config::PolicyKind;

#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Tuning {
    /// The weight that the window has grown by.
    growth: u64,
}

impl<E: Entries> Policy<'_, E> {
    pub(super) fn generational_arrival(&mut self, slot: Slot) -> Place {
        let (hash, weight) = (self.entries.hash(slot), self.entries.weight(slot));
        self.count(hash);
        let growth = self.state.tuning.growth;
        self.state.tuning.growth = match self.ghosts.take(&self.state.ghost_clocks, hash) {
            Some(ghost) if ghost.age >= TURNOVER / 10 => growth,
            Some(ghost) if ghost.cause == Cause::Refused => {
                growth.saturating_add(weight).min(self.capacity() / 10 * 9)
            }
            Some(_) => growth.saturating_sub(weight),
            None => growth,
        };
        Place::Young
    }

    pub(super) fn generational_hit(&mut self, slot: Slot) {
        if self.word(slot).place() == Place::Young {
            return self.move_to(slot, Place::Young);
        }
        self.count(self.entries.hash(slot));
        self.move_to(slot, Place::Protected);
        let limit = self.capacity().saturating_sub(self.window()) / 5 * 4;
        for _ in 0..4 {
            match self.oldest(Place::Protected) {
                Some(oldest) if self.state.queue(Place::Protected).size().weight > limit => {
                    self.move_to(oldest, Place::Probation)
                }
                _ => break,
            }
        }
    }

    fn count(&mut self, hash: u64) {
        if self.sketch.add(hash) && self.is_time_to_age(16) {
            self.sketch.halve();
        }
    }

    fn window(&self) -> u64 {
        let growth =
            if self.kind == PolicyKind::Generational { self.state.tuning.growth } else { 0 };
        (self.capacity() / 100).min(self.budget.waiting_room).saturating_add(growth)
    }

    pub(super) fn drain_window(&mut self, newcomer: Slot, sink: &mut impl FnMut(&mut E, Event)) {
        let window = self.window();
        for _ in 0..self.entries.slots() {
            let oldest = self
                .oldest(Place::Young)
                .filter(|&slot| slot != newcomer && self.entries.is_live(slot));
            let Some(candidate) = oldest.filter(|_| self.state.young().weight > window) else {
                break;
            };
            if !self.is_over_budget() {
                self.tenure(candidate, sink);
                continue;
            }
            match self.oldest_of(OLD_FIRST, Some(newcomer)) {
                Some(victim) if self.frequency(candidate) > self.frequency(victim) => {
                    self.expel(victim, sink);
                    self.tenure(candidate, sink);
                }
                _ => self.expel(candidate, sink),
            }
        }
    }

    pub(super) fn gated_victim(&self, spared: Option<Slot>) -> Option<Slot> {
        self.oldest_of(OLD_FIRST, spared)
    }
}
