//! Opening a store, closing it, and handing it to a successor.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::background::BackgroundThread;
use super::checkpoint::Occasion;
use super::context::StoreContext;
use super::error::StoreError;
use super::handle::EntryHandle;
use super::loader::RecoveredIndex;
use super::metrics::StoreMetrics;
use super::plan::{self, PartitionState, Plan};
use super::shard::StoreShard;
use super::space::DiskSpace;
use super::state::Store;
use super::waiting::{MemoryBudget, WaitingRecords};
use super::write_queue::WriteQueue;
use super::{gauges, recovery};
use crate::buffer::PAGE_SIZE;
use crate::config::Config;
use crate::disk::{LockedDevices, Record};
use crate::policy::Estimator;
use crate::telemetry::Metrics;

const LARGEST_RECORD: u64 = (Record::MAX_PAGES * PAGE_SIZE) as u64;

/// How long the workers' last writes are waited for. They need milliseconds, unless a device hangs.
const LAST_WRITES: Duration = Duration::from_secs(2);

impl Store {
    /// Blocks until reads can be served.
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Arc<Self>, StoreError> {
        Self::start(LockedDevices::new(&config.storage, metrics)?, config, metrics)
    }

    /// Touches nothing.
    pub fn plan(config: &Config) -> Plan {
        Plan::of(config)
    }

    pub(super) fn start(
        locked: LockedDevices,
        config: &Config,
        metrics: &Metrics,
    ) -> Result<Arc<Self>, StoreError> {
        let RecoveredIndex { file, shards } = recovery::recover(config, &locked)?;
        let secret = locked.secret();
        let space = DiskSpace::new(locked.start()?);

        // Five eighths for deferred records, two for the write queues and one in reserve.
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
        let capacity = space.capacity();
        let context = Arc::new(StoreContext::new(space, partitions, StoreMetrics::new(metrics)));
        let partitions = &context.partitions;
        let owners = partitions
            .iter()
            .enumerate()
            .flat_map(|(owner, p)| p.shards.clone().map(move |_| owner));
        let shards: Vec<_> = (shards.into_iter().zip(owners).enumerate())
            .map(|(number, (memory, owner))| {
                let waiting = WaitingRecords::new(held.clone(), partitions[owner].deferred.clone());
                StoreShard::new(number, memory, owner, waiting, context.clone())
            })
            .collect();
        let slots = shards.iter().map(|shard| u64::from(shard.table.slots())).sum();
        let policy =
            config.partitions.first().map(|first| first.policy_settings()).unwrap_or_default();

        let swept = context.space.array.journal().table().read().truncation().swept;
        let store = Arc::new(Self {
            estimator: Estimator::new(policy, capacity, slots).into(),
            // A budget is there to spare the flash, not to slow clients down: its excess is shed.
            reserve: if config.storage.write_budget.is_some() { 0 } else { eighth },
            shards,
            index: file,
            swept: Mutex::new(swept),
            context,
            secret,
            held,
            verified: SetOnce::new(),
            progress: CachePadded::default(),
            barrier: Arc::default(),
            maintenance: BackgroundThread::default(),
            checkpointed: Mutex::default(),
            checkpointing: Mutex::default(),
        });
        store
            .shards
            .iter()
            .filter(|shard| shard.was_interrupted())
            .for_each(|shard| drop(shard.lock()));
        gauges::watch(&store, metrics);
        store.start_maintenance(config.storage.checkpoint_interval).map_err(StoreError::System)?;
        Ok(store)
    }

    /// Writes what waits, and gives up the index and the devices to a successor. Reads go on
    /// working, or miss. Blocks.
    pub fn release(&self) {
        // Whatever is slow is done while records are still being stored.
        self.checkpoint(Occasion::Stop);
        if self.stop_writing() {
            self.checkpoint(Occasion::HandOver);
            self.unlock();
        }
    }

    /// Writes what waits, and then a checkpoint that lacks nothing. Blocks.
    pub fn close(&self) {
        if self.stop_writing() {
            self.checkpoint(Occasion::Stop);
            self.unlock();
        }
    }

    /// False if that has been done before.
    fn stop_writing(&self) -> bool {
        if !self.barrier.close(LAST_WRITES) {
            return false;
        }
        self.maintenance.stop();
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

    pub(super) fn unlock(&self) {
        self.shards.iter().for_each(StoreShard::release);
        if let Err(cause) = self.index.unlock() {
            tracing::warn!(%cause, "cannot unlock the index");
        }
        self.space().array.release();
    }
}
