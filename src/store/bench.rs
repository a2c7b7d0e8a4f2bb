//! Measurements that need a way into the store.

use std::io;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use tokio::task::LocalSet;

use super::checkpoint::Occasion;
use super::handle::EntryHandle;
use super::insertion::InsertOptions;
use super::shard::{LockedShard, StoreShard};
use super::space::DeviceSet;
use super::state::Store;
use super::worker::StoreWorker;
use crate::disk::{Allocator, Record, RecordKey};
use crate::index::{DiskLocation, Fingerprint, IndexEntry};

/// Look-ups between two turns of the worker's writing.
const TURN: u64 = 256;

/// How a hit reaches the policy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HitRecording {
    Batched,
    LockEach,
}

/// Four fifths of the look-ups go to one fifth of `keys`.
#[derive(Clone, Copy)]
pub struct Hotspot {
    pub keys: u64,
    /// For each thread.
    pub look_ups: u64,
    pub threads: u64,
    pub recording: HitRecording,
}

pub struct ReplayResult {
    pub hits: u64,
    pub elapsed: Duration,
}

fn key(number: u64) -> RecordKey {
    RecordKey { object: number.into(), block: 0, version: 0 }
}

impl Store {
    /// Fills the default partition with entries for records of `bytes` that were never written, so
    /// that an index of terabytes can be had in seconds. To the proxy they are misses.
    pub fn stock(&self, bytes: u64) {
        self.verify();
        let (partition, pages) = (&self.context.partitions[0], Record::pages_for(bytes as usize));
        let mut refusals = 0;
        loop {
            let fingerprint = Fingerprint::of(&key(fastrand::u64(..)));
            let shard = &self.shards[partition.shard_of(fingerprint)];
            refusals =
                match shard.lock().and_then(|shard| self.stock_one(shard, fingerprint, pages)) {
                    Some(()) => 0,
                    None => refusals + 1,
                };
            // By now every shard has been tried, as good as certainly.
            if refusals > 16 * partition.shards.len() {
                return;
            }
        }
    }

    fn stock_one(
        &self,
        mut shard: LockedShard<'_>,
        fingerprint: Fingerprint,
        pages: usize,
    ) -> Option<()> {
        let (total, budget) = (shard.total(), shard.budget());
        if total.weight + pages as u64 > budget.weight || total.entries >= budget.entries.into() {
            return None;
        }
        let device = self.space().choices(pages as u64, DeviceSet::default()).first()?.number();
        let runs = self.space().allocate(device, pages, Allocator::most_runs(pages))?;
        let locations: Vec<_> =
            runs.iter().map(|&run| DiskLocation::on_disk(device, run, 0)).collect();
        let slot =
            shard.slots().writer.add(IndexEntry { fingerprint, location: locations[0] })?.slot;
        shard.slots().writer.publish(slot, &locations);
        shard.note_written(slot);
        // In the old generation, and asked for up to seven times.
        let state = fastrand::u16(1..=2) << 4 | fastrand::u16(1..8);
        shard.state.memory.unbounded_policy().import(slot, state);
        Some(())
    }

    /// Stocks the store, and then replaces one entry in a hundred. Gives the bytes and the time
    /// of the checkpoint after each step.
    pub fn measure_checkpoints(&self, bytes: u64) -> [(u64, Duration); 2] {
        self.maintenance.stop();
        let checkpoint = |occasion| {
            let written = || {
                self.space()
                    .array
                    .devices()
                    .iter()
                    .map(|device| device.written_bytes())
                    .sum::<u64>()
            };
            self.stock(bytes);
            let (before, began) = (written(), Instant::now());
            self.checkpoint(occasion);
            (written() - before, began.elapsed())
        };
        let full = checkpoint(Occasion::Stop);
        for mut shard in self.shards.iter().filter_map(StoreShard::lock) {
            (0..shard.slots().writer.extent()).step_by(100).for_each(|slot| shard.remove(slot));
        }
        [full, checkpoint(Occasion::Routine)]
    }

    /// Looks keys up on several threads at once, and inserts a one-page record for each miss.
    pub fn replay(self: &Arc<Self>, load: Hotspot) -> io::Result<ReplayResult> {
        self.verify();
        let start = Barrier::new(load.threads as usize);
        let thread = || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            start.wait();
            io::Result::Ok(LocalSet::new().block_on(&runtime?, self.replay_on_worker(load)))
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..load.threads).map(|_| scope.spawn(thread)).collect();
            threads.into_iter().try_fold(
                ReplayResult { hits: 0, elapsed: Duration::ZERO },
                |sum, thread| {
                    let tally =
                        thread.join().map_err(|_| io::Error::other("a thread panicked"))??;
                    Ok(ReplayResult {
                        hits: sum.hits + tally.hits,
                        elapsed: sum.elapsed.max(tally.elapsed),
                    })
                },
            )
        })
    }

    async fn replay_on_worker(self: &Arc<Self>, load: Hotspot) -> ReplayResult {
        let (worker, mut random, hot) =
            (StoreWorker::new(self.clone()), fastrand::Rng::new(), load.keys / 5);
        let (began, mut hits) = (Instant::now(), 0);
        for count in 1..=load.look_ups {
            let key = key(if random.u8(..5) < 4 {
                random.u64(..=hot)
            } else {
                random.u64(hot..load.keys)
            });
            if let Some(handle) = worker.find(0, &key) {
                hits += 1;
                self.record_hit(&worker, handle, load.recording);
            } else {
                worker.room().await;
                worker.insert(0, worker.record(key, &[], &[]), InsertOptions::default());
            }
            if count % TURN == 0 && !worker.is_idle() {
                tokio::task::yield_now().await;
            }
        }
        let elapsed = began.elapsed();
        worker.drain().await;
        ReplayResult { hits, elapsed }
    }

    /// Only the batched way feeds the shadow caches, so the comparison favours the lock.
    fn record_hit(&self, worker: &StoreWorker, handle: EntryHandle, recording: HitRecording) {
        if recording == HitRecording::Batched {
            worker.touch(handle);
        } else if let Some(mut shard) = self.shard(handle).lock() {
            shard.hit(&[handle.insertion]);
        }
    }
}
