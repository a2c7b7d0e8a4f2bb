//! One worker's handle on the store.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::AbortHandle;

use super::handle::{EntryHandle, is_checksum_of, url_heads};
use super::hits::HitBuffer;
use super::insertion::{InsertOptions, Predecessor};
use super::space;
use super::state::Store;
use super::writer::RecordWriter;
use crate::disk::{Engine, PageRuns, PartChecksums, ReadFault, Record, RecordKey, RecordPart};
use crate::index::{DiskLocation, Fingerprint, IndexEntry};

#[derive(Clone)]
pub struct StoreWorker(Rc<StoreWorkerState>);

struct StoreWorkerState {
    store: Arc<Store>,
    engine: Engine,
    hits: Rc<HitBuffer>,
    flusher: AbortHandle,
    writer: Rc<RecordWriter>,
}

pub enum RecordSource {
    Ram(Record),
    Disk(DiskLocation, PageRuns),
}

impl Drop for StoreWorkerState {
    fn drop(&mut self) {
        self.flusher.abort();
        self.writer.end();
    }
}

impl StoreWorker {
    /// Must be called, and the result used, inside the worker's `LocalSet`.
    pub fn new(store: Arc<Store>) -> Self {
        let (engine, hits) = (store.space().array.engine(), HitBuffer::new(store.clone()));
        let flusher = tokio::task::spawn_local(hits.clone().flush_when_due()).abort_handle();
        let writer = RecordWriter::start(store.clone(), engine.clone());
        Self(Rc::new(StoreWorkerState { store, engine, hits, flusher, writer }))
    }

    pub(super) fn store(&self) -> &Store {
        &self.0.store
    }

    pub(super) fn engine(&self) -> &Engine {
        &self.0.engine
    }

    /// Takes no lock and does no I/O.
    pub fn find(&self, partition: usize, key: &RecordKey) -> Option<EntryHandle> {
        let (store, handle) = (&self.0.store, self.find_anywhere(partition, key)?);
        let location = store.location(handle)?;
        (location.is_waiting() || store.space().working().has(location.device())).then_some(handle)
    }

    /// As [`StoreWorker::find`], but it also finds what is on a failed device.
    pub fn find_anywhere(&self, partition: usize, key: &RecordKey) -> Option<EntryHandle> {
        let (store, fingerprint) = (self.store(), Fingerprint::of(key));
        let shard = store.context.partitions[partition].shard_of(fingerprint);
        Some(EntryHandle::new(shard, store.shards[shard].table.find(fingerprint)?))
    }

    /// False once the record has been evicted, removed or replaced.
    pub fn holds(&self, handle: EntryHandle) -> bool {
        self.0.store.location(handle).is_some()
    }

    /// Whether the record is still only in RAM.
    pub fn is_waiting(&self, handle: EntryHandle) -> bool {
        self.0.store.location(handle).is_some_and(DiskLocation::is_waiting)
    }

    /// Counts a hit. It never waits.
    pub fn touch(&self, handle: EntryHandle) {
        self.0.hits.note(handle);
    }

    /// Admits a record to the old generation without a contest. It takes the shard's lock.
    pub fn promote(&self, handle: EntryHandle) {
        if let Some(mut shard) = self.0.store.shard(handle).lock() {
            shard.promote(handle.insertion);
            self.0.writer.queue(shard.take_due());
        }
    }

    /// The record, verified. Any fault is a miss.
    pub async fn read(&self, handle: EntryHandle, key: &RecordKey) -> Option<Record> {
        let key = key.as_stored();
        let (location, runs) = match self.locate(handle)? {
            RecordSource::Ram(record) => return (record.key() == key).then_some(record),
            RecordSource::Disk(location, runs) => (location, runs),
        };
        let outcome = self.0.engine.read(location.device(), &runs, &key).await;
        self.accept(handle, location, outcome, Record::checksum).ok()
    }

    /// The `wanted` bytes of a block's body, read and verified without the rest. If that fails, reading
    /// the whole record may still work, and otherwise finds out why not.
    pub async fn read_part(
        &self,
        handle: EntryHandle,
        key: &RecordKey,
        wanted: &Range<usize>,
        known: Option<&PartChecksums>,
    ) -> Option<RecordPart> {
        let RecordSource::Disk(location, runs) = self.locate(handle)? else { return None };
        let part = self.0.engine.read_part(location.device(), &runs, key, wanted, known).await.ok();
        part.filter(|part| handle.has_checksum(part.checksums.record) && self.holds(handle))
    }

    pub(super) fn locate(&self, handle: EntryHandle) -> Option<RecordSource> {
        let (store, insertion) = (&*self.0.store, handle.insertion);
        let (shard, mut location) = (store.shard(handle), store.location(handle)?);
        if location.is_waiting() {
            if let Some(record) = shard.waiting.lock().record(insertion) {
                return Some(RecordSource::Ram(record));
            }
            // It has been written this instant, or it died with another process.
            location = store.location(handle).filter(|location| !location.is_waiting())?;
        }
        let locations =
            shard.table.locations(IndexEntry { fingerprint: insertion.fingerprint, location });
        Some(RecordSource::Disk(location, space::runs(&locations)))
    }

    /// Checks that what was read is the entry's own record, and drops an entry whose record is lost.
    pub(super) fn accept<T>(
        &self,
        handle: EntryHandle,
        location: DiskLocation,
        outcome: Result<T, ReadFault>,
        checksum: impl Fn(&T) -> u32,
    ) -> Result<T, ReadFault> {
        let fault = match outcome {
            Ok(read) if is_checksum_of(checksum(&read), location.short_checksum()) => {
                return Ok(read);
            }
            Ok(_) => ReadFault::Mismatch,
            Err(fault) => fault,
        };
        // A device that has just failed is to blame, not the record.
        let has_failed = self
            .0
            .store
            .space()
            .array
            .device(location.device())
            .is_some_and(|device| !device.is_up());
        let fault = if has_failed { ReadFault::Unavailable } else { fault };
        if fault != ReadFault::Unavailable {
            self.drop_unreadable(handle, location, fault == ReadFault::Mismatch);
        }
        self.0.store.notice_faults();
        Err(fault)
    }

    /// Costs one copy, and the checksum.
    pub fn record(&self, key: RecordKey, body: &[Bytes], head: &[u8]) -> Record {
        self.0.store.space().array.record(key, body, head)
    }

    /// Stores a record in place of any with the same key, and counts one access. None when it is
    /// shed, or the store is read-only.
    pub fn insert(
        &self,
        partition: usize,
        record: Record,
        options: InsertOptions,
    ) -> Option<EntryHandle> {
        let store = &*self.0.store;
        if !store.barrier.is_open() || !record.is_storable() {
            return None;
        }
        let fingerprint = Fingerprint::of(&record.key());
        store.estimator.count(1);
        if store.estimator.is_sampled(fingerprint.popularity()) {
            store.estimator.observe(fingerprint.popularity(), record.pages() as u64);
        }
        if store.held.left() < record.footprint() as u64 || store.space().working().is_empty() {
            store.context.metrics.shed.inc();
            // What it was to replace is out of date.
            if options.predecessor == Predecessor::Replaced {
                self.remove(partition, &record.key());
            }
            return None;
        }
        let number = store.context.partitions[partition].shard_of(fingerprint);
        let mut shard = store.shards[number].lock()?;
        self.0.hits.apply(&mut shard);
        let insertion = shard.insert(fingerprint, record, options);
        self.0.writer.queue(shard.take_due());
        insertion.map(|insertion| EntryHandle::new(number, insertion))
    }

    /// Waits a little if the devices are behind with their writes.
    pub async fn room(&self) {
        self.0.writer.room().await;
    }

    /// Drops a record, whether it has been written, is being written or waits.
    pub fn remove(&self, partition: usize, key: &RecordKey) {
        let (store, fingerprint) = (&*self.0.store, Fingerprint::of(key));
        let shard = &store.shards[store.context.partitions[partition].shard_of(fingerprint)];
        // Until it is verified, a shard's chains may hide an entry that its slots will bring back.
        if store.verified.initialized() && shard.table.find(fingerprint).is_none() {
            return;
        }
        if let Some(mut locked) = shard.lock() {
            shard.table.find(fingerprint).inspect(|found| locked.remove(found.slot));
        }
    }

    /// Drops the heads that a hard URL purge with this hash covers, as its journalling requires.
    /// Returns false if no device's checkpoint can list any of them.
    pub fn remove_url(&self, hash: u64) -> bool {
        let (store, mut is_listed) = (&*self.0.store, false);
        for fingerprint in url_heads(hash) {
            for partition in &store.context.partitions {
                let shard = &store.shards[partition.shard_of(fingerprint)];
                let Some(mut locked) = shard.lock() else { return true };
                shard.table.find(fingerprint).inspect(|found| locked.remove(found.slot));
                is_listed |= locked.state.tracking.changes.may_be_listed(fingerprint);
            }
        }
        is_listed
    }

    /// Call it before the worker's runtime ends.
    pub async fn drain(&self) {
        self.0.hits.flush();
        self.0.writer.drain().await;
    }

    /// Whether this worker has nothing left to write.
    pub fn is_idle(&self) -> bool {
        self.0.writer.is_idle()
    }

    /// Reads pin nothing, so pages that were reused under one are a plain miss. Only if the index
    /// still points at them are they damaged.
    fn drop_unreadable(&self, handle: EntryHandle, location: DiskLocation, is_damage: bool) {
        let store = &*self.0.store;
        let Some(mut shard) = store.shard(handle).lock() else { return };
        if store.location(handle) == Some(location) {
            shard.remove(handle.insertion.slot);
            if let Some(device) =
                store.space().array.device(location.device()).filter(|_| is_damage)
            {
                device.count_damage();
            }
        }
    }
}
