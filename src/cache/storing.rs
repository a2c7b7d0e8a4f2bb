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
use super::names::{ObjectAddress, ObjectId, PROBES, SIBLINGS};
use super::object::{StoredObject, now};
use super::purges::PurgeStatus;
use super::worker::{Access, CacheWorker};
use crate::store::{EntryHandle, InsertOptions, Predecessor};

/// A body of up to this many bytes is rewritten, which costs little more than detaching it.
const ALWAYS_REWRITTEN: u64 = 4 << 10;

/// So is one of up to this many, if it is then fresh for this long. Its next renewal is far off, and
/// until then a second record would cost it more room and reads than the write is worth.
const SOMETIMES_REWRITTEN: u64 = 32 << 10;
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
        self.put_whole(&NewHead { slot, object, head, access }, inline, Predecessor::Replaced);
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
        let body = self.store.find(slot.partition, &slot.id.detached_body(head.version));
        let is_stored = if let Some(body) = body.filter(|_| head.has_body && head.is_inline()) {
            self.touch(body, access);
            self.put(&new, HeadForm::Detached, &[], renewed).is_some()
        } else {
            let is_long_lived = head.freshness.remaining(now()) >= LONG_LIFETIME_SECONDS;
            let rewritten = if is_long_lived { SOMETIMES_REWRITTEN } else { ALWAYS_REWRITTEN };
            stale.form == HeadForm::Plain
                && stale.address == slot
                && self.detach(&new, stale.handle, rewritten)
                || self.put_whole(&new, std::slice::from_ref(&stale.inline), renewed)
        };
        // The former head must not go on allowing what the new one forbids.
        if !is_stored && head.freshness.usable_until().0 < stale.head.freshness.usable_until().0 {
            self.forget(stale);
        }
    }

    /// Drops a head, unless another has taken its place.
    pub fn forget(&self, object: &StoredObject) {
        self.cache.store.remove_entry(object.handle);
    }

    /// Spares the look-ups of other variants, which pass this plain head, the reading of its body.
    pub(super) fn detach_passed(
        &self,
        slot: ObjectAddress,
        object: ObjectId,
        handle: EntryHandle,
        head: &Head,
    ) {
        self.detach(
            &NewHead { slot, object, head, access: Access::Counted },
            handle,
            ALWAYS_REWRITTEN,
        );
    }

    /// Whether look-ups of other variants may read this head on their way.
    pub(super) fn may_be_passed(&self, slot: ObjectAddress, object: ObjectId, head: &Head) -> bool {
        let first = ObjectAddress { id: object, ..slot };
        !head.selector.is_empty()
            && match first.siblings().position(|sibling| sibling == slot) {
                Some(number) => (1..PROBES)
                    .any(|step| self.has_head(first.sibling((number as u8 + step) % SIBLINGS))),
                None => self.has_siblings(first),
            }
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
        first.siblings().any(|slot| self.has_head(slot))
    }

    fn has_head(&self, slot: ObjectAddress) -> bool {
        self.store.find_anywhere(slot.partition, &slot.id.head()).is_some()
    }

    /// Replaces the plain head at `handle`, unless its inline body has at most `bytes` or it has gone.
    fn detach(&self, new: &NewHead<'_>, handle: EntryHandle, bytes: u64) -> bool {
        let Head { has_body, length, version, .. } = *new.head;
        has_body
            && new.head.is_inline()
            && length > Some(bytes)
            && self
                .put(new, HeadForm::Detached, &[], Predecessor::KeptAsBody(handle, version.0))
                .is_some()
    }

    /// Stores a head with its inline body. Says whether it was stored.
    fn put_whole(&self, new: &NewHead<'_>, inline: &[Bytes], predecessor: Predecessor) -> bool {
        let Some(handle) = self.put(new, HeadForm::Plain, inline, predecessor) else {
            return false;
        };
        if self.may_be_passed(new.slot, new.object, new.head) {
            self.detach(new, handle, ALWAYS_REWRITTEN);
        }
        true
    }

    fn put(
        &self,
        new: &NewHead<'_>,
        form: HeadForm,
        inline: &[Bytes],
        predecessor: Predecessor,
    ) -> Option<EntryHandle> {
        let (cache, slot) = (&*self.cache, new.slot);
        let body = BodyRecords::of(slot, new.head, form, self.hasher());
        let options = InsertOptions {
            object_bytes: new.head.length.filter(|_| new.head.has_body).unwrap_or(0),
            has_dependents: body.is_some(),
            is_forced: new.access == Access::Warm,
            predecessor,
        };
        let handle = cache.purges.while_no_purge_begins(new.object, new.head, |status| {
            // A pass that is in progress will not visit it, so it must reflect every purge so far.
            let head = match status {
                PurgeStatus::Purged => return None,
                PurgeStatus::Unaffected => Cow::Borrowed(new.head),
                PurgeStatus::Expired(_) => Cow::Owned(Head {
                    freshness: status.apply(new.head.freshness, now()),
                    purge_sequence: self.purge_sequence(),
                    ..new.head.clone()
                }),
            };
            let record = self.store.record(slot.id.head(), inline, &head.encode(form));
            cache.ram.invalidate(&slot.id.head());
            let handle = self.store.insert(slot.partition, record, options);
            if let Some(time) =
                head.dies_at(head.freshness).filter(|_| form != HeadForm::Placeholder)
            {
                cache.inbox.note_death(time);
            }
            if let Some(body) = body.filter(|_| handle.is_some() && cache.store.scan().is_some()) {
                cache.inbox.claimed.lock().push(body);
            }
            handle
        });
        cache.ram.yield_to(&cache.store);
        handle
    }
}
