//! The gate between the generations, for `generational` and `tinylfu`.
//!
//! The entry that leaves the window is a candidate. It enters freely while the old generation is
//! under its share. After that it must have been asked for more often than the entries whose space
//! it would take, so a tie writes nothing to the SSD.

use smallvec::SmallVec;

use super::queue::QueueKind;
use super::{Policy, PolicyEntries, PolicyEvent, SlotNumber};
use crate::config::PolicyKind;

/// What a scan's count is marked down by. A scan fills the sketch with keys seen once, whose
/// collisions would otherwise win now and then.
const DOUBT: u8 = 1;

impl<E: PolicyEntries> Policy<'_, E> {
    /// The young entry that is due at the gate, if any.
    #[inline]
    fn candidate(&self, spared: Option<SlotNumber>, capacity: u64) -> Option<SlotNumber> {
        let due = |queue_kind| {
            self.oldest(queue_kind)
                .filter(|&slot| Some(slot) != spared && self.entries.is_live(slot))
        };
        let passing = self.state.queue(QueueKind::Scan).size();
        if passing.entries > 0
            && (!self.is_scanning(capacity) || passing.weight > self.least_window(capacity))
            && let Some(slot) = due(QueueKind::Scan)
        {
            return Some(slot);
        }
        if self.state.young().weight > self.window(capacity) { due(QueueKind::Young) } else { None }
    }

    /// Tenures the candidates for which the old generation has room.
    #[inline]
    pub(super) fn admit_freely(
        &mut self,
        newcomer: SlotNumber,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) {
        for _ in 0..self.entries.slots() {
            let Some(candidate) = self.candidate(Some(newcomer), capacity) else { break };
            let old = self.state.old().weight.saturating_add(self.entries.weight(candidate));
            // When slots are the limit, the capacity wavers with the weights, and that is no room.
            let is_crowded = self.word(candidate).queue_kind() == QueueKind::Scan
                && self.state.total().entries >= u64::from(self.budget.entries);
            if is_crowded || old.saturating_add(self.window(capacity)) > capacity {
                break;
            }
            self.tenure(candidate, sink);
        }
    }

    /// Evicts a candidate, or what it beats, or with no candidate the weakest old entry. False if
    /// nothing but `spared` is left.
    #[inline]
    pub(super) fn evict_by_admission(
        &mut self,
        spared: Option<SlotNumber>,
        capacity: u64,
        sink: &mut impl FnMut(&mut E, PolicyEvent),
    ) -> bool {
        if self.kind == PolicyKind::Generational {
            self.bring_weaker_forward();
        }
        let Some(candidate) = self.candidate(spared, capacity) else {
            return self
                .oldest_of(&QueueKind::OLD_FIRST, spared)
                .map(|victim| self.evict_entry(victim, sink))
                .is_some();
        };
        let mut victims = SmallVec::new();
        if self.outweighs(candidate, spared, &mut victims) {
            for (rank, victim) in victims.into_iter().enumerate() {
                if rank == 0 || self.is_over_budget() {
                    self.evict_entry(victim, sink);
                }
            }
            if self.entries.is_live(candidate) {
                self.tenure(candidate, sink);
            }
        } else {
            self.evict_entry(candidate, sink);
            // Left in front, one strong entry would turn every candidate away.
            if let (PolicyKind::Generational, Some(defender)) =
                (self.kind, self.oldest(QueueKind::Probation))
            {
                self.move_to(defender, QueueKind::Probation);
            }
        }
        true
    }

    /// Of the two oldest entries on probation, the more frequent goes to the back.
    #[inline]
    fn bring_weaker_forward(&mut self) {
        let mut oldest = self.walk(QueueKind::Probation);
        let (Some(first), Some(second)) = (oldest.next(), oldest.next()) else { return };
        drop(oldest);
        let stronger = if self.frequency(second) < self.frequency(first) { first } else { second };
        self.move_to(stronger, QueueKind::Probation);
    }

    /// Whether the candidate is more frequent than the oldest entries of the same total weight
    /// together, which it gathers in `victims`. The last counts only for the part that is needed.
    #[inline]
    fn outweighs(
        &self,
        candidate: SlotNumber,
        spared: Option<SlotNumber>,
        victims: &mut SmallVec<[SlotNumber; 8]>,
    ) -> bool {
        let doubt = if self.word(candidate).queue_kind() == QueueKind::Scan { DOUBT } else { 0 };
        let strength = f32::from(self.frequency(candidate).saturating_sub(doubt));
        let (mut needed, mut defence) = (self.entries.weight(candidate), 0.0);
        for queue_kind in [QueueKind::Probation, QueueKind::Protected] {
            for victim in self.walk(queue_kind).filter(|&slot| Some(slot) != spared) {
                let (weight, frequency) =
                    (self.entries.weight(victim), f32::from(self.frequency(victim)));
                let is_partly_needed = needed < weight && !victims.is_empty();
                defence += if is_partly_needed {
                    frequency * needed as f32 / weight as f32
                } else {
                    frequency
                };
                victims.push(victim);
                needed = needed.saturating_sub(weight);
                if needed == 0 || defence >= strength {
                    return defence < strength;
                }
            }
        }
        !victims.is_empty()
    }
}
