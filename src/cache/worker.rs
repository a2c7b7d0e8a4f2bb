//! One worker's handle on the cache, with its own layer of parsed heads.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use super::body::PinTable;
use super::clock::ClockMap;
use super::head::{Head, HeadForm};
use super::names::{KeyHasher, ObjectAddress, ObjectId, PurgeSequence};
use super::object::{StoredObject, expired_long_ago, now};
use super::purges::{PurgeCheck, PurgeStatus};
use super::ram::{LoadedRecord, RecordPin, Source};
use super::shared::SharedCache;
use crate::store::{EntryHandle, RecordKey, StoreWorker};

/// A parsed head takes about a KiB that the RAM tier does not count. Weighing each as at least a
/// 16,384th of the layer keeps them under 16 MiB a worker.
const MOST_PARSED_HEADS: u64 = 16_384;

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

/// A head, and where its bytes came from.
pub(super) type FoundHead = (Rc<StoredObject>, Source);

struct ParsedHead {
    object: Rc<StoredObject>,
    _pins: (RecordPin, Option<RecordPin>),
}

pub struct CacheWorker {
    pub(super) cache: Arc<SharedCache>,
    pub(super) store: StoreWorker,
    pub(super) pins: Arc<PinTable>,
    parsed: RefCell<ClockMap<ObjectAddress, ParsedHead>>,
}

impl CacheWorker {
    pub(super) fn of(cache: Arc<SharedCache>) -> Self {
        Self {
            store: StoreWorker::new(cache.store.clone()),
            pins: cache.pins.new_table(),
            cache,
            parsed: RefCell::default(),
        }
    }

    pub fn hasher(&self) -> &KeyHasher {
        &self.cache.hasher
    }

    /// What a head fetched from now on must carry.
    pub fn purge_sequence(&self) -> PurgeSequence {
        self.cache.purges.latest()
    }

    pub fn purge_status(&self, object: ObjectId, head: &Head) -> PurgeStatus {
        self.cache.purges.status(object, head)
    }

    /// Whether a look-up that found this first variant, which has no Vary, would find it again.
    pub fn may_reuse(&self, found: &StoredObject) -> bool {
        found.is_reused.set(true);
        self.is_current(found, found.address.id) && found.checked.get().1 != PurgeStatus::Purged
    }

    pub fn record_hit(&self, object: &StoredObject, access: Access) {
        self.touch(object.handle, access);
        if let Some(body) = object.body {
            self.touch(body, access);
        }
    }

    /// Waits a little if the devices are behind with their writes.
    pub async fn wait_for_room(&self) {
        self.store.room().await;
    }

    pub async fn drain(&self) {
        self.store.drain().await;
    }

    pub(super) fn touch(&self, handle: EntryHandle, access: Access) {
        if access.is_counted() {
            self.store.touch(handle);
        }
        if access == Access::Warm {
            self.store.promote(handle);
        }
    }

    /// The head at `address`, with what the purges of `object` say of it. A detached body may not
    /// have been loaded.
    pub(super) async fn checked_head(
        &self,
        address: ObjectAddress,
        object: ObjectId,
        access: Access,
    ) -> Option<FoundHead> {
        let parsed = self.parsed.borrow_mut().get(&address).map(|parsed| parsed.object.clone());
        match parsed.filter(|found| self.is_current(found, object)) {
            Some(found) => Some((found, Source::Ram)),
            None => self.load_head(address, object, access).await,
        }
    }

    /// Completes a head with its detached body, unless that is gone.
    pub(super) async fn with_body(
        &self,
        (found, source): FoundHead,
        access: Access,
    ) -> Option<FoundHead> {
        let key = found.address.id.detached_body(found.head.version);
        let handle = self.store.find(found.address.partition, &key)?;
        let body = self.load(&key, handle, access).await?;
        let is_its_own = Head::version_of(body.record().head()) == Some(found.head.version)
            && Some(body.record().body().len() as u64) == found.head.length;
        let object = is_its_own.then(|| {
            let (head, loaded, checked) =
                (found.head.clone(), found.loaded.clone(), found.checked.clone());
            Rc::new(StoredObject {
                head,
                loaded,
                checked,
                inline: body.clone().into_body(),
                body: Some(handle),
                is_reused: Cell::new(false),
                ..*found
            })
        })?;
        self.keep_parsed(&object, Some(&body));
        Some((object, if source == Source::Ram { body.source } else { source }))
    }

    pub(super) async fn load(
        &self,
        key: &RecordKey,
        handle: EntryHandle,
        access: Access,
    ) -> Option<LoadedRecord> {
        self.cache
            .ram
            .load((&self.cache.store, &self.store), key, handle, access.is_counted())
            .await
    }

    /// The index is asked last, since it is what reflects a purge that has been forgotten.
    fn is_current(&self, found: &StoredObject, object: ObjectId) -> bool {
        if found.checked.get().0 != self.purge_sequence() {
            let check = self.cache.purges.check_stored(object, &found.head);
            if check.is_outdated {
                return false;
            }
            found.checked.set((check.latest, check.status));
        }
        self.store.holds(found.handle)
            && !found.loaded.is_invalidated()
            && found.body.is_none_or(|body| self.store.holds(body))
    }

    async fn load_head(
        &self,
        address: ObjectAddress,
        object: ObjectId,
        access: Access,
    ) -> Option<FoundHead> {
        let key = address.id.head();
        let handle = self.store.find(address.partition, &key)?;
        let loaded = self.load(&key, handle, access).await?;
        let (mut head, form) = Head::decode(loaded.record().head())?;
        let inline_length =
            head.length.filter(|_| head.has_body && head.is_inline() && form == HeadForm::Plain);
        if loaded.record().body().len() as u64 != inline_length.unwrap_or(0) {
            return None;
        }

        let PurgeCheck { latest, mut status, is_outdated } =
            self.cache.purges.check_stored(object, &head);
        if status == PurgeStatus::Unaffected && self.cache.store.is_expired(handle) {
            head.freshness = expired_long_ago(head.freshness, now());
        }
        if is_outdated && status != PurgeStatus::Purged {
            (head.freshness, head.purge_sequence) = (status.apply(head.freshness, now()), latest);
            status = PurgeStatus::Unaffected;
        }
        let (source, checked) = (loaded.source, Cell::new((latest, status)));
        let (head, inline) = (Arc::new(head), loaded.clone().into_body());
        let object = Rc::new(StoredObject {
            head,
            inline,
            address,
            handle,
            loaded,
            form,
            body: None,
            checked,
            is_reused: Cell::new(false),
        });
        self.keep_parsed(&object, None);
        Some((object, source))
    }

    /// Only records that the RAM tier counts are kept.
    fn keep_parsed(&self, object: &Rc<StoredObject>, body: Option<&LoadedRecord>) {
        let (mut parsed, budget) = (self.parsed.borrow_mut(), self.cache.worker_memory);
        let records = || body.into_iter().chain([&object.loaded]);
        let weight = records()
            .map(|loaded| loaded.record().footprint() as u64)
            .sum::<u64>()
            .max(budget / MOST_PARSED_HEADS);
        if records().all(|loaded| loaded.resident)
            && weight <= budget
            && parsed.shrink_to(budget - weight, |parsed| parsed.object.is_reused.take())
        {
            let _pins = (object.loaded.pin(), body.map(LoadedRecord::pin));
            parsed.insert(object.address, ParsedHead { object: object.clone(), _pins }, weight);
        }
    }
}
