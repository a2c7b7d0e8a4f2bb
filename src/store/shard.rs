//! One shard of a partition: its table, its policy and its waiting records.
//!
//! The lock covers every change. Look-ups go to the table without it, and a waiting record is
//! behind a second lock that is held only to clone it, so no hit waits for the policy.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::slots::{Memory, Slots};
use super::space::{self, DeviceSet};
use super::waiting::WaitingRoom;
use super::{EntryHandle, Store};
use crate::disk::{PAGE_SIZE, Record};
use crate::index::{Entry, Fingerprint, Insertion, Place, Table};
use crate::policy::{self, Budget, Cause, Entries, Event, Policy, Size, Slot};

pub struct Shard {
    pub table: Arc<Table>,
    number: usize,
    partition: usize,
    pub waiting: CachePadded<Mutex<WaitingRoom>>,
    guarded: CachePadded<Mutex<Guarded>>,
}

pub(super) struct Guarded {
    pub memory: Memory,
    /// The devices that worked when the shard was last surveyed; none before the first survey.
    pub surveyed: Option<DeviceSet>,
    /// Records that the next worker to hold the lock is to write.
    due: Vec<Insertion>,
    /// A successor may own the memory now.
    released: bool,
}

impl Shard {
    pub fn new(number: usize, memory: Memory, partition: usize, waiting: WaitingRoom) -> Self {
        let table = memory.slots.editor.table().clone();
        let guarded = Guarded { memory, surveyed: None, due: Vec::new(), released: false };
        Self {
            table,
            number,
            partition,
            waiting: Mutex::new(waiting).into(),
            guarded: Mutex::new(guarded).into(),
        }
    }

    /// Surveys the shard first if that is due. None once the store has been released.
    pub fn lock<'a>(&'a self, store: &'a Store) -> Option<Locked<'a>> {
        let guarded = self.guarded.lock();
        let interrupted = guarded.surveyed.is_none() && guarded.memory.slots.editor.is_marked();
        let mut locked = Locked::new(store, self, guarded)?;
        locked.survey(interrupted);
        Some(locked)
    }

    /// Never waits, not for a survey either.
    pub fn try_lock<'a>(&'a self, store: &'a Store) -> Option<Locked<'a>> {
        let guarded = self.guarded.try_lock().filter(|guarded| guarded.surveyed.is_some())?;
        Locked::new(store, self, guarded)
    }

    /// Whether a process died while changing it. Meaningful only before the first survey.
    pub fn was_interrupted(&self) -> bool {
        self.guarded.lock().memory.slots.editor.is_marked()
    }

    /// The young and the old generation.
    pub fn generations(&self) -> [Size; 2] {
        let guarded = self.guarded.lock();
        if guarded.released {
            return Default::default();
        }
        [guarded.memory.state().young(), guarded.memory.state().old()]
    }

    pub fn release(&self) {
        self.guarded.lock().released = true;
    }
}

/// The right to change a shard, which stays marked in the mapping for as long as this lives.
pub struct Locked<'a> {
    pub(super) store: &'a Store,
    pub(super) shard: &'a Shard,
    pub(super) guarded: MutexGuard<'a, Guarded>,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.slots().editor.set_marked(false);
    }
}

impl<'a> Locked<'a> {
    fn new(
        store: &'a Store,
        shard: &'a Shard,
        mut guarded: MutexGuard<'a, Guarded>,
    ) -> Option<Self> {
        if guarded.released {
            return None;
        }
        guarded.memory.slots.editor.set_marked(true);
        Some(Self { store, shard, guarded })
    }

    pub fn insert(&mut self, fingerprint: Fingerprint, record: Record) -> Option<Insertion> {
        if record.key().block != 0 {
            self.supersede_other_versions(fingerprint);
        }
        self.free_slots(1);
        let (table, budget) = (&self.shard.table, self.budget());
        let entry = Entry {
            fingerprint,
            place: Place::waiting(record.pages() as u8, space::seal(&record)),
        };
        let has_room = self.has_room(budget, record.pages());
        let former =
            table.find(fingerprint).and_then(|old| Some((old.slot, table.entry(old.slot)?)));
        // What was worth writing stays so when it is replaced.
        let rests = !has_room
            && former.is_none_or(|(slot, old)| {
                old.place.is_waiting() && policy::is_young(self.slots(), slot)
            });
        let former = former.map(|(slot, old)| (slot, table.places(old)));

        // Held across the change, so that whoever finds the entry also finds its record.
        let mut waiting = self.shard.waiting.lock();
        let insertion = match former {
            Some((slot, _)) => self.slots().editor.replace(slot, entry),
            None => self.slots().editor.add(entry),
        }?;
        waiting.enter(insertion, record, rests);
        drop(waiting);
        if !rests {
            self.guarded.due.push(insertion);
        }

        match former {
            Some((slot, places)) => {
                self.store.space.free(&places);
                let weight = places.iter().map(|place| place.pages()).sum();
                self.decide(budget, |policy, mut sink| policy.replace(slot, weight, &mut sink));
            }
            None => {
                self.decide(budget, |policy, mut sink| policy.insert(insertion.slot, &mut sink))
            }
        }
        if rests {
            let mut waiting = self.shard.waiting.lock();
            self.guarded.due.extend(std::iter::from_fn(|| waiting.overflow()));
        }
        Some(insertion)
    }

    pub fn hit(&mut self, hits: &[Insertion]) {
        let (table, budget) = (&self.shard.table, self.budget());
        let mut policy = self.guarded.memory.policy(budget);
        for hit in hits.iter().filter(|&&hit| table.place(hit).is_some()) {
            policy.hit(hit.slot);
        }
    }

    /// Points a waiting entry at the pages that its record has been written to. False if the entry
    /// has gone meanwhile, and the pages are then still the caller's.
    pub fn publish(&mut self, insertion: Insertion, places: &[Place]) -> bool {
        if places.len() > 1 && self.is_waiting(insertion) {
            self.free_slots(places.len() as u32);
        }
        let published =
            self.is_waiting(insertion) && self.slots().editor.publish(insertion.slot, places);
        if published {
            self.shard.waiting.lock().leave(insertion.slot);
            self.store.keeper.note_change();
        }
        published
    }

    pub fn remove(&mut self, slot: Slot) {
        if self.slots().is_live(slot) {
            self.guarded.memory.unbounded_policy().remove(slot);
            discard(self.store, self.shard, &mut self.guarded.memory.slots, slot);
            self.store.keeper.note_change();
        }
    }

    /// Drops an entry that is still at `place`.
    pub fn remove_from(&mut self, insertion: Insertion, place: Place) {
        if self.shard.table.place(insertion) == Some(place) {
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
        self.guarded.due.drain(..).map(move |insertion| EntryHandle::new(number, insertion))
    }

    pub fn number(&self) -> usize {
        self.shard.number
    }

    pub(super) fn evict_while(&mut self, is_crowded: impl Fn(&Self) -> bool) {
        while is_crowded(self)
            && self.decide(self.budget(), |policy, mut sink| policy.evict(&mut sink))
        {}
    }

    pub(super) fn slots(&mut self) -> &mut Slots {
        &mut self.guarded.memory.slots
    }

    pub(super) fn total(&self) -> Size {
        self.guarded.memory.state().total()
    }

    pub(super) fn budget(&self) -> Budget {
        let partition = &self.store.partitions[self.shard.partition];
        let shards = partition.shards.len() as u64;
        // One slot is kept free, because a newcomer takes its slot before its victim gives one up.
        let free = self.guarded.memory.slots.editor.free_slots();
        Budget {
            weight: space::fillable(partition.pages(&self.store.space) / shards, self.total()),
            entries: (self.total().entries as u32).saturating_add(free).saturating_sub(1),
            waiting_room: partition.resting.limit / PAGE_SIZE as u64 / shards,
        }
    }

    /// A full shard is never quite full: its last victim left a gap of up to one record.
    fn has_room(&self, budget: Budget, pages: usize) -> bool {
        let total = self.total();
        total.weight.saturating_add((pages + Record::MAX_PAGES) as u64) <= budget.weight
            && total.entries < budget.entries.into()
    }

    fn is_waiting(&self, insertion: Insertion) -> bool {
        self.shard.table.place(insertion).is_some_and(Place::is_waiting)
    }

    fn free_slots(&mut self, wanted: u32) {
        self.evict_while(|locked| locked.guarded.memory.slots.editor.free_slots() < wanted);
    }

    /// The last version stays readable for the responses that are still sending it. Those before
    /// it go, or an object that often changes would make its chain ever longer.
    fn supersede_other_versions(&mut self, fingerprint: Fingerprint) {
        let others: SmallVec<[_; 2]> = self.shard.table.other_versions(fingerprint).collect();
        for (slot, other) in others {
            if other.fingerprint.is_superseded() {
                self.remove(slot);
            } else {
                self.guarded.memory.unbounded_policy().supersede(slot);
                self.slots().editor.supersede(slot);
            }
        }
    }

    /// Calls the policy, and carries out what it decides.
    fn decide<T>(
        &mut self,
        budget: Budget,
        call: impl FnOnce(&mut Policy<'_, Slots>, &mut dyn FnMut(&mut Slots, Event)) -> T,
    ) -> T {
        let (store, shard, meters) = (self.store, self.shard, &self.store.meters);
        let Guarded { memory, due, .. } = &mut *self.guarded;
        call(&mut memory.policy(budget), &mut |slots, event| match event {
            Event::Tenured(slot) => {
                meters.admitted.inc();
                if slots.record(slot).is_some_and(|entry| entry.place.is_waiting()) {
                    due.extend(shard.waiting.lock().wake(slot));
                }
            }
            Event::Evicted(slot, cause) => {
                match cause {
                    Cause::Refused => meters.refused.inc(),
                    Cause::Displaced => meters.evictions.inc(),
                }
                discard(store, shard, slots, slot);
            }
        })
    }
}

/// Gives up the slots and the pages, or the RAM, of a record that has left the policy's queues.
fn discard(store: &Store, shard: &Shard, slots: &mut Slots, slot: Slot) {
    let Some(entry) = slots.record(slot) else { return };
    let places = shard.table.places(entry);
    slots.editor.remove(slot);
    if entry.place.is_waiting() {
        shard.waiting.lock().leave(slot);
    }
    store.space.free(&places);
}
