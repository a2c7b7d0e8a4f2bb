//! Putting a record into a shard, and pointing its entry at the pages that it was written to.

use smallvec::SmallVec;

use super::handle::{self, EntryHandle};
use super::shard::LockedShard;
use super::space;
use crate::disk::{Record, RecordKey};
use crate::index::{DiskLocation, Fingerprint, IndexEntry, Insertion};
use crate::policy::{self, Budget, ObjectPart};

#[derive(Clone, Copy, Debug, Default)]
pub struct InsertOptions {
    /// The length of the object that the record is a part of, as far as that is known.
    pub object_bytes: u64,
    /// Whether other records can be found only through this one.
    pub has_dependents: bool,
    /// Whether it is admitted even to a full cache.
    pub is_forced: bool,
    pub predecessor: Predecessor,
}

/// What becomes of the record that has the same key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Predecessor {
    /// It is dropped, and the sweeper is told if it has dependents.
    #[default]
    Replaced,
    /// If it is this one, the new record takes over its dependents.
    Renewed(EntryHandle),
    /// It must be this one, and stays where it is under a new key: the same with this version.
    KeptAsBody(EntryHandle, u64),
}

impl LockedShard<'_> {
    pub fn insert(
        &mut self,
        fingerprint: Fingerprint,
        record: Record,
        options: InsertOptions,
    ) -> Option<Insertion> {
        if record.key().block != 0 {
            self.supersede_other_versions(fingerprint);
        }
        if let Predecessor::KeptAsBody(former, version) = options.predecessor {
            self.duplicate(
                former.insertion,
                Fingerprint::of(&RecordKey { version, ..record.key() }),
            )?;
        }
        self.free_slots(1);
        let (table, budget) = (&self.shard.table, self.budget());
        let short_checksum = handle::short_checksum(&record, options.has_dependents);
        let entry = IndexEntry {
            fingerprint,
            location: DiskLocation::waiting(record.pages() as u8, short_checksum),
        };
        let former = table.find(fingerprint).and_then(|old| Some((old, table.entry(old.slot)?)));
        // What was worth writing stays so when it is replaced.
        let is_deferred = !self.has_room(budget, record.pages())
            && former.is_none_or(|(old, _)| self.is_deferrable(old));
        let former = former.map(|(old, entry)| (old, entry, table.locations(entry)));

        // Held across the change, so that whoever finds the entry also finds its record.
        let mut waiting = self.shard.waiting.lock();
        let insertion = match former {
            Some((old, ..)) => self.slots().writer.replace(old.slot, entry),
            None => self.slots().writer.add(entry),
        }?;
        let former_record = waiting.insert(insertion, record, is_deferred);
        drop(waiting);
        let slot = insertion.slot;
        self.mark(slot);
        if !is_deferred {
            self.state.tracking.due.push(insertion);
        }

        let part = ObjectPart {
            object_bytes: options.object_bytes,
            is_head_of_blocks: options.has_dependents,
        };
        if let Some((old, entry, locations)) = former {
            self.shard.note_removed(&mut self.state.tracking, slot, entry, &locations);
            match options.predecessor {
                Predecessor::KeptAsBody(..) => {}
                Predecessor::Renewed(renewed) if renewed.insertion == old => {
                    self.shard.context.space.free(&locations)
                }
                _ => self.shard.dispose(&locations, former_record),
            }
            self.decide(budget, |policy, mut sink| {
                policy.update(slot, space::pages(&locations), part, &mut sink)
            });
        } else {
            self.decide(budget, |policy, mut sink| policy.add(slot, part, &mut sink));
        }
        if options.is_forced {
            self.promote(insertion);
        }
        if is_deferred {
            let mut waiting = self.shard.waiting.lock();
            self.state.tracking.due.extend(std::iter::from_fn(|| waiting.overflow()));
        }
        Some(insertion)
    }

    /// Points a waiting entry at the pages that its record has been written to. False if the entry
    /// has gone meanwhile, and the pages are then still the caller's.
    pub fn publish(&mut self, insertion: Insertion, locations: &[DiskLocation]) -> bool {
        if (2..self.shard.table.slots() as usize / 2).contains(&locations.len())
            && self.is_waiting(insertion)
        {
            self.free_slots(locations.len() as u32);
        }
        let is_published =
            self.is_waiting(insertion) && self.slots().writer.publish(insertion.slot, locations);
        if is_published {
            self.shard.waiting.lock().remove(insertion.slot);
            self.note_written(insertion.slot);
        }
        is_published
    }

    /// Gives a record a second entry, which the policy values as it does the first. A slot stays
    /// free, so that nothing is evicted before the caller has replaced the first.
    fn duplicate(&mut self, original: Insertion, fingerprint: Fingerprint) -> Option<()> {
        let table = &self.shard.table;
        let runs = table.locations(table.entry(original.slot)?).len() as u32;
        self.free_slots(runs + 1);
        let location =
            table.location(original).filter(|&at| !self.state.tracking.is_offline(at))?;
        if table.find(fingerprint).is_some() || self.slots().writer.free_slots() <= runs {
            return None;
        }
        let locations = table.locations(table.entry(original.slot)?);

        let mut waiting = self.shard.waiting.lock();
        let copy = self.slots().writer.add(IndexEntry { fingerprint, location })?;
        if let Some(record) = waiting.record(original) {
            let is_deferred = waiting.is_deferred(original.slot);
            waiting.insert(copy, record, is_deferred);
            self.state.tracking.due.extend((!is_deferred).then_some(copy));
        } else {
            self.slots().writer.publish(copy.slot, &locations);
            self.note_written(copy.slot);
        }
        drop(waiting);
        self.mark(copy.slot);
        let mut policy = self.state.memory.unbounded_policy();
        policy.import(copy.slot, policy.export(original.slot));
        Some(())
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

    fn is_deferrable(&self, insertion: Insertion) -> bool {
        self.is_waiting(insertion) && policy::is_young(&self.state.memory.slots, insertion.slot)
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
                self.supersede(slot);
            }
        }
    }
}
