//! What the sweeper needs of the store: passes over the index, and heads without their bodies.
//!
//! A pass visits the entries that are not marked. Those inserted after it began are marked already.

use std::mem;

use tokio::sync::Notify;

use super::context::{RemovedHead, RemovedHeadSource, RemovedHeads, ScanId};
use super::handle::{EntryHandle, is_checksum_of};
use super::shard::{LockedShard, StoreShard};
use super::state::Store;
use super::worker::{RecordSource, StoreWorker};
use crate::buffer::PAGE_SIZE;
use crate::disk::{ReadFault, RecordHead, Swept};

/// Slots that are looked at under one taking of the lock.
const STRIDE: u32 = 256;

/// How far a pass has got.
#[derive(Clone, Copy, Default)]
pub struct ScanCursor {
    shard: usize,
    slot: u32,
}

/// The record's device has failed or does not answer. The record may well be intact.
pub struct Unavailable;

impl Store {
    /// Begins a pass, and ends any other.
    pub fn begin_scan(&self) -> ScanId {
        self.context.begin_scan()
    }

    pub fn scan(&self) -> Option<ScanId> {
        self.context.scan()
    }

    pub fn end_scan(&self, scan: ScanId) {
        self.context.end_scan(scan);
        for mut shard in self.shards.iter().filter_map(StoreShard::lock) {
            if shard.state.tracking.marks.0 == scan {
                shard.state.tracking.marks = Default::default();
            }
        }
    }

    /// The next few unmarked entries, each with its pages. None at the end, and once the pass is over.
    pub fn unmarked(
        &self,
        scan: ScanId,
        cursor: &mut ScanCursor,
    ) -> Option<Vec<(EntryHandle, u64)>> {
        let (number, first) = (cursor.shard, cursor.slot);
        let mut locked = self.shards.get(number)?.lock().filter(|_| self.scan() == Some(scan))?;
        let (table, extent) = (&locked.shard.table, locked.slots().writer.extent());
        *cursor = match first + STRIDE {
            slot if slot < extent => ScanCursor { shard: number, slot },
            _ => ScanCursor { shard: number + 1, slot: 0 },
        };
        let entries = (first..extent.min(first + STRIDE)).filter_map(|slot| {
            let entry = locked.slots().record(slot).filter(|_| !locked.is_marked(scan, slot))?;
            Some((EntryHandle::new(number, table.insertion_at(slot)?), table.pages(entry)))
        });
        Some(entries.collect())
    }

    /// Marks an entry, unless the pass is over.
    pub fn mark(&self, scan: ScanId, handle: EntryHandle) {
        self.change(handle, |shard, slot| {
            (self.scan() == Some(scan)).then(|| shard.mark_in(scan, slot))
        });
    }

    /// False also once the pass is over.
    pub fn is_unmarked(&self, scan: ScanId, handle: EntryHandle) -> bool {
        self.change(handle, |shard, slot| self.scan() == Some(scan) && !shard.is_marked(scan, slot))
            == Some(true)
    }

    /// Drops an entry unless another has taken its place, and gives the bytes that this frees.
    pub fn remove_entry(&self, handle: EntryHandle) -> u64 {
        let pages = self.change(handle, |shard, slot| {
            let before = shard.total().weight;
            shard.remove(slot);
            before.saturating_sub(shard.total().weight)
        });
        pages.unwrap_or(0) * PAGE_SIZE as u64
    }

    /// Notes in the index that a soft purge has made a head stale.
    pub fn expire(&self, handle: EntryHandle) {
        self.change(handle, |shard, slot| shard.supersede(slot));
    }

    pub fn is_expired(&self, handle: EntryHandle) -> bool {
        let entry = self.shard(handle).table.entry(handle.insertion.slot);
        entry.is_some_and(|entry| entry.fingerprint.is_superseded())
    }

    pub fn is_on_failed_device(&self, handle: EntryHandle) -> bool {
        self.location(handle)
            .is_some_and(|at| !at.is_waiting() && !self.space().working().has(at.device()))
    }

    pub fn partition_of(&self, handle: EntryHandle) -> usize {
        self.shard(handle).partition
    }

    /// The heads with dependents that have left the index since the last call, each to be given to
    /// [`StoreWorker::read_removed_head`], and whether there were more than could be kept.
    pub fn take_removed_heads(&self) -> (Vec<RemovedHead>, bool) {
        let next = RemovedHeads { is_wanted: true, ..RemovedHeads::default() };
        let removed = mem::replace(&mut *self.context.removed_heads.lock(), next);
        (removed.heads, removed.has_missed_some)
    }

    /// Notified when heads have been removed, or the journal needs a pass.
    pub fn sweeper_signal(&self) -> &Notify {
        &self.context.sweeper
    }

    pub fn swept(&self) -> Swept {
        *self.swept.lock()
    }

    /// Reports that the index reflects these purges. They leave the journal after the next checkpoint.
    pub fn set_swept(&self, swept: Swept) {
        let mut known = self.swept.lock();
        *known = known.max(swept);
        self.maintenance.wake();
    }

    fn change<T>(
        &self,
        handle: EntryHandle,
        change: impl FnOnce(&mut LockedShard<'_>, u32) -> T,
    ) -> Option<T> {
        let mut shard = self.shard(handle).lock()?;
        self.location(handle).map(|_| change(&mut shard, handle.insertion.slot))
    }
}

impl StoreWorker {
    /// An entry's record without its body. None if the entry has gone, or goes now as damaged.
    pub async fn read_head(&self, handle: EntryHandle) -> Result<Option<RecordHead>, Unavailable> {
        let (location, runs) = match self.locate(handle) {
            Some(RecordSource::Disk(location, runs)) => (location, runs),
            Some(RecordSource::Ram(record)) => return Ok(Some(record.without_body())),
            None => return Ok(None),
        };
        let outcome = self.engine().read_head(location.device(), &runs).await;
        match self.accept(handle, location, outcome, |head| head.checksum) {
            Err(ReadFault::Unavailable) => Err(Unavailable),
            outcome => Ok(outcome.ok()),
        }
    }

    /// Reads a removed head, and frees its pages.
    pub async fn read_removed_head(&self, removed: RemovedHead) -> Option<RecordHead> {
        let location = match removed.source {
            RemovedHeadSource::Ram(head) => return Some(head),
            RemovedHeadSource::Disk(location) => location,
        };
        let head = self.engine().read_head(location.device(), &[location.run()]).await;
        self.store().space().free(&[location]);
        head.ok().filter(|head| is_checksum_of(head.checksum, location.short_checksum()))
    }
}
