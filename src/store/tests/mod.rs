//! A cache in a temporary folder, and the ways to fill it, stop it and look into it.

mod checkpoints;
mod crashes;
mod damage;
mod filling;
mod format;
mod purges;
mod records;
mod restarts;

use std::ops::{Deref, Range};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use tempfile::TempDir;

pub use self::crashes::mean_over_seeds;

use super::checkpoint::Occasion;
use super::handle::HEADS_OF_A_URL;
use super::*;
use crate::buffer::PAGE_SIZE;
use crate::config::Config;
use crate::config::{self, Io, PolicyKind};
use crate::disk::fake::FakeDisk;
use crate::disk::{DiskError, LockedDevices};
use crate::index::Index;
use crate::telemetry::Metrics;

const KIB: usize = 1 << 10;
const MIB: u64 = 1 << 20;

pub fn run<T>(test: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, test)
}

/// Objects are far enough apart that no URL purge covers two.
fn head(object: u64) -> RecordKey {
    RecordKey { object: u128::from(object) * u128::from(HEADS_OF_A_URL), block: 0, version: 0 }
}

/// Bytes that differ with `seed`.
fn body(seed: u64, length: usize) -> Bytes {
    const STARTS: usize = 65_521;
    static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
        let mut noise = vec![0; STARTS + Record::MAX_BODY];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise.into()
    });
    NOISE.slice(seed as usize % STARTS..).slice(..length)
}

pub struct StoreSetup {
    folder: TempDir,
    pub config: Config,
    /// None for real files.
    pub fakes: Vec<FakeDisk>,
}

impl StoreSetup {
    /// On files of these sizes in MiB.
    fn new(sizes: &[u64]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut config =
            Config::for_origin("http://127.0.0.1:9", None, Some(folder.path()), None).unwrap();
        config.storage.devices.clear();
        config.storage.memory = 8 * MIB;
        config.storage.shared_memory = Some(folder.path().join("shm"));
        let mut setup = Self { folder, config, fakes: Vec::new() };
        sizes.iter().for_each(|&size| setup.add_device(size));
        setup
    }

    pub fn on_fakes(sizes: &[u64], seed: u64) -> Self {
        let mut setup = Self::new(sizes);
        setup.config.storage.io = Io::Threads;
        setup.fakes =
            (0..sizes.len() as u64).map(|number| FakeDisk::new(seed * 64 + number)).collect();
        setup
    }

    fn add_device(&mut self, size: u64) {
        let devices = &mut self.config.storage.devices;
        let path = self.folder.path().join(format!("{}.dat", devices.len()));
        devices.push(config::Device { path, size: size * MIB, overwrite: false });
    }

    /// Takes the share from the default partition.
    fn add_partition(&mut self, name: &str, share: f64) {
        self.config.partitions[0].share -= share;
        self.config.partitions.push(config::Partition {
            name: name.into(),
            share,
            ..self.config.partitions[0].clone()
        });
    }

    pub fn try_open(&self) -> Result<RunningStore, StoreError> {
        let metrics = Metrics::new();
        let locked = match &self.fakes[..] {
            [] => LockedDevices::new(&self.config.storage, &metrics),
            fakes => LockedDevices::on_fakes(&self.config.storage, fakes, &metrics),
        };
        let store = Store::start(locked?, &self.config, &metrics)?;
        Ok(RunningStore { worker: StoreWorker::new(store.clone()), store, metrics })
    }

    pub fn open(&self) -> RunningStore {
        self.try_open().unwrap()
    }

    fn index(&self) -> PathBuf {
        self.folder.path().join("shm/tenure.index")
    }

    pub fn lose_shared_memory(&self) {
        std::fs::remove_file(self.index()).unwrap();
    }

    /// Ends a running cache by a kill, or by a power cut that also takes the shared memory.
    pub fn crash<Cache>(&self, cache: Cache, random: &mut fastrand::Rng) {
        let is_power_cut = random.bool();
        self.fakes.iter().for_each(if is_power_cut { FakeDisk::power_cut } else { FakeDisk::kill });
        drop(cache);
        if is_power_cut {
            self.lose_shared_memory();
        }
    }
}

pub struct RunningStore {
    pub store: Arc<Store>,
    worker: StoreWorker,
    pub metrics: Metrics,
}

impl Deref for RunningStore {
    type Target = StoreWorker;

    fn deref(&self) -> &StoreWorker {
        &self.worker
    }
}

impl Drop for RunningStore {
    /// As a kill does, it leaves everything as it is.
    fn drop(&mut self) {
        self.store.barrier.close(Duration::ZERO);
        self.store.maintenance.stop();
        self.store.unlock();
    }
}

impl RunningStore {
    fn insert(&self, partition: usize, record: Record) -> Option<EntryHandle> {
        let options =
            InsertOptions { object_bytes: record.body().len() as u64, ..Default::default() };
        self.worker.insert(partition, record, options)
    }

    fn put(&self, partition: usize, object: u64, length: usize) -> Option<EntryHandle> {
        self.insert(partition, self.record(head(object), &[body(object, length)], b"head"))
    }

    async fn fill_partition(
        &self,
        partition: usize,
        objects: Range<u64>,
        length: impl Fn(u64) -> usize,
    ) {
        for object in objects {
            if !self.store.has_room_in_ram() {
                self.settle().await;
            }
            assert!(self.put(partition, object, length(object)).is_some());
        }
        self.settle().await;
    }

    async fn fill(&self, objects: Range<u64>, length: usize) {
        self.fill_partition(0, objects, |_| length).await;
    }

    /// Waits for the verification and for every write that is due.
    pub async fn settle(&self) {
        self.store.verified.wait().await;
        self.drain().await;
        while !self.is_idle() {
            self.drain().await;
        }
    }

    async fn get(&self, partition: usize, key: &RecordKey) -> Option<Record> {
        self.read(self.find(partition, key)?, key).await
    }

    /// How many of the objects can be read. Whatever is read must be right.
    async fn hits_in(&self, partition: usize, objects: Range<u64>) -> u64 {
        let mut hits = 0;
        for object in objects {
            if let Some(record) = self.get(partition, &head(object)).await {
                assert!(
                    record.body() == body(object, record.body().len()) && record.head() == b"head"
                );
                hits += 1;
            }
        }
        hits
    }

    async fn hits(&self, objects: Range<u64>) -> u64 {
        self.hits_in(0, objects).await
    }

    fn touch_all(&self, objects: Range<u64>) {
        objects
            .filter_map(|object| self.find(0, &head(object)))
            .for_each(|handle| self.touch(handle));
    }

    fn policy_state(&self, handle: EntryHandle) -> u16 {
        let mut shard = self.store.shard(handle).lock().unwrap();
        shard.state.memory.unbounded_policy().export(handle.insertion.slot)
    }

    async fn purge(&self, object: u64, sequence: u64) -> Result<(), NotDurable> {
        let hash = head(object).object as u64;
        self.remove_url(hash);
        self.store.journal(Purge { kind: PurgeKind::Url, hash, soft: false, sequence }, true).await
    }

    pub fn purges(&self) -> Vec<Purge> {
        self.store.space().array.journal().purges()
    }

    fn latest_sequence(&self) -> u64 {
        self.store.space().array.journal().latest_sequence()
    }

    pub fn checkpoint(&self) {
        self.store.checkpoint(Occasion::Routine);
    }

    /// Waits for the checkpoint that a start makes, and ends the background work.
    pub fn stop_maintenance(&self) {
        self.store.maintenance.stop();
    }

    pub fn checkpoint_and_truncate(&self) {
        self.store
            .checkpoint(Occasion::Routine)
            .inspect(|&truncation| self.store.space().array.journal().truncate(truncation));
    }

    async fn close(self) {
        self.settle().await;
        self.store.close();
    }

    /// The sum of the series whose text starts so.
    pub fn metric(&self, start: &str) -> f64 {
        let text = self.metrics.render();
        let lines: Vec<_> = text.lines().filter(|line| line.starts_with(start)).collect();
        assert!(!lines.is_empty(), "no {start}");
        lines.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Checks that every page and every byte of RAM in use belongs to an entry, and the reverse.
    pub async fn audit(&self) {
        self.settle().await;
        let (mut on_disk, mut in_ram) = (0, 0);
        for shard in &self.store.shards {
            let mut locked = shard.lock().unwrap();
            assert!(
                locked.slots().writer.is_consistent()
                    && locked.state.memory.unbounded_policy().verify()
            );
            for entry in
                (0..locked.slots().writer.extent()).filter_map(|slot| shard.table.entry(slot))
            {
                *(if entry.location.is_waiting() { &mut in_ram } else { &mut on_disk }) +=
                    entry.location.pages();
            }
        }
        assert_eq!(self.store.space().used_pages(), on_disk);
        assert_eq!(self.store.held_bytes(), in_ram * PAGE_SIZE as u64);
    }
}
