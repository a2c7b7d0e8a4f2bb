//! Bringing a shard into use, and into line with the devices that still work.
//!
//! The free map is private to the process and is rebuilt here from the slots, so it can never
//! disagree with them, and a start does not wait for it. Reads need no survey. A change to a shard
//! surveys that shard first; pages are given out only when every shard has been surveyed.

use super::shard::LockedShard;
use super::space::DeviceSet;

impl LockedShard<'_> {
    pub(super) fn verify(&mut self, interrupted: bool) {
        let working = self.store.space.working();
        match self.state.verified {
            Some(verified) if verified == working => return,
            Some(_) => self.drop_entries_outside(working),
            None => {
                self.repair(interrupted);
                self.claim_pages();
            }
        }
        self.state.verified = Some(working);
        // A share that has shrunk must make way now, not when its partition next has traffic.
        let budget = self.budget();
        self.evict_while(|locked| locked.total().weight > budget.weight);
    }

    fn repair(&mut self, interrupted: bool) {
        let writer = &mut self.slots().writer;
        let damaged = !interrupted && !writer.is_consistent();
        if interrupted || damaged {
            writer.relink();
        }
        writer.remove_orphans();
        if damaged {
            tracing::warn!("a shard of the index was damaged, and has been rebuilt from its slots");
        }
        let mut policy = self.state.memory.unbounded_policy();
        if !policy.verify() {
            policy.rebuild();
        }
    }

    /// Drops the entries whose record died with the last process, and those whose pages do not
    /// exist or are another's.
    fn claim_pages(&mut self) {
        for slot in 0..self.slots().writer.extent() {
            let Some(entry) = self.slots().record(slot) else { continue };
            if !self.store.space.claim(&self.shard.table.locations(entry)) {
                self.state.memory.unbounded_policy().remove(slot);
                self.slots().writer.remove(slot);
            }
        }
    }

    fn drop_entries_outside(&mut self, working: DeviceSet) {
        for slot in 0..self.slots().writer.extent() {
            let location = self.slots().record(slot).map(|entry| entry.location);
            if location
                .is_some_and(|location| !location.is_waiting() && !working.has(location.device()))
            {
                self.remove(slot);
            }
        }
    }
}
