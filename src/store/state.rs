//! What every worker shares.

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use super::background::BackgroundThread;
use super::barrier::WriteBarrier;
use super::context::StoreContext;
use super::handle::EntryHandle;
use super::shard::StoreShard;
use super::space::DiskSpace;
use super::waiting::MemoryBudget;
use crate::disk::{JournalSequence, NotDurable, Purge, PurgeTable, Swept};
use crate::index::{DiskLocation, IndexFile};
use crate::policy::Estimator;

pub struct Store {
    pub(super) shards: Vec<StoreShard>,
    /// Before `context`, because a successor that gets the devices' locks expects this one's too.
    pub(super) index: IndexFile,
    pub(super) context: Arc<StoreContext>,
    pub(super) secret: [u8; 16],
    pub(super) held: Arc<MemoryBudget>,
    /// Fills wait while less than this is left of `held`.
    pub(super) reserve: u64,
    /// Set once the free maps are right, and pages may be given out.
    pub(super) verified: SetOnce<()>,
    /// Notified whenever writes have ended.
    pub(super) progress: CachePadded<Notify>,
    pub(super) barrier: Arc<WriteBarrier>,
    pub(super) maintenance: BackgroundThread,
    pub(super) checkpointing: Mutex<()>,
    /// The journal's position at this run's last checkpoint.
    pub(super) checkpointed: Mutex<Option<JournalSequence>>,
    pub(super) swept: Mutex<Swept>,
    pub(super) estimator: CachePadded<Estimator>,
}

impl Store {
    /// The key for hashes, which lasts as long as the devices.
    pub fn secret(&self) -> [u8; 16] {
        self.secret
    }

    /// The records that wait in RAM.
    pub fn held_bytes(&self) -> u64 {
        self.held.used()
    }

    pub fn entries(&self) -> u64 {
        self.shards.iter().map(|shard| shard.usage().total.entries).sum()
    }

    pub fn working_devices(&self) -> u32 {
        self.space().working().count()
    }

    pub fn purges(&self) -> &Arc<PurgeTable> {
        self.space().array.journal().table()
    }

    /// Makes a purge durable. The heads of an immediate one must have been removed first, and
    /// `is_listed` is what [`super::StoreWorker::remove_url`] said then.
    pub async fn journal(&self, purge: Purge, is_listed: bool) -> Result<(), NotDurable> {
        // The removal may have come too late to have any effect.
        if !self.barrier.is_open() {
            return Err(NotDurable::Released);
        }
        let (array, checkpointed) = (&self.space().array, *self.checkpointed.lock());
        // Skipping would void the checkpoint of a device that is away.
        if let Some(position) = checkpointed.filter(|_| !is_listed && array.is_complete()) {
            return array.journal().skip(purge, position).await;
        }
        let outcome = array.journal().append(purge).await;
        let rows = self.purges().read();
        if rows.needs_checkpoint() {
            self.maintenance.wake();
        }
        if rows.needs_sweep() {
            self.context.sweeper.notify_one();
        }
        outcome
    }

    pub(super) fn space(&self) -> &DiskSpace {
        &self.context.space
    }

    /// Verifies every shard that is due.
    pub(super) fn verify(&self) {
        self.shards.iter().for_each(|shard| drop(shard.lock()));
        _ = self.verified.set(());
    }

    pub(super) fn notice_faults(&self) {
        if self.space().count_devices() {
            self.maintenance.wake();
        }
    }

    pub(super) fn has_room_in_ram(&self) -> bool {
        self.held.left() >= self.reserve || !self.barrier.is_open()
    }

    pub(super) fn shard(&self, handle: EntryHandle) -> &StoreShard {
        &self.shards[handle.shard as usize]
    }

    pub(super) fn location(&self, handle: EntryHandle) -> Option<DiskLocation> {
        self.shard(handle).table.location(handle.insertion)
    }
}
