//! Bringing a shard into use, and into line with the devices that still work.
//!
//! The free map is private to the process and is rebuilt here from the slots, so it can never
//! disagree with them, and a start does not wait for it. Reads need no survey. A change to a shard
//! surveys that shard first; pages are given out only when every shard has been surveyed.

use super::shard::Locked;
use super::space::DeviceSet;

impl Locked<'_> {
    pub(super) fn survey(&mut self, interrupted: bool) {
        let working = self.store.space.working();
        match self.guarded.surveyed {
            Some(surveyed) if surveyed == working => return,
            Some(_) => self.drop_entries_outside(working),
            None => {
                self.mend(interrupted);
                self.claim_pages();
            }
        }
        self.guarded.surveyed = Some(working);
        // A share that has shrunk must make way now, not when its partition next has traffic.
        let budget = self.budget();
        self.evict_while(|locked| locked.total().weight > budget.weight);
    }

    fn mend(&mut self, interrupted: bool) {
        let editor = &mut self.slots().editor;
        let damaged = !interrupted && !editor.is_sound();
        if interrupted || damaged {
            editor.relink();
        }
        editor.remove_orphans();
        if damaged {
            tracing::warn!("a shard of the index was damaged, and has been rebuilt from its slots");
        }
        let mut policy = self.guarded.memory.unbounded_policy();
        if !policy.verify() {
            policy.rebuild();
        }
    }

    /// Drops the entries whose record died with the last process, and those whose pages do not
    /// exist or are another's.
    fn claim_pages(&mut self) {
        for slot in 0..self.slots().editor.extent() {
            let Some(entry) = self.slots().record(slot) else { continue };
            if !self.store.space.claim(&self.shard.table.places(entry)) {
                self.guarded.memory.unbounded_policy().remove(slot);
                self.slots().editor.remove(slot);
            }
        }
    }

    fn drop_entries_outside(&mut self, working: DeviceSet) {
        for slot in 0..self.slots().editor.extent() {
            let place = self.slots().record(slot).map(|entry| entry.place);
            if place.is_some_and(|place| !place.is_waiting() && !working.has(place.device())) {
                self.remove(slot);
            }
        }
    }
}
