//! One worker's handle on the cache, with its own layer of parsed heads.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::Cache;
use super::clock::ClockMap;
use super::head::Head;
use super::names::{BlockNumber, KeyHasher, ObjectId};
use super::purges::{PurgeScope, PurgeSequence, PurgeStatus};
use super::ram::{LoadedRecord, Source};
use crate::rules::{Freshness, Timestamp};
use crate::store::{EntryHandle, InsertOptions, NotDurable, Purge, RecordKey, StoreWorker};

/// The most that a record gives to a head.
const LARGEST_HEAD: usize = 128 << 10;

/// A parsed head takes about a KiB that the RAM tier does not count. Weighing each as at least a
/// 16,384th of the layer keeps them under 16 MiB a worker.
const MOST_PARSED_HEADS: u64 = 16_384;

/// Where an object's records are filed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ObjectAddress {
    pub partition: usize,
    pub id: ObjectId,
}

/// Whether a request changes what the cache keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Counted,
    /// As `Counted`, and whatever is stored or hit is admitted even to a full cache.
    Warm,
    ReadOnly,
}

impl Access {
    pub fn is_counted(self) -> bool {
        self != Self::ReadOnly
    }
}

/// A stored head, with the body if that fits in its record.
pub struct StoredObject {
    pub head: Arc<Head>,
    pub inline: Bytes,
    pub(super) address: ObjectAddress,
    pub(super) handle: EntryHandle,
    loaded: LoadedRecord,
    /// The verdict of all purges up to a stamp.
    checked: Cell<(PurgeSequence, PurgeStatus)>,
}

impl StoredObject {
    /// The head's freshness, after any soft purge.
    pub fn freshness(&self, now: Timestamp) -> Freshness {
        self.checked.get().1.apply(self.head.freshness, now)
    }

    /// Its headers and inline body. They are moved if it was read for this caller alone.
    pub fn into_parts(self: Rc<Self>) -> (HeaderMap, Bytes) {
        match Rc::try_unwrap(self) {
            Ok(Self { head, inline, .. }) => (Arc::unwrap_or_clone(head).headers, inline),
            Err(shared) => (shared.head.headers.clone(), shared.inline.clone()),
        }
    }
}

pub struct BodyPin;

pub struct CacheWorker {
    pub(super) cache: Arc<Cache>,
    pub(super) store: StoreWorker,
    parsed: RefCell<ClockMap<ObjectAddress, Rc<StoredObject>>>,
}

impl CacheWorker {
    /// Must be made, and used, inside the worker's `LocalSet`.
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { store: cache.store.worker(), cache, parsed: RefCell::default() }
    }

    pub fn hasher(&self) -> &KeyHasher {
        &self.cache.hasher
    }

    /// What a head fetched from now on must carry.
    pub fn purge_sequence(&self) -> PurgeSequence {
        self.cache.purges.latest()
    }

    pub fn purge_status(&self, object: ObjectId, head: &Head) -> PurgeStatus {
        self.cache.purges.purge_status(object, head)
    }

    pub fn count_hit(&self, object: &StoredObject) {
        self.record_hit(object, Access::Counted);
    }

    pub fn record_hit(&self, object: &StoredObject, access: Access) {
        self.touch(object.handle, access);
    }

    fn touch(&self, handle: EntryHandle, access: Access) {
        if access.is_counted() {
            self.store.touch(handle);
        }
        if access == Access::Warm {
            self.store.promote(handle);
        }
    }

    /// The head at `address`, unless a purge of `object` covers it.
    pub(super) async fn head(
        &self,
        address: ObjectAddress,
        object: ObjectId,
        access: Access,
    ) -> Option<(Rc<StoredObject>, Source)> {
        let parsed = self.parsed.borrow_mut().get(&address).cloned();
        let (found, source) = match parsed
            .filter(|found| self.store.holds(found.handle) && !found.loaded.is_invalidated())
        {
            Some(found) => (found, Source::Ram),
            None => self.load_head(address, access).await?,
        };
        let latest = self.purge_sequence();
        if found.checked.get().0 != latest {
            found.checked.set((latest, self.purge_status(object, &found.head)));
        }
        if found.checked.get().1 == PurgeStatus::Purged {
            self.forget(&found);
            return None;
        }
        Some((found, source))
    }

    async fn load_head(
        &self,
        address: ObjectAddress,
        access: Access,
    ) -> Option<(Rc<StoredObject>, Source)> {
        let key = address.id.head();
        let handle = self.store.find(address.partition, &key)?;
        let loaded = self.load(&key, handle, access).await?;
        let head = Head::decode(loaded.record().head())?;
        let inline_length = head.length.filter(|_| head.has_body && head.is_inline());
        if loaded.record().body().len() as u64 != inline_length.unwrap_or(0) {
            return None;
        }
        let (source, resident) = (loaded.source, loaded.resident);
        let weight = loaded.record().footprint() as u64;
        let checked = Cell::new((head.purge_sequence, PurgeStatus::Unaffected));
        let (head, inline) = (Arc::new(head), loaded.clone().into_body());
        let object = Rc::new(StoredObject { head, inline, address, handle, loaded, checked });

        let (mut parsed, budget) = (self.parsed.borrow_mut(), self.cache.worker_memory);
        let weight = weight.max(budget / MOST_PARSED_HEADS);
        if resident && weight <= budget && parsed.shrink_to(budget - weight, |_| false) {
            parsed.insert(address, object.clone(), weight);
        }
        Some((object, source))
    }

    async fn load(
        &self,
        key: &RecordKey,
        handle: EntryHandle,
        access: Access,
    ) -> Option<LoadedRecord> {
        let store = (&*self.cache.store, &self.store);
        self.cache.ram.load(store, key, handle, access.is_counted()).await
    }

    /// Drops a head, unless another has taken its place.
    pub fn forget(&self, object: &StoredObject) {
        if self.store.holds(object.handle) {
            self.store.remove(object.address.partition, &object.address.id.head());
        }
    }

    /// Stores a head at `address`, with the body if it is inline, unless a purge of `object` has come
    /// since it was asked for.
    pub fn store_head(
        &self,
        address: ObjectAddress,
        object: ObjectId,
        head: &Head,
        inline: &[Bytes],
    ) {
        self.insert_head(address, object, head, inline, Access::Counted);
    }

    /// Replaces the head of `stale`, whose body the origin has confirmed.
    pub fn renew_head(
        &self,
        address: ObjectAddress,
        object: ObjectId,
        head: &Head,
        stale: &StoredObject,
        access: Access,
    ) {
        self.insert_head(address, object, head, std::slice::from_ref(&stale.inline), access);
    }

    /// Keeps the blocks of this version for as long as the result lives.
    pub fn pin_body(&self, _partition: usize, _head: &Head) -> BodyPin {
        BodyPin
    }

    pub fn insert_head(
        &self,
        address: ObjectAddress,
        object: ObjectId,
        head: &Head,
        inline: &[Bytes],
        access: Access,
    ) {
        let options = InsertOptions {
            object_bytes: head.length.filter(|_| head.has_body).unwrap_or(0),
            has_dependents: head.has_body && !head.is_inline(),
            is_forced: access == Access::Warm,
        };
        let encoded = head.encode();
        if encoded.len() <= LARGEST_HEAD {
            let record = self.store.record(address.id.head(), inline, &encoded);
            self.cache.ram.invalidate(&address.id.head());
            self.cache.purges.unless_purged(object, head, || {
                self.store.insert(address.partition, record, options);
            });
            self.cache.ram.yield_to(&self.cache.store);
        }
    }

    /// Where a block is, without reading it.
    pub fn locate(&self, partition: usize, head: &Head, number: BlockNumber) -> Option<Source> {
        let key = head.block(number);
        let handle = self.store.find(partition, &key)?;
        let in_ram = self.store.is_waiting(handle) || self.cache.ram.holds(&key, handle);
        Some(if in_ram { Source::Ram } else { Source::Ssd })
    }

    pub fn has_block(&self, partition: usize, head: &Head, number: BlockNumber) -> bool {
        self.store.find(partition, &head.block(number)).is_some()
    }

    pub async fn block(
        &self,
        partition: usize,
        head: &Head,
        number: BlockNumber,
        access: Access,
    ) -> Option<(Bytes, Source)> {
        let key = head.block(number);
        let handle = self.store.find(partition, &key)?;
        let loaded = self.load(&key, handle, access).await?;
        self.touch(handle, access);
        let source = loaded.source;
        Some((self.cache.ram.in_transit(loaded, &self.cache.store), source))
    }

    /// The bytes `within` a block.
    pub async fn block_range(
        &self,
        partition: usize,
        head: &Head,
        number: BlockNumber,
        within: Range<usize>,
        access: Access,
    ) -> Option<(Bytes, Source)> {
        let (body, source) = self.block(partition, head, number, access).await?;
        let end = within.end.min(body.len());
        (within.start < end).then(|| (body.slice(within.start..end), source))
    }

    pub fn store_block(&self, partition: usize, head: &Head, number: BlockNumber, body: &[Bytes]) {
        self.insert_block(partition, head, number, body, Access::Counted);
    }

    pub fn insert_block(
        &self,
        partition: usize,
        head: &Head,
        number: BlockNumber,
        body: &[Bytes],
        access: Access,
    ) {
        let (key, is_forced) = (head.block(number), access == Access::Warm);
        match self.store.find(partition, &key) {
            Some(handle) if is_forced => self.store.promote(handle),
            Some(_) => {}
            None => {
                let object_bytes = head.length.unwrap_or(number.next().start());
                let options = InsertOptions { object_bytes, has_dependents: false, is_forced };
                self.store.insert(partition, self.store.record(key, body, &[]), options);
                self.cache.ram.yield_to(&self.cache.store);
            }
        }
    }

    /// Waits a little if the devices are behind with their writes.
    pub async fn wait_for_room(&self) {
        self.store.room().await;
    }

    /// Puts a purge in force in this process. It survives a crash once it has been journalled.
    pub fn purge(&self, target: PurgeScope<'_>, soft: bool) -> PendingPurge {
        let purge = self.cache.purges.begin(target, soft);
        // With its heads gone, the journal can retire this purge at the next checkpoint.
        if let (PurgeScope::Object(_), false) = (target, soft) {
            self.store.remove_url(purge.hash);
        }
        PendingPurge { cache: self.cache.clone(), purge }
    }

    pub async fn drain(&self) {
        self.store.drain().await;
    }
}

/// A purge that is in force but not yet durable.
pub struct PendingPurge {
    cache: Arc<Cache>,
    purge: Purge,
}

impl PendingPurge {
    pub async fn journal(self) -> Result<(), NotDurable> {
        self.cache.store.journal(self.purge).await
    }
}

impl Drop for PendingPurge {
    fn drop(&mut self) {
        self.cache.purges.settle(&self.purge);
    }
}
