//! One worker's handle on the store.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use tokio::task::AbortHandle;

use super::hits::HitBuffer;
use super::shard::InsertOptions;
use super::writer::RecordWriter;
use super::{EntryHandle, Store, space, url_heads};
use crate::disk::{Engine, ReadFault, Record, RecordKey};
use crate::index::{DiskLocation, Fingerprint, IndexEntry};

#[derive(Clone)]
pub struct StoreWorker(Rc<WorkerState>);

struct WorkerState {
    store: Arc<Store>,
    engine: Engine,
    hits: Rc<HitBuffer>,
    flusher: AbortHandle,
    writer: Rc<RecordWriter>,
}

impl Drop for WorkerState {
    fn drop(&mut self) {
        self.flusher.abort();
        self.writer.end();
    }
}

impl StoreWorker {
    pub(super) fn new(store: Arc<Store>) -> Self {
        let (engine, hits) = (store.space.array.engine(), HitBuffer::new(store.clone()));
        let flusher = tokio::task::spawn_local(hits.clone().flush_when_due()).abort_handle();
        let writer = RecordWriter::start(store.clone(), engine.clone());
        Self(Rc::new(WorkerState { store, engine, hits, flusher, writer }))
    }

    /// Takes no lock and does no I/O.
    pub fn find(&self, partition: usize, key: &RecordKey) -> Option<EntryHandle> {
        let (store, fingerprint) = (&self.0.store, Fingerprint::of(key));
        let shard = store.partitions[partition].shard_of(fingerprint);
        let handle = EntryHandle::new(shard, store.shards[shard].table.find(fingerprint)?);
        let location = store.location(handle)?;
        (location.is_waiting() || store.space.working().has(location.device())).then_some(handle)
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
        if let Some(mut shard) = self.0.store.shard(handle).lock(&self.0.store) {
            shard.promote(handle.insertion);
            self.0.writer.queue(shard.take_due());
        }
    }

    /// The record, verified. Any fault is a miss.
    pub async fn read(&self, handle: EntryHandle, key: &RecordKey) -> Option<Record> {
        let (store, insertion) = (&*self.0.store, handle.insertion);
        let shard = store.shard(handle);
        let mut location = store.location(handle)?;
        if location.is_waiting() {
            if let Some(record) = shard.waiting.lock().record(insertion) {
                return (record.key() == *key).then_some(record);
            }
            // It has been written this instant, or it died with another process.
            location = store.location(handle).filter(|location| !location.is_waiting())?;
        }
        let runs = space::runs(
            &shard.table.locations(IndexEntry { fingerprint: insertion.fingerprint, location }),
        );
        match self.0.engine.read(location.device(), &runs, key).await {
            Ok(record) if space::short_checksum(&record) == insertion.short_checksum => {
                return Some(record);
            }
            Ok(_) | Err(ReadFault::Mismatch) => self.drop_unreadable(handle, location, true),
            Err(ReadFault::Failed) => self.drop_unreadable(handle, location, false),
            Err(ReadFault::Unavailable) => {}
        }
        store.notice_faults();
        None
    }

    /// Costs one copy, and the checksum.
    pub fn record(&self, key: RecordKey, body: &[Bytes], head: &[u8]) -> Record {
        self.0.store.space.array.record(key, body, head)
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
        if store.held.left() < record.footprint() as u64 || store.space.working().is_empty() {
            store.metrics.shed.inc();
            return None;
        }
        let number = store.partitions[partition].shard_of(fingerprint);
        let mut shard = store.shards[number].lock(store)?;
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
        let shard = &store.shards[store.partitions[partition].shard_of(fingerprint)];
        // Until its survey, a shard's chains may hide an entry that its slots will bring back.
        if store.verified.initialized() && shard.table.find(fingerprint).is_none() {
            return;
        }
        if let Some(mut locked) = shard.lock(store) {
            shard.table.find(fingerprint).inspect(|found| locked.remove(found.slot));
        }
    }

    /// Drops the heads that a hard URL purge with this hash covers, as its journalling requires.
    pub fn remove_url(&self, hash: u64) {
        for partition in 0..self.0.store.partitions.len() {
            url_heads(hash).for_each(|key| self.remove(partition, &key));
        }
    }

    /// Call it before the worker's runtime ends.
    pub async fn drain(&self) {
        self.0.hits.flush();
        self.0.writer.drain().await;
    }

    /// Whether this worker has nothing left to write.
    pub(super) fn is_idle(&self) -> bool {
        self.0.writer.is_idle()
    }

    /// Reads pin nothing, so pages that were reused under one are a plain miss. Only if the index
    /// still points at them are they damaged.
    fn drop_unreadable(&self, handle: EntryHandle, location: DiskLocation, is_damage: bool) {
        let store = &*self.0.store;
        let Some(mut shard) = store.shard(handle).lock(store) else { return };
        if store.location(handle) == Some(location) {
            shard.remove(handle.insertion.slot);
            if let Some(device) = store.space.array.device(location.device()).filter(|_| is_damage)
            {
                device.count_damage();
            }
        }
    }
}
