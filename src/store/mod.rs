//! Records on the devices, under the policy. It knows nothing of HTTP.
//!
//! An insert puts its record in the index at once, marked as waiting in RAM (`shard`, `waiting`).
//! When the record is due, a worker gives it pages, writes it, and only then publishes its place
//! (`write_queue`, `writer`). Look-ups and reads take no lock, and hits reach the policy in batches
//! (`worker`, `hits`). A start finds the index in shared memory or fills one from the checkpoints
//! (`recovery`, `checkpoint`), and checks it in the background (`verify`, `checkpointer`).
//! `docs/durability.md` says what each kind of crash costs.

mod barrier;
pub mod bench;
mod checkpoint;
mod checkpointer;
mod hits;
mod location;
mod metrics;
mod plan;
mod recovery;
mod shard;
mod slots;
mod space;
#[cfg(test)]
mod tests;
mod verify;
mod waiting;
mod worker;
mod write_queue;
mod writer;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::{Notify, SetOnce};

use self::barrier::WriteBarrier;
use self::checkpointer::Checkpointer;
use self::metrics::StoreMetrics;
use self::plan::PartitionState;
use self::recovery::RecoveredIndex;
use self::shard::StoreShard;
use self::space::DiskSpace;
use self::waiting::{MemoryBudget, WaitingRecords};
use self::write_queue::WriteQueue;
use crate::buffer::PAGE_SIZE;
use crate::config::Config;
use crate::disk::{DiskError, LockedDevices};
use crate::index::{DiskLocation, Index, IndexFile, Insertion};
use crate::policy::Estimator;
use crate::telemetry::Metrics;

#[cfg(any(test, fuzzing))]
pub use self::checkpoint::fuzz::entries;
pub use self::plan::Plan;
pub use self::shard::InsertOptions;
pub use self::worker::StoreWorker;
pub use crate::disk::{NotDurable, Purge, PurgeKind, Record, RecordKey};

/// How many objects' heads a URL purge covers: those whose hashes differ from its own only in the
/// last six bits. So the variants of one URL can be dropped knowing nothing but the purge.
const HEADS_OF_A_URL: u64 = 64;

const LARGEST_RECORD: u64 = (Record::MAX_PAGES * PAGE_SIZE) as u64;

/// How long the workers' last writes are waited for. They need milliseconds, unless a device hangs.
const LAST_WRITES: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("{0} is the index of another running cache; give each its own `shared_memory` folder")]
    IndexInUse(PathBuf),
    #[error(
        "cannot make the index of {} in shared memory, nor at {path}: {cause}; \
         set `shared_memory` to a folder with room, or raise `average_entry_size`",
        ByteSize(*bytes)
    )]
    NoRoomForIndex { path: PathBuf, bytes: u64, cause: io::Error },
    #[error("cannot set up the store: {0}")]
    System(io::Error),
}

/// Names one insertion of one record, before and after it reaches a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EntryHandle {
    shard: u32,
    insertion: Insertion,
}

impl EntryHandle {
    fn new(shard: usize, insertion: Insertion) -> Self {
        Self { shard: shard as u32, insertion }
    }
}

/// What every worker shares.
pub struct Store {
    shards: Vec<StoreShard>,
    partitions: Vec<PartitionState>,
    /// Before `space`, because a successor that gets the devices' locks expects this one's too.
    index: IndexFile,
    space: DiskSpace,
    secret: [u8; 16],
    held: Arc<MemoryBudget>,
    /// Fills wait while less than this is left of `held`.
    reserve: u64,
    /// Set once the free maps are right, and pages may be given out.
    verified: SetOnce<()>,
    /// Told whenever writes have ended.
    progress: CachePadded<Notify>,
    barrier: Arc<WriteBarrier>,
    checkpointer: Checkpointer,
    checkpointing: Mutex<()>,
    estimator: CachePadded<Estimator>,
    metrics: StoreMetrics,
}

impl Store {
    /// Blocks until reads can be served.
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Arc<Self>, StoreError> {
        Self::start(LockedDevices::new(&config.storage, metrics)?, config, metrics)
    }

    /// Touches nothing.
    pub fn plan(config: &Config) -> Plan {
        Plan::of(config)
    }

    fn start(
        opening: LockedDevices,
        config: &Config,
        metrics: &Metrics,
    ) -> Result<Arc<Self>, StoreError> {
        let RecoveredIndex { file, shards, from_checkpoints } =
            recovery::recover(config, &opening)?;
        let secret = opening.secret();
        let space = DiskSpace::new(opening.start()?);

        // Five eighths for records that rest, two for the write queues and one in reserve.
        let held = MemoryBudget::new((config.storage.memory / 2).max(LARGEST_RECORD));
        let eighth = (held.limit / 8).max(LARGEST_RECORD);
        let deferred = held.limit.saturating_sub(3 * eighth);
        let ranges = plan::shard_ranges(file.geometry()).zip(&config.partitions);
        let partitions: Vec<_> = ranges
            .map(|(shards, settings)| PartitionState {
                name: settings.name.clone(),
                shards,
                share: settings.share,
                deferred: MemoryBudget::new((deferred as f64 * settings.share) as u64),
            })
            .collect();
        let owners = partitions
            .iter()
            .enumerate()
            .flat_map(|(owner, p)| p.shards.clone().map(move |_| owner));
        let shards: Vec<_> = (shards.into_iter().zip(owners).enumerate())
            .map(|(number, (memory, owner))| {
                let waiting = WaitingRecords::new(held.clone(), partitions[owner].deferred.clone());
                StoreShard::new(number, memory, owner, waiting)
            })
            .collect();
        let slots = shards.iter().map(|shard| u64::from(shard.table.slots())).sum();
        let policy =
            config.partitions.first().map(|first| first.policy_settings()).unwrap_or_default();

        let store = Arc::new(Self {
            estimator: Estimator::new(policy, space.capacity(), slots).into(),
            // A budget is there to spare the flash, not to slow clients down: its excess is shed.
            reserve: if config.storage.write_budget.is_some() { 0 } else { eighth },
            shards,
            partitions,
            index: file,
            space,
            secret,
            held,
            verified: SetOnce::new(),
            progress: CachePadded::default(),
            barrier: Arc::default(),
            checkpointer: Checkpointer::default(),
            checkpointing: Mutex::default(),
            metrics: StoreMetrics::new(metrics),
        });
        store
            .shards
            .iter()
            .filter(|shard| shard.was_interrupted())
            .for_each(|shard| drop(shard.lock(&store)));
        metrics::watch(&store, metrics);
        Checkpointer::start(&store, config.storage.checkpoint_interval, from_checkpoints)
            .map_err(StoreError::System)?;
        Ok(store)
    }

    /// Must be called, and the result used, inside the worker's `LocalSet`.
    pub fn worker(self: &Arc<Self>) -> StoreWorker {
        StoreWorker::new(self.clone())
    }

    /// The key for hashes, which lasts as long as the devices.
    pub fn secret(&self) -> [u8; 16] {
        self.secret
    }

    /// The records that wait in RAM.
    pub fn held_bytes(&self) -> u64 {
        self.held.used()
    }

    /// Makes a purge durable. The heads of a hard URL purge must have been removed first.
    pub async fn journal(&self, purge: Purge) -> Result<(), NotDurable> {
        // The removal may have come too late to have any effect.
        if !self.barrier.is_open() {
            return Err(NotDurable::Released);
        }
        let journal = self.space.array.journal();
        self.checkpointer.room_in(journal).await;
        let durable = journal.append(purge);
        if journal.wants_checkpoint() {
            self.checkpointer.wake();
        }
        durable.await
    }

    /// All that still stand.
    pub fn purges(&self) -> Vec<Purge> {
        self.space.array.journal().purges()
    }

    /// The highest stamp ever journalled.
    pub fn latest_purge_sequence(&self) -> u64 {
        self.space.array.journal().latest_purge_sequence()
    }

    /// Changes when purges were retired or folded.
    pub fn purge_epoch(&self) -> u64 {
        self.space.array.journal().epoch()
    }

    /// Writes what waits, and gives up the index and the devices to a successor. Reads go on
    /// working, or miss. Blocks.
    pub fn release(&self) {
        // For a successor with other devices, which cannot use the index. It comes first so that
        // the time in which nothing is stored does not grow with the cache.
        self.checkpoint(|| !self.barrier.is_open());
        if self.stop_writing() {
            self.unlock();
        }
    }

    /// Writes what waits, and then a checkpoint that lacks nothing. Blocks.
    pub fn close(&self) {
        if self.stop_writing() {
            self.checkpoint(|| false);
            self.unlock();
        }
    }

    /// False if that has been done before.
    fn stop_writing(&self) -> bool {
        if !self.barrier.close(LAST_WRITES) {
            return false;
        }
        self.checkpointer.stop();
        let mut write_queue = WriteQueue::default();
        for (number, shard) in self.shards.iter().enumerate() {
            write_queue.extend(
                shard
                    .waiting
                    .lock()
                    .insertions()
                    .map(|insertion| EntryHandle::new(number, insertion)),
            );
        }
        if !write_queue.is_empty() {
            self.verify();
        }
        while let Some(device) =
            write_queue.choices(self).and_then(|choices| choices.first().copied())
        {
            let batch = write_queue.batch(self, device.number(), u64::MAX);
            let written =
                batch.placements.is_empty() || device.write_blocking(&batch.placements).is_ok();
            write_queue.settle(self, batch, written);
        }
        true
    }

    fn unlock(&self) {
        self.shards.iter().for_each(StoreShard::release);
        if let Err(cause) = self.index.unlock() {
            tracing::warn!(%cause, "cannot unlock the index");
        }
        self.space.array.release();
    }

    /// Surveys every shard that is due.
    fn verify(&self) {
        self.shards.iter().for_each(|shard| drop(shard.lock(self)));
        _ = self.verified.set(());
    }

    fn notice_faults(&self) {
        let before = self.space.working();
        self.space.count_devices();
        if self.space.working() != before {
            self.checkpointer.wake();
        }
    }

    fn has_room_in_ram(&self) -> bool {
        self.held.left() >= self.reserve || !self.barrier.is_open()
    }

    fn index_bytes(&self) -> u64 {
        Index::bytes(self.index.geometry()) + self.space.memory()
    }

    fn shard(&self, handle: EntryHandle) -> &StoreShard {
        &self.shards[handle.shard as usize]
    }

    fn location(&self, handle: EntryHandle) -> Option<DiskLocation> {
        self.shard(handle).table.location(handle.insertion)
    }
}

/// The keys of the heads that a URL purge covers, as far as the index tells keys apart.
fn url_heads(hash: u64) -> impl Iterator<Item = RecordKey> {
    (0..HEADS_OF_A_URL).map(move |other| RecordKey {
        object: (hash ^ other).into(),
        block: 0,
        version: 0,
    })
}
