//! Finding the head for a request among an object's variants.
//!
//! The first variant sits at the object's own id, so a response without Vary costs one look-up and
//! the first one tells what the others vary on. The others share a fixed number of sibling slots.
//! That caps the variants, and lets a purge remove them all without reading any.
//!
//! Siblings count only while a first variant that varies alike has been there without a break.
//! Otherwise newer responses may have been served since, and they would take a client back in time.

use std::rc::Rc;

use super::head::{Head, HeadForm};
use super::names::{ObjectAddress, ObjectId, PROBES, SIBLINGS};
use super::object::StoredObject;
use super::purges::PurgeStatus;
use super::ram::Source;
use super::worker::{Access, CacheWorker, FoundHead};
use crate::rules::Vary;
use crate::store::EntryHandle;

/// The outcome of a look-up.
pub struct Lookup {
    pub object: Option<(Rc<StoredObject>, Source)>,
    /// The request's selector, if a stored head told what the object varies on.
    pub selector: Vec<u8>,
    /// The slot that was found, or that would hold what was missing, and what it held.
    witness: (ObjectAddress, Option<EntryHandle>),
}

impl CacheWorker {
    /// Finds the variant of `key` for a request, whose selector `select` gives.
    pub async fn look_up(
        &self,
        address: ObjectAddress,
        key: &[u8],
        access: Access,
        select: impl Fn(&Vary) -> Vec<u8>,
    ) -> Lookup {
        let first = self.head(address, address.id, access).await;
        match first.filter(|(first, _)| first.head.key == key) {
            Some(first)
                if (first.0.form == HeadForm::Plain || first.0.body.is_some())
                    && first.0.head.suits(&select) =>
            {
                Lookup::hit(first)
            }
            // Boxed to keep the future of a plain hit small.
            Some(first) => Box::pin(self.look_further(first, access, select)).await,
            None => Lookup::miss(Vec::new(), (address, None)),
        }
    }

    /// Whether a head has been stored or dropped where the look-up ended, since it did.
    pub fn is_outdated(&self, found: &Lookup) -> bool {
        let (address, handle) = found.witness;
        self.store.find(address.partition, &address.id.head()) != handle
    }

    /// Where a new head of the object at `address` belongs. Heads that it makes obsolete, and that
    /// storing it there will not replace, are dropped. Those that its look-ups will pass are detached.
    pub async fn slot_for(&self, address: ObjectAddress, head: &Head) -> ObjectAddress {
        if head.selector.is_empty() {
            return address;
        }
        // Boxed to keep the task of every other fill small.
        Box::pin(self.slot_for_variant(address, head)).await
    }

    async fn slot_for_variant(&self, address: ObjectAddress, head: &Head) -> ObjectAddress {
        let varies_alike = |(first, _): &FoundHead| {
            Vary::of(&first.head.headers).names() == Vary::of(&head.headers).names()
        };
        let Some((first, _)) =
            self.head(address, address.id, Access::ReadOnly).await.filter(varies_alike)
        else {
            address.siblings().for_each(|slot| self.store.remove(slot.partition, &slot.id.head()));
            return address;
        };
        let (mut own, mut free) = ((first.head.selector == head.selector).then_some(address), None);
        let pass = |other: &StoredObject| {
            if other.form == HeadForm::Plain {
                self.detach_passed(other.address, address.id, other.handle, &other.head);
            }
        };
        if own.is_none() {
            pass(&first);
        }
        for slot in probes(address, &head.selector) {
            let before = self.store.find_anywhere(slot.partition, &slot.id.head());
            match self.head(slot, address.id, Access::ReadOnly).await {
                Some((other, _)) if other.head.selector != head.selector => {
                    if own.or(free).is_none() {
                        pass(&other);
                    }
                }
                Some((duplicate, _)) if own.is_some() => self.forget(&duplicate),
                Some(_) => own = Some(slot),
                None => {
                    // One that cannot be read now may be this variant, and be readable later.
                    before.inspect(|&unreadable| _ = self.cache.store.remove_entry(unreadable));
                    free = free.or(Some(slot));
                }
            }
        }
        own.or(free)
            .or_else(|| fastrand::choice(probes(address, &head.selector)))
            .unwrap_or(address)
    }

    /// Every variant that a request could be served from.
    pub async fn variants(&self, address: ObjectAddress) -> Vec<(Rc<StoredObject>, Source)> {
        let mut variants = Vec::new();
        for slot in std::iter::once(address).chain(address.siblings()) {
            match self.head(slot, address.id, Access::ReadOnly).await {
                Some(variant) => variants.extend(self.complete(variant, Access::ReadOnly).await),
                None if slot == address => break,
                None => {}
            }
        }
        variants
    }

    /// The head at `slot`, unless a purge of `object` covers it.
    async fn head(
        &self,
        slot: ObjectAddress,
        object: ObjectId,
        access: Access,
    ) -> Option<FoundHead> {
        // The second time, it may be the placeholder that the first has left.
        for _ in 0..2 {
            let (found, source) = self.checked_head(slot, object, access).await?;
            if found.checked.get().1 != PurgeStatus::Purged {
                return Some((found, source));
            }
            self.drop_head(slot, object, found.handle, &found.head);
        }
        None
    }

    /// Goes on from a first variant that is not the answer as it is.
    async fn look_further(
        &self,
        first: FoundHead,
        access: Access,
        select: impl Fn(&Vary) -> Vec<u8>,
    ) -> Lookup {
        let (address, key) = (first.0.address, first.0.head.key.clone());
        if first.0.head.suits(&select) {
            return self.answer(first, access).await;
        }
        // The siblings can be found only while the first variant's head is kept.
        self.touch(first.0.handle, access);
        let selector = select(&Vary::of(&first.0.head.headers));
        let (mut passed, mut free) = (first.0, None);
        for slot in probes(address, &selector) {
            match self.head(slot, address.id, access).await {
                Some(sibling) if sibling.0.head.key == key && sibling.0.head.suits(&select) => {
                    return self.answer(sibling, access).await;
                }
                Some((sibling, _)) => passed = sibling,
                None => free = free.or(Some((slot, None))),
            }
        }
        Lookup::miss(selector, free.unwrap_or((passed.address, Some(passed.handle))))
    }

    async fn answer(&self, found: FoundHead, access: Access) -> Lookup {
        let (selector, witness) =
            (found.0.head.selector.to_vec(), (found.0.address, Some(found.0.handle)));
        Lookup { object: self.complete(found, access).await, selector, witness }
    }

    /// The head with its inline body, if it can be served.
    async fn complete(&self, found: FoundHead, access: Access) -> Option<FoundHead> {
        match found.0.form {
            HeadForm::Placeholder => None,
            _ if found.0.lacks_body() => self.with_body(found, access).await,
            _ => Some(found),
        }
    }
}

/// The sibling slots that a variant may use, in the order in which they are tried.
fn probes(
    address: ObjectAddress,
    selector: &[u8],
) -> impl ExactSizeIterator<Item = ObjectAddress> + use<> {
    let first = address.id.variant(selector).short() as u8;
    (0..PROBES).map(move |probe| address.sibling(first.wrapping_add(probe) % SIBLINGS))
}

impl Lookup {
    fn hit((object, source): FoundHead) -> Self {
        let (selector, witness) =
            (object.head.selector.to_vec(), (object.address, Some(object.handle)));
        Self { object: Some((object, source)), selector, witness }
    }

    fn miss(selector: Vec<u8>, witness: (ObjectAddress, Option<EntryHandle>)) -> Self {
        Self { object: None, selector, witness }
    }
}
