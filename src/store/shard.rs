//! One shard of a partition: its table, its policy and its waiting records.
//!
//! The lock covers every change. Look-ups go to the table without it, and a waiting record is
//! behind a second lock that is held only to clone it, so no hit waits for the policy.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::slots::{ShardData, ShardSlots};
use super::space::{self, DeviceSet};
use super::waiting::WaitingRecords;
use super::{EntryHandle, Store};
use crate::buffer::PAGE_SIZE;
use crate::disk::Record;
use crate::index::{DiskLocation, Fingerprint, IndexEntry, Insertion, SlotTable};
use crate::policy::{
    self, Budget, EvictionCause, ObjectPart, Occupancy, Policy, PolicyEntries, PolicyEvent,
    SlotNumber,
};

/// What the policy is told about a new record.
#[derive(Clone, Copy, Debug, Default)]
pub struct InsertOptions {
    /// The length of the object that it is a part of, as far as that is known.
    pub object_bytes: u64,
    /// Whether other records can be found only through this one.
    pub has_dependents: bool,
    /// Whether it is admitted even to a full cache.
    pub is_forced: bool,
}

impl InsertOptions {
    fn part(self) -> ObjectPart {
        ObjectPart { object_bytes: self.object_bytes, is_head_of_blocks: self.has_dependents }
    }
}

pub struct StoreShard {
    pub table: Arc<SlotTable>,
    number: usize,
    partition: usize,
    pub waiting: CachePadded<Mutex<WaitingRecords>>,
    state: CachePadded<Mutex<ShardState>>,
}

pub(super) struct ShardState {
    pub memory: ShardData,
    /// The devices that worked when the shard was last surveyed; none before the first survey.
    pub verified: Option<DeviceSet>,
    /// Records that the next worker to hold the lock is to write.
    due: Vec<Insertion>,
    /// A successor may own the memory now.
    released: bool,
}

impl StoreShard {
    pub fn new(
        number: usize,
        memory: ShardData,
        partition: usize,
        waiting: WaitingRecords,
    ) -> Self {
        let table = memory.slots.writer.table().clone();
        let state = ShardState { memory, verified: None, due: Vec::new(), released: false };
        Self {
            table,
            number,
            partition,
            waiting: Mutex::new(waiting).into(),
            state: Mutex::new(state).into(),
        }
    }

    /// Surveys the shard first if that is due. None once the store has been released.
    pub fn lock<'a>(&'a self, store: &'a Store) -> Option<LockedShard<'a>> {
        let state = self.state.lock();
        let interrupted = state.verified.is_none() && state.memory.slots.writer.is_dirty();
        let mut locked = LockedShard::new(store, self, state)?;
        locked.verify(interrupted);
        Some(locked)
    }

    /// Never waits, not for a survey either.
    pub fn try_lock<'a>(&'a self, store: &'a Store) -> Option<LockedShard<'a>> {
        let state = self.state.try_lock().filter(|state| state.verified.is_some())?;
        LockedShard::new(store, self, state)
    }

    /// Whether a process died while changing it. Meaningful only before the first survey.
    pub fn was_interrupted(&self) -> bool {
        self.state.lock().memory.slots.writer.is_dirty()
    }

    /// The young and the old generation.
    pub fn generations(&self) -> [Occupancy; 2] {
        let state = self.state.lock();
        if state.released {
            return Default::default();
        }
        [state.memory.state().young(), state.memory.state().old()]
    }

    pub fn release(&self) {
        self.state.lock().released = true;
    }
}

/// The right to change a shard, which stays marked in the mapping for as long as this lives.
pub struct LockedShard<'a> {
    pub(super) store: &'a Store,
    pub(super) shard: &'a StoreShard,
    pub(super) state: MutexGuard<'a, ShardState>,
}

impl Drop for LockedShard<'_> {
    fn drop(&mut self) {
        self.slots().writer.set_dirty(false);
    }
}

impl<'a> LockedShard<'a> {
    fn new(
        store: &'a Store,
        shard: &'a StoreShard,
        mut state: MutexGuard<'a, ShardState>,
    ) -> Option<Self> {
        if state.released {
            return None;
        }
        state.memory.slots.writer.set_dirty(true);
        Some(Self { store, shard, state })
    }

    pub fn insert(
        &mut self,
        fingerprint: Fingerprint,
        record: Record,
        options: InsertOptions,
    ) -> Option<Insertion> {
        let part = options.part();
        if record.key().block != 0 {
            self.supersede_other_versions(fingerprint);
        }
        self.free_slots(1);
        let (table, budget) = (&self.shard.table, self.budget());
        let entry = IndexEntry {
            fingerprint,
            location: DiskLocation::waiting(record.pages() as u8, space::short_checksum(&record)),
        };
        let has_room = self.has_room(budget, record.pages());
        let former =
            table.find(fingerprint).and_then(|old| Some((old.slot, table.entry(old.slot)?)));
        // What was worth writing stays so when it is replaced.
        let is_deferred = !has_room
            && former.is_none_or(|(slot, old)| {
                old.location.is_waiting() && policy::is_young(self.slots(), slot)
            });
        let former = former.map(|(slot, old)| (slot, table.locations(old)));

        // Held across the change, so that whoever finds the entry also finds its record.
        let mut waiting = self.shard.waiting.lock();
        let insertion = match former {
            Some((slot, _)) => self.slots().writer.replace(slot, entry),
            None => self.slots().writer.add(entry),
        }?;
        waiting.enter(insertion, record, is_deferred);
        drop(waiting);
        if !is_deferred {
            self.state.due.push(insertion);
        }

        match former {
            Some((slot, locations)) => {
                self.store.space.free(&locations);
                let weight = locations.iter().map(|location| location.pages()).sum();
                self.decide(budget, |policy, mut sink| {
                    policy.update(slot, weight, part, &mut sink)
                });
            }
            None => {
                self.decide(budget, |policy, mut sink| policy.add(insertion.slot, part, &mut sink))
            }
        }
        if options.is_forced {
            self.promote(insertion);
        }
        if is_deferred {
            let mut waiting = self.shard.waiting.lock();
            self.state.due.extend(std::iter::from_fn(|| waiting.overflow()));
        }
        Some(insertion)
    }

    /// Admits an entry to the old generation without a contest.
    pub fn promote(&mut self, insertion: Insertion) {
        if self.shard.table.location(insertion).is_some() {
            self.decide(self.budget(), |policy, mut sink| {
                policy.promote(insertion.slot, &mut sink)
            });
        }
    }

    pub fn hit(&mut self, hits: &[Insertion]) {
        let (table, budget) = (&self.shard.table, self.budget());
        let mut policy = self.state.memory.policy(budget);
        for hit in hits.iter().filter(|&&hit| table.location(hit).is_some()) {
            policy.hit(hit.slot);
        }
    }

    /// Points a waiting entry at the pages that its record has been written to. False if the entry
    /// has gone meanwhile, and the pages are then still the caller's.
    pub fn publish(&mut self, insertion: Insertion, locations: &[DiskLocation]) -> bool {
        if locations.len() > 1 && self.is_waiting(insertion) {
            self.free_slots(locations.len() as u32);
        }
        let published =
            self.is_waiting(insertion) && self.slots().writer.publish(insertion.slot, locations);
        if published {
            self.shard.waiting.lock().leave(insertion.slot);
            self.store.checkpointer.note_change();
        }
        published
    }

    pub fn remove(&mut self, slot: SlotNumber) {
        if self.slots().is_live(slot) {
            self.state.memory.unbounded_policy().remove(slot);
            discard(self.store, self.shard, &mut self.state.memory.slots, slot);
            self.store.checkpointer.note_change();
        }
    }

    /// Drops an entry that is still at `location`.
    pub fn remove_from(&mut self, insertion: Insertion, location: DiskLocation) {
        if self.shard.table.location(insertion) == Some(location) {
            self.remove(insertion.slot);
        }
    }

    /// Evicts at least `pages`, whatever the budget. False if there was nothing to evict.
    pub fn evict(&mut self, pages: u64) -> bool {
        let before = self.total().weight;
        self.evict_while(|locked| locked.total().weight.saturating_add(pages) > before);
        self.total().weight < before
    }

    pub fn take_due(&mut self) -> impl Iterator<Item = EntryHandle> {
        let number = self.number();
        self.state.due.drain(..).map(move |insertion| EntryHandle::new(number, insertion))
    }

    pub fn number(&self) -> usize {
        self.shard.number
    }

    pub(super) fn evict_while(&mut self, is_crowded: impl Fn(&Self) -> bool) {
        while is_crowded(self)
            && self.decide(self.budget(), |policy, mut sink| policy.evict(&mut sink))
        {}
    }

    pub(super) fn slots(&mut self) -> &mut ShardSlots {
        &mut self.state.memory.slots
    }

    pub(super) fn total(&self) -> Occupancy {
        self.state.memory.state().total()
    }

    pub(super) fn budget(&self) -> Budget {
        let partition = &self.store.partitions[self.shard.partition];
        let shards = partition.shards.len() as u64;
        // One slot is kept free, because a newcomer takes its slot before its victim gives one up.
        let free = self.state.memory.slots.writer.free_slots();
        Budget::new(
            space::fillable(partition.pages(&self.store.space) / shards, self.total()),
            (self.total().entries as u32).saturating_add(free).saturating_sub(1),
            partition.deferred.limit / PAGE_SIZE as u64 / shards,
        )
    }

    /// A full shard is never quite full: its last victim left a gap of up to one record.
    fn has_room(&self, budget: Budget, pages: usize) -> bool {
        let total = self.total();
        total.weight.saturating_add((pages + Record::MAX_PAGES) as u64) <= budget.weight
            && total.entries < budget.entries.into()
    }

    fn is_waiting(&self, insertion: Insertion) -> bool {
        self.shard.table.location(insertion).is_some_and(DiskLocation::is_waiting)
    }

    fn free_slots(&mut self, wanted: u32) {
        self.evict_while(|locked| locked.state.memory.slots.writer.free_slots() < wanted);
    }

    /// The last version stays readable for the responses that are still sending it. Those before
    /// it go, or an object that often changes would make its chain ever longer.
    fn supersede_other_versions(&mut self, fingerprint: Fingerprint) {
        let others: SmallVec<[_; 2]> = self.shard.table.other_versions(fingerprint).collect();
        for (slot, other) in others {
            if other.fingerprint.is_superseded() {
                self.remove(slot);
            } else {
                self.state.memory.unbounded_policy().supersede(slot);
                self.slots().writer.supersede(slot);
            }
        }
    }

    /// Calls the policy, and carries out what it decides.
    fn decide<T>(
        &mut self,
        budget: Budget,
        call: impl FnOnce(
            &mut Policy<'_, ShardSlots>,
            &mut dyn FnMut(&mut ShardSlots, PolicyEvent),
        ) -> T,
    ) -> T {
        let (store, shard, metrics) = (self.store, self.shard, &self.store.metrics);
        let ShardState { memory, due, .. } = &mut *self.state;
        call(&mut memory.policy(budget), &mut |slots, event| match event {
            PolicyEvent::Tenured(slot) => {
                metrics.admitted.inc();
                if slots.record(slot).is_some_and(|entry| entry.location.is_waiting()) {
                    due.extend(shard.waiting.lock().wake(slot));
                }
            }
            PolicyEvent::Evicted(slot, cause) => {
                match cause {
                    EvictionCause::Refused => metrics.refused.inc(),
                    EvictionCause::Displaced => metrics.evictions.inc(),
                }
                discard(store, shard, slots, slot);
            }
        })
    }
}

/// Gives up the slots and the pages, or the RAM, of a record that has left the policy's queues.
fn discard(store: &Store, shard: &StoreShard, slots: &mut ShardSlots, slot: SlotNumber) {
    let Some(entry) = slots.record(slot) else { return };
    let locations = shard.table.locations(entry);
    slots.writer.remove(slot);
    if entry.location.is_waiting() {
        shard.waiting.lock().leave(slot);
    }
    store.space.free(&locations);
}
