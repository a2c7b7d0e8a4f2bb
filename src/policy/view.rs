//! [`Policy`]: the operations on a shard, and what all kinds of policy share.

use super::entries::{Budget, EvictionCause, PolicyEntries, PolicyEvent, SlotNumber};
use super::ghosts::Ghosts;
use super::share::Share;
use super::sketch::{self, Sketch};
use super::state::PolicyState;
use super::word::{QueueKind, Word};
use super::worth::ObjectPart;
use crate::config::{Optimize, PolicyKind, PolicySettings};

/// Whether the entry is still in the young generation.
pub fn is_young(entries: &impl PolicyEntries, slot: SlotNumber) -> bool {
    Word(entries.word(slot)).queue().is_young()
}

pub struct Policy<'a, E> {
    pub(super) kind: PolicyKind,
    pub(super) optimize: Optimize,
    pub(super) budget: Budget,
    pub(super) state: &'a mut PolicyState,
    pub(super) sketch: Sketch<'a>,
    pub(super) ghosts: Ghosts<'a>,
    pub(super) entries: &'a mut E,
}

impl<'a, E: PolicyEntries> Policy<'a, E> {
    /// Cheap: make one each time the shard is locked. New memory needs [`Policy::initialize`] first,
    /// and memory that may be damaged or served another kind of policy needs [`Policy::rebuild`].
    #[inline]
    pub fn new(
        PolicySettings { kind, optimize }: PolicySettings,
        budget: Budget,
        state: &'a mut PolicyState,
        words: &'a mut [u64],
        entries: &'a mut E,
    ) -> Self {
        let (ghosts, sketch) = words.split_at_mut(words.len() * 3 / 11);
        let (ghosts, sketch) = (Ghosts::new(ghosts), Sketch::new(sketch));
        Policy { kind, optimize, budget, state, sketch, ghosts, entries }
    }

    /// Takes in a live slot, counts one access, and evicts until the budget holds. The new entry
    /// itself is evicted only if it alone is over the budget.
    pub fn add(
        &mut self,
        slot: SlotNumber,
        part: ObjectPart,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        let capacity = self.capacity();
        match self.kind {
            PolicyKind::Generational => self.generational_add(slot, part, capacity),
            _ => self.classic_add(slot),
        }
        if !is_young(self.entries, slot) {
            sink(self.entries, PolicyEvent::Tenured(slot));
        }
        self.enforce_budget(slot, capacity, sink);
    }

    /// Counts one access to an entry that is in the queues.
    #[inline]
    pub fn hit(&mut self, slot: SlotNumber) {
        match self.kind {
            PolicyKind::Generational => self.generational_hit(slot),
            _ => self.classic_hit(slot),
        }
    }

    /// The slot has new content, and perhaps a new weight. It keeps its generation and its count,
    /// and counts one access.
    pub fn update(
        &mut self,
        slot: SlotNumber,
        former_weight: u64,
        part: ObjectPart,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        self.reweigh(slot, former_weight);
        if self.kind == PolicyKind::Generational {
            self.revalue(slot, part);
        }
        self.hit(slot);
        self.enforce_budget(slot, self.capacity(), sink);
    }

    /// Puts an entry in the old generation, past the admission filter and far from eviction. It
    /// evicts nothing.
    pub fn promote(&mut self, slot: SlotNumber, sink: &mut impl FnMut(&mut E, PolicyEvent)) {
        match self.kind {
            PolicyKind::Generational => self.rank_near_top(slot),
            _ => self.set_frequency(slot, sketch::HIGHEST_COUNT),
        }
        if is_young(self.entries, slot) {
            self.tenure(slot, sink);
        }
    }

    /// Takes an entry out of the queues. Call it while the slot still has its weight.
    pub fn remove(&mut self, slot: SlotNumber) {
        if self.kind == PolicyKind::Generational {
            self.save_count(slot);
        }
        self.unlink(slot);
    }

    /// Another version of the entry is about to be added under the same hash. That one inherits
    /// its popularity, and this one is left with none.
    pub fn supersede(&mut self, slot: SlotNumber) {
        if self.kind == PolicyKind::Generational {
            self.save_count(slot);
            self.set_frequency(slot, 0);
        } else {
            self.set_metadata(slot, 0);
        }
    }

    /// Evicts the entry that is worth least, whatever the budget. False when there is none.
    pub fn evict(&mut self, sink: &mut impl FnMut(&mut E, PolicyEvent)) -> bool {
        self.evict_sparing(None, self.capacity(), sink)
    }

    #[inline]
    fn enforce_budget(
        &mut self,
        newcomer: SlotNumber,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        if self.entries.weight(newcomer) > self.budget.weight {
            self.evict_entry(newcomer, sink);
        }
        // Bounded, because damaged totals could stay over the budget for ever.
        for _ in 0..self.entries.slots() {
            if self.has_admission_filter() {
                self.admit_into_free_space(newcomer, capacity, sink);
            }
            let has_evicted = self.is_over_budget()
                && (self.evict_sparing(Some(newcomer), capacity, sink)
                    || self.evict_sparing(None, capacity, sink));
            if !has_evicted || !self.is_over_budget() {
                break;
            }
        }
    }

    #[inline]
    fn evict_sparing(
        &mut self,
        spared: Option<SlotNumber>,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) -> bool {
        if self.has_admission_filter() {
            return self.evict_by_admission(spared, capacity, sink);
        }
        let victim = self.classic_victim(spared, capacity, sink);
        victim.map(|slot| self.evict_entry(slot, sink)).is_some()
    }

    fn has_admission_filter(&self) -> bool {
        matches!(self.kind, PolicyKind::Generational | PolicyKind::TinyLfu)
    }

    #[inline]
    fn is_over_budget(&self) -> bool {
        let total = self.state.total();
        total.weight > self.budget.weight || total.entries > u64::from(self.budget.entries)
    }

    /// The weight that the shard holds when full. It is under the budget if slots run out first.
    #[inline]
    pub(super) fn capacity(&self) -> u64 {
        let total = self.state.total();
        let slots = u128::from(self.budget.entries);
        if u128::from(total.weight) * slots
            >= u128::from(self.budget.weight) * u128::from(total.entries)
        {
            return self.budget.weight;
        }
        (total.weight as f64 / total.entries as f64 * slots as f64) as u64
    }

    /// The entries that the pace of aging is reckoned by. Halving reads the whole sketch, so a
    /// shard that is nearly empty counts as a little fuller.
    #[inline]
    pub(super) fn residents(&self) -> u64 {
        self.state.total().entries.max(u64::from(self.entries.slots()) / 64).max(1)
    }

    pub(super) fn old_queue(&self) -> QueueKind {
        if self.kind == PolicyKind::Generational { QueueKind::Ranked } else { QueueKind::Old }
    }

    pub(super) fn tenure(&mut self, slot: SlotNumber, sink: &mut impl FnMut(&mut E, PolicyEvent)) {
        self.move_to(slot, self.old_queue());
        sink(self.entries, PolicyEvent::Tenured(slot));
    }

    pub(super) fn evict_entry(
        &mut self,
        slot: SlotNumber,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        let is_young = is_young(self.entries, slot);
        self.remove(slot);
        if !self.entries.is_live(slot) {
            return;
        }
        if is_young && matches!(self.kind, PolicyKind::Generational | PolicyKind::TwoQueue) {
            self.state.refusals.advance(Share::ratio(self.entries.weight(slot), self.capacity()));
            self.ghosts.add(self.state.refusals, self.entries.hash(slot));
        }
        let cause = if is_young { EvictionCause::Refused } else { EvictionCause::Displaced };
        sink(self.entries, PolicyEvent::Evicted(slot, cause));
    }
}
