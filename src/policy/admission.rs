//! The admission filter between the generations, for `generational` and `tinylfu`.
//!
//! The entry that leaves the window is a candidate. It is admitted freely while the old generation
//! is under its share. After that it must beat the entry that it would displace, so a tie writes
//! nothing to the SSD.

use super::entries::{PolicyEntries, PolicyEvent, SlotNumber};
use super::view::Policy;
use super::word::QueueKind;
use crate::config::PolicyKind;

impl<E: PolicyEntries> Policy<'_, E> {
    /// The young entry whose time in the window is over, if any.
    #[inline]
    fn candidate(&self, spared: Option<SlotNumber>, capacity: u64) -> Option<SlotNumber> {
        let oldest = |queue| {
            let oldest = self.first_of(queue, None);
            oldest.filter(|&slot| Some(slot) != spared && self.entries.is_live(slot))
        };
        let scan = self.state.size_of(QueueKind::Scan);
        if scan.entries > 0
            && (!self.state.window.is_scanning(capacity, self.budget)
                || scan.weight > self.state.window.least_size(capacity, self.budget))
            && let Some(slot) = oldest(QueueKind::Scan)
        {
            return Some(slot);
        }
        let is_window_full =
            self.state.young().weight > self.state.window.size(capacity, self.budget);
        if is_window_full { oldest(QueueKind::Young) } else { None }
    }

    /// Tenures the candidates for which the old generation has room.
    #[inline]
    pub(super) fn admit_into_free_space(
        &mut self,
        newcomer: SlotNumber,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        for _ in 0..self.entries.slots() {
            let Some(candidate) = self.candidate(Some(newcomer), capacity) else { break };
            let old = self.state.old().weight.saturating_add(self.entries.weight(candidate));
            // When slots are the limit, the capacity varies with the weights. That is not free space.
            let is_out_of_slots = self.word(candidate).queue() == QueueKind::Scan
                && self.state.total().entries >= u64::from(self.budget.entries);
            if is_out_of_slots
                || old.saturating_add(self.state.window.size(capacity, self.budget)) > capacity
            {
                break;
            }
            self.tenure(candidate, sink);
        }
    }

    /// Evicts the candidate or the old entry that it beats; with no candidate, the next entry in
    /// line. False if nothing but `spared` is left.
    #[inline]
    pub(super) fn evict_by_admission(
        &mut self,
        spared: Option<SlotNumber>,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) -> bool {
        let victim = self.first_of(self.old_queue(), spared);
        let (evicted, admitted) = match (self.candidate(spared, capacity), victim) {
            (Some(candidate), Some(victim)) if self.beats(candidate, victim) => {
                if self.kind == PolicyKind::Generational {
                    self.note_displacement(candidate, victim, capacity);
                }
                (Some(victim), Some(candidate))
            }
            (candidate, victim) => {
                let young = |queue| self.first_of(queue, spared);
                let last_resort = || young(QueueKind::Scan).or_else(|| young(QueueKind::Young));
                (candidate.or(victim).or_else(last_resort), None)
            }
        };
        let Some(evicted) = evicted else { return false };
        self.evict_entry(evicted, sink);
        if let Some(candidate) = admitted.filter(|&slot| self.entries.is_live(slot)) {
            self.tenure(candidate, sink);
        }
        true
    }

    #[inline]
    fn beats(&self, candidate: SlotNumber, victim: SlotNumber) -> bool {
        match self.kind {
            PolicyKind::Generational => self.outranks(candidate, victim),
            _ => self.is_more_frequent(candidate, victim),
        }
    }
}
