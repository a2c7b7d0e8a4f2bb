//! One shard of a partition: its table, its policy and its waiting records.
//!
//! The lock covers every change. Look-ups go to the table without it, and a waiting record is
//! behind a second lock that is held only to clone it, so no hit waits for the policy.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::context::{RemovedHeadSource, ScanId, StoreContext};
use super::handle::{self, EntryHandle};
use super::slots::{ShardData, ShardSlots};
use super::space;
use super::tracking::ShardTracking;
use super::waiting::WaitingRecords;
use crate::buffer::PAGE_SIZE;
use crate::disk::Record;
use crate::index::{DiskLocation, IndexEntry, Insertion, SlotTable};
use crate::policy::{
    Budget, EvictionCause, Occupancy, Policy, PolicyEntries, PolicyEvent, SlotNumber,
};

pub struct StoreShard {
    pub table: Arc<SlotTable>,
    pub number: usize,
    pub partition: usize,
    pub context: Arc<StoreContext>,
    pub waiting: CachePadded<Mutex<WaitingRecords>>,
    state: CachePadded<Mutex<ShardState>>,
}

pub struct ShardState {
    pub memory: ShardData,
    pub tracking: ShardTracking,
    /// A successor may own the memory now.
    is_released: bool,
}

/// The young generation, the old one, and all that is not on a failed device.
#[derive(Default)]
pub struct ShardUsage {
    pub young: Occupancy,
    pub old: Occupancy,
    pub total: Occupancy,
}

impl StoreShard {
    pub fn new(
        number: usize,
        memory: ShardData,
        partition: usize,
        waiting: WaitingRecords,
        context: Arc<StoreContext>,
    ) -> Self {
        let table = memory.slots.writer.table().clone();
        let tracking = ShardTracking::new(table.slots());
        let (waiting, state) = (
            Mutex::new(waiting).into(),
            Mutex::new(ShardState { memory, tracking, is_released: false }).into(),
        );
        Self { table, number, partition, context, waiting, state }
    }

    /// Verifies the shard first if that is due. None once the store has been released.
    pub fn lock(&self) -> Option<LockedShard<'_>> {
        let state = self.state.lock();
        let interrupted = state.tracking.devices.is_none() && state.memory.slots.writer.is_dirty();
        let mut locked = LockedShard::new(self, state)?;
        locked.verify(interrupted);
        Some(locked)
    }

    /// Never waits, not for the first verification either.
    pub fn try_lock(&self) -> Option<LockedShard<'_>> {
        LockedShard::new(
            self,
            self.state.try_lock().filter(|state| state.tracking.devices.is_some())?,
        )
    }

    /// Whether a process died while changing it. Meaningful only before the first verification.
    pub fn was_interrupted(&self) -> bool {
        self.state.lock().memory.slots.writer.is_dirty()
    }

    pub fn usage(&self) -> ShardUsage {
        let state = self.state.lock();
        if state.is_released {
            return ShardUsage::default();
        }
        let (policy, offline) = (state.memory.state(), state.tracking.offline);
        let total = Occupancy {
            entries: policy.total().entries.saturating_sub(offline.entries),
            weight: policy.total().weight.saturating_sub(offline.weight),
        };
        ShardUsage { young: policy.young(), old: policy.old(), total }
    }

    pub fn release(&self) {
        self.state.lock().is_released = true;
    }

    /// Gives up the slots and the pages, or the RAM, of a record that has left the policy's queues.
    fn discard(&self, slots: &mut ShardSlots, tracking: &mut ShardTracking, slot: SlotNumber) {
        let Some(entry) = slots.record(slot) else { return };
        let locations = self.table.locations(entry);
        slots.writer.remove(slot);
        let record =
            entry.location.is_waiting().then(|| self.waiting.lock().remove(slot)).flatten();
        self.note_removed(tracking, slot, entry, &locations);
        self.dispose(&locations, record);
    }

    /// Accounts for an entry that its slot no longer holds.
    pub fn note_removed(
        &self,
        tracking: &mut ShardTracking,
        slot: SlotNumber,
        entry: IndexEntry,
        locations: &[DiskLocation],
    ) {
        if entry.location.is_waiting() {
            return;
        }
        tracking.changes.note_removed(slot, entry);
        self.context.set_changed(true);
        if tracking.is_offline(entry.location) {
            let Occupancy { entries, weight } = tracking.offline;
            tracking.offline = Occupancy {
                entries: entries.saturating_sub(1),
                weight: weight.saturating_sub(space::pages(locations)),
            };
        }
    }

    /// Frees a removed record's pages, or leaves that to the sweeper if the record has dependents.
    pub fn dispose(&self, locations: &[DiskLocation], record: Option<Record>) {
        let source = match record {
            _ if !handle::has_dependents(locations[0]) => None,
            Some(record) => Some(RemovedHeadSource::Ram(record.without_body())),
            None => Some(RemovedHeadSource::Disk(locations[0])),
        };
        if !source.is_some_and(|source| self.context.keep_removed_head(self.partition, source)) {
            self.context.space.free(locations);
        }
    }
}

/// The right to change a shard, which stays dirty in the mapping for as long as this lives.
pub struct LockedShard<'a> {
    pub shard: &'a StoreShard,
    pub state: MutexGuard<'a, ShardState>,
}

impl Drop for LockedShard<'_> {
    fn drop(&mut self) {
        self.slots().writer.set_dirty(false);
    }
}

impl<'a> LockedShard<'a> {
    fn new(shard: &'a StoreShard, mut state: MutexGuard<'a, ShardState>) -> Option<Self> {
        if state.is_released {
            return None;
        }
        state.memory.slots.writer.set_dirty(true);
        Some(Self { shard, state })
    }

    pub fn hit(&mut self, hits: &[Insertion]) {
        let (table, budget) = (&self.shard.table, self.budget());
        let mut policy = self.state.memory.policy(budget);
        for hit in hits.iter().filter(|&&hit| table.location(hit).is_some()) {
            policy.hit(hit.slot);
        }
    }

    /// Admits an entry to the old generation without a contest.
    pub fn promote(&mut self, insertion: Insertion) {
        if self.shard.table.location(insertion).is_some() {
            self.decide(self.budget(), |policy, mut sink| {
                policy.promote(insertion.slot, &mut sink)
            });
        }
    }

    pub fn remove(&mut self, slot: SlotNumber) {
        if self.slots().is_live(slot) {
            let ShardState { memory, tracking, .. } = &mut *self.state;
            memory.unbounded_policy().remove(slot);
            self.shard.discard(&mut memory.slots, tracking, slot);
        }
    }

    /// Drops an entry that is still at `location`.
    pub fn remove_from(&mut self, insertion: Insertion, location: DiskLocation) {
        if self.shard.table.location(insertion) == Some(location) {
            self.remove(insertion.slot);
        }
    }

    /// Sets an entry's superseded bit, which checkpoints save too.
    pub fn supersede(&mut self, slot: SlotNumber) {
        let Some(entry) =
            self.slots().record(slot).filter(|entry| !entry.fingerprint.is_superseded())
        else {
            return;
        };
        self.slots().writer.supersede(slot);
        if !entry.location.is_waiting() {
            self.state.tracking.changes.note_removed(slot, entry);
            self.note_written(slot);
        }
    }

    pub fn note_written(&mut self, slot: SlotNumber) {
        self.state.tracking.changes.note_added(slot);
        self.shard.context.set_changed(true);
    }

    /// Spares a slot the visit of the pass in progress, if there is one.
    pub fn mark(&mut self, slot: SlotNumber) {
        if let Some(scan) = self.shard.context.scan() {
            self.mark_in(scan, slot);
        }
    }

    pub fn mark_in(&mut self, scan: ScanId, slot: SlotNumber) {
        self.marks(scan)[slot as usize / 64] |= 1 << (slot % 64);
    }

    pub fn is_marked(&mut self, scan: ScanId, slot: SlotNumber) -> bool {
        self.marks(scan)[slot as usize / 64] >> (slot % 64) & 1 == 1
    }

    /// Evicts at least `pages`, whatever the budget. False if there was nothing to evict.
    pub fn evict(&mut self, pages: u64) -> bool {
        let before = self.total().weight;
        self.evict_while(|locked| locked.total().weight.saturating_add(pages) > before);
        self.total().weight < before
    }

    pub fn take_due(&mut self) -> impl Iterator<Item = EntryHandle> {
        let number = self.shard.number;
        self.state.tracking.due.drain(..).map(move |insertion| EntryHandle::new(number, insertion))
    }

    pub fn evict_while(&mut self, is_crowded: impl Fn(&Self) -> bool) {
        while is_crowded(self)
            && self.decide(self.budget(), |policy, mut sink| policy.evict(&mut sink))
        {}
    }

    pub fn slots(&mut self) -> &mut ShardSlots {
        &mut self.state.memory.slots
    }

    pub fn total(&self) -> Occupancy {
        self.state.memory.state().total()
    }

    pub fn budget(&self) -> Budget {
        let context = &*self.shard.context;
        let partition = &context.partitions[self.shard.partition];
        let shards = partition.shards.len() as u64;
        let pages = space::fillable(partition.pages(&context.space) / shards, self.total());
        // One slot is kept free, because a newcomer takes its slot before its victim gives one up.
        let free = self.state.memory.slots.writer.free_slots();
        Budget::new(
            pages + self.state.tracking.offline.weight,
            (self.total().entries as u32).saturating_add(free).saturating_sub(1),
            partition.deferred.limit / PAGE_SIZE as u64 / shards,
        )
    }

    /// Calls the policy, and carries out what it decides.
    pub fn decide<T>(
        &mut self,
        budget: Budget,
        call: impl FnOnce(
            &mut Policy<'_, ShardSlots>,
            &mut dyn FnMut(&mut ShardSlots, PolicyEvent),
        ) -> T,
    ) -> T {
        let (shard, metrics) = (self.shard, &self.shard.context.metrics);
        let ShardState { memory, tracking, .. } = &mut *self.state;
        call(&mut memory.policy(budget), &mut |slots, event| match event {
            PolicyEvent::Tenured(slot) => {
                metrics.admitted.inc();
                if slots.record(slot).is_some_and(|entry| entry.location.is_waiting()) {
                    tracking.due.extend(shard.waiting.lock().make_due(slot));
                }
            }
            PolicyEvent::Evicted(slot, cause) => {
                match cause {
                    EvictionCause::Refused => metrics.refused.inc(),
                    EvictionCause::Displaced => metrics.evictions.inc(),
                }
                shard.discard(slots, tracking, slot);
            }
        })
    }

    fn marks(&mut self, scan: ScanId) -> &mut [u64] {
        let marks = &mut self.state.tracking.marks;
        if marks.0 != scan {
            *marks = (scan, vec![0; self.shard.table.slots().div_ceil(64) as usize]);
        }
        &mut marks.1
    }
}
