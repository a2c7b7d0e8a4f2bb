//! Bringing a shard into use, and into line with the devices that work.
//!
//! The free map is private to the process and is rebuilt here from the slots, so it can never
//! disagree with them, and a start does not wait for it. Reads need no verification. A change to a
//! shard verifies that shard first; pages are given out only when every shard has been verified.

use super::shard::{LockedShard, ShardState};
use super::space::DeviceSet;
use crate::disk::DeviceNumber;
use crate::policy::Occupancy;

impl LockedShard<'_> {
    pub(super) fn verify(&mut self, interrupted: bool) {
        let working = self.shard.context.space.working();
        let before = self.state.tracking.devices.replace(working);
        if before == Some(working) {
            return;
        }
        if before.is_none() {
            self.repair(interrupted);
            self.claim_pages();
        }
        self.count_offline(working);
        // A share that has shrunk must make way now, not when its partition next has traffic.
        self.evict_while(|locked| locked.total().weight > locked.budget().weight);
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
    /// exist or are another's. The rest are what the checkpoints ought to list.
    fn claim_pages(&mut self) {
        let (context, mut digests) = (&self.shard.context, [0_u64; 1 << DeviceNumber::BITS]);
        for slot in 0..self.slots().writer.extent() {
            let Some(entry) = self.slots().record(slot) else { continue };
            if context.space.claim(&self.shard.table.locations(entry)) {
                let digest = &mut digests[entry.location.device().index()];
                *digest = digest.wrapping_add(entry.identity());
            } else {
                self.state.memory.unbounded_policy().remove(slot);
                self.slots().writer.remove(slot);
            }
        }
        for (sum, digest) in context.digests.lock().iter_mut().zip(digests) {
            *sum = sum.wrapping_add(digest);
        }
    }

    fn count_offline(&mut self, working: DeviceSet) {
        let mut offline = Occupancy::default();
        if working.count() as usize != self.shard.context.space.array.devices().len() {
            let ShardState { memory, tracking, .. } = &*self.state;
            let entries =
                (0..memory.slots.writer.extent()).filter_map(|slot| memory.slots.record(slot));
            for entry in entries.filter(|entry| tracking.is_offline(entry.location)) {
                offline.entries += 1;
                offline.weight += self.shard.table.pages(entry);
            }
        }
        self.state.tracking.offline = offline;
    }
}
