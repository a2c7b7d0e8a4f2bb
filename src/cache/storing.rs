//! Storing, renewing and dropping heads.
//!
//! A head with an inline body is renewed by detaching that body: the record stays where it is, under
//! a key with the body's version, and a head without a body takes its place. From then on a renewal
//! writes one page, and a hit from a device costs two reads.

use std::borrow::Cow;

use bytes::Bytes;
use http::header::VARY;

use super::body::BodyRecords;
use super::head::{Head, HeadForm};
use super::names::{ObjectAddress, ObjectId};
use super::object::{StoredObject, now};
use super::purges::PurgeStatus;
use super::worker::{Access, CacheWorker};
use crate::store::{EntryHandle, InsertOptions, Predecessor};

/// A record of up to this many pages is rewritten, which costs no more than detaching its body.
const ALWAYS_REWRITTEN: usize = 2;

/// So is one of up to this many, if it is then fresh for this long. Its next renewal is far off, and
/// until then a second record would cost it more room and reads than the write is worth.
const SOMETIMES_REWRITTEN: usize = 8;
const LONG_LIFETIME_SECONDS: i64 = 3600;

/// A head on its way to the store.
struct NewHead<'a> {
    slot: ObjectAddress,
    /// The id of the object's first variant, which purges name.
    object: ObjectId,
    head: &'a Head,
    access: Access,
}

impl CacheWorker {
    /// Stores a head at `slot`, with the body if it is inline, unless a purge of `object` has come
    /// since it was requested.
    pub fn insert_head(
        &self,
        slot: ObjectAddress,
        object: ObjectId,
        head: &Head,
        inline: &[Bytes],
        access: Access,
    ) {
        self.put(
            &NewHead { slot, object, head, access },
            HeadForm::Plain,
            inline,
            Predecessor::Replaced,
        );
    }

    /// As [`Self::insert_head`], for the body of `stale`, which the origin has confirmed.
    pub fn renew_head(
        &self,
        slot: ObjectAddress,
        object: ObjectId,
        head: &Head,
        stale: &StoredObject,
        access: Access,
    ) {
        let (new, renewed) =
            (NewHead { slot, object, head, access }, Predecessor::Renewed(stale.handle));
        if head.has_body
            && head.is_inline()
            && let Some(body) =
                self.store.find(slot.partition, &slot.id.detached_body(head.version))
        {
            self.touch(body, access);
            self.put(&new, HeadForm::Detached, &[], renewed);
            return;
        }
        let is_long_lived = head.freshness.remaining(now()) >= LONG_LIFETIME_SECONDS;
        let rewritten_pages = if is_long_lived { SOMETIMES_REWRITTEN } else { ALWAYS_REWRITTEN };
        if !self.detach(&new, stale, rewritten_pages) {
            self.put(&new, HeadForm::Plain, std::slice::from_ref(&stale.inline), renewed);
        }
    }

    /// Drops a head, unless another has taken its place.
    pub fn forget(&self, object: &StoredObject) {
        self.cache.store.remove_entry(object.handle);
    }

    /// Spares the look-ups of other variants, which pass this one, the reading of its body.
    pub(super) fn detach_passed(&self, object: ObjectId, passed: &StoredObject) {
        let new =
            NewHead { slot: passed.address, object, head: &passed.head, access: Access::Counted };
        self.detach(&new, passed, ALWAYS_REWRITTEN);
    }

    /// Drops a head that is purged or dead, and gives the bytes that this frees. The first variant
    /// leaves a placeholder if it has siblings, since they are found only through it.
    pub(super) fn drop_head(
        &self,
        slot: ObjectAddress,
        object: ObjectId,
        handle: EntryHandle,
        head: &Head,
    ) -> u64 {
        let leaves_placeholder =
            slot.id == object && !head.selector.is_empty() && self.has_siblings(slot);
        let freed = self.cache.store.remove_entry(handle);
        if leaves_placeholder
            && freed > 0
            && self.store.find(slot.partition, &slot.id.head()).is_none()
        {
            let placeholder = Head {
                key: head.key.clone(),
                selector: head.selector.clone(),
                headers: head
                    .headers
                    .get_all(VARY)
                    .iter()
                    .map(|value| (VARY, value.clone()))
                    .collect(),
                length: None,
                has_body: false,
                purge_sequence: self.purge_sequence(),
                ..*head
            };
            let new = NewHead { slot, object, head: &placeholder, access: Access::Warm };
            self.put(&new, HeadForm::Placeholder, &[], Predecessor::Replaced);
        }
        freed
    }

    pub(super) fn has_siblings(&self, first: ObjectAddress) -> bool {
        first
            .siblings()
            .any(|slot| self.store.find_anywhere(slot.partition, &slot.id.head()).is_some())
    }

    /// False if the record of `stored` is no longer than `pages`, or is no longer in its place.
    fn detach(&self, new: &NewHead<'_>, stored: &StoredObject, pages: usize) -> bool {
        let record = stored.loaded.record();
        !record.body().is_empty()
            && record.pages() > pages
            && stored.address == new.slot
            && self.put(
                new,
                HeadForm::Detached,
                &[],
                Predecessor::KeptAsBody(stored.handle, new.head.version.0),
            )
    }

    /// Says whether it was stored.
    fn put(
        &self,
        new: &NewHead<'_>,
        form: HeadForm,
        inline: &[Bytes],
        predecessor: Predecessor,
    ) -> bool {
        let (cache, slot) = (&*self.cache, new.slot);
        let body = BodyRecords::of(slot, new.head, form, self.hasher());
        let options = InsertOptions {
            object_bytes: new.head.length.filter(|_| new.head.has_body).unwrap_or(0),
            has_dependents: body.is_some(),
            is_forced: new.access == Access::Warm,
            predecessor,
        };
        let is_stored = cache.purges.while_no_purge_begins(new.object, new.head, |status| {
            // A pass that is in progress will not visit it, so it must reflect every purge so far.
            let head = match status {
                PurgeStatus::Purged => return false,
                PurgeStatus::Unaffected => Cow::Borrowed(new.head),
                PurgeStatus::Expired(_) => Cow::Owned(Head {
                    freshness: status.apply(new.head.freshness, now()),
                    purge_sequence: self.purge_sequence(),
                    ..new.head.clone()
                }),
            };
            let record = self.store.record(slot.id.head(), inline, &head.encode(form));
            cache.ram.invalidate(&slot.id.head());
            let is_stored = self.store.insert(slot.partition, record, options).is_some();
            if let Some(time) =
                head.dies_at(head.freshness).filter(|_| form != HeadForm::Placeholder)
            {
                cache.inbox.note_death(time);
            }
            if let Some(body) = body.filter(|_| is_stored && cache.store.scan().is_some()) {
                cache.inbox.claimed.lock().push(body);
            }
            is_stored
        });
        cache.ram.yield_to(&cache.store);
        is_stored
    }
}
