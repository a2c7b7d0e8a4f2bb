//! Finding the head for a request among an object's variants.
//!
//! The first variant sits at the object's own id, so a response without Vary costs one look-up and
//! the first one tells what the others vary on. The others share a fixed number of sibling slots.
//! That caps the variants, and lets a purge remove them all without reading any.

use std::rc::Rc;

use super::head::Head;
use super::ram::Source;
use super::worker::{Access, CacheWorker, ObjectAddress, StoredObject};
use crate::rules::Vary;
use crate::store::EntryHandle;

const SIBLINGS: u8 = 32;

/// The slots that one variant may use. Four keep a dozen variants from displacing each other,
/// and bound a look-up's reads.
const PROBES: u8 = 4;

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
        let Some((first, source)) = self.head(address, address.id, access).await else {
            return self.missing(address, Vec::new());
        };
        if first.head.key != key {
            return self.missing(address, Vec::new());
        }
        if first.head.suits(&select) {
            return Lookup::hit(first, source);
        }
        // The siblings can be found only while the first variant is kept.
        self.record_hit(&first, access);
        let selector = select(&Vary::of(&first.head.headers));
        let suits = |head: &Head| head.key == key && head.suits(&select);
        match Box::pin(self.probe(address, &selector, access, suits)).await {
            Ok((sibling, source)) => Lookup::hit(sibling, source),
            Err(free) => self.missing(free, selector),
        }
    }

    /// Whether a head has been stored or dropped where the look-up ended, since it did.
    pub fn is_outdated(&self, found: &Lookup) -> bool {
        let (address, handle) = found.witness;
        self.store.find(address.partition, &address.id.head()) != handle
    }

    /// Where a new head of the object at `address` belongs.
    pub async fn slot_for(&self, address: ObjectAddress, head: &Head) -> ObjectAddress {
        if head.selector.is_empty() {
            return address;
        }
        let Some((first, _)) = self.head(address, address.id, Access::ReadOnly).await else {
            return address;
        };
        let varies_alike = Vary::of(&first.head.headers).names() == Vary::of(&head.headers).names();
        if !varies_alike || first.head.selector == head.selector {
            return address;
        }
        let same = |other: &Head| other.selector == head.selector;
        match self.probe(address, &head.selector, Access::ReadOnly, same).await {
            Ok((sibling, _)) => sibling.address,
            Err(free) => free,
        }
    }

    /// Every variant that a request could be served from.
    pub async fn variants(&self, address: ObjectAddress) -> Vec<(Rc<StoredObject>, Source)> {
        let mut variants = Vec::new();
        for id in
            std::iter::once(address.id).chain((0..SIBLINGS).map(|slot| address.id.sibling(slot)))
        {
            match self.head(ObjectAddress { id, ..address }, address.id, Access::ReadOnly).await {
                Some(variant) => variants.push(variant),
                None if id == address.id => break,
                None => {}
            }
        }
        variants
    }

    /// The sibling that is `wanted`, or else the slot that it should take.
    async fn probe(
        &self,
        address: ObjectAddress,
        selector: &[u8],
        access: Access,
        wanted: impl Fn(&Head) -> bool,
    ) -> Result<(Rc<StoredObject>, Source), ObjectAddress> {
        let hash = address.id.variant(selector).short();
        let slot = |probe: u8| {
            let number = (hash as u8).wrapping_add(probe) % SIBLINGS;
            ObjectAddress { id: address.id.sibling(number), ..address }
        };
        let mut free = None;
        for slot in (0..PROBES).map(slot) {
            match self.head(slot, address.id, access).await {
                Some(sibling) if wanted(&sibling.0.head) => return Ok(sibling),
                Some(_) => {}
                None => free = free.or(Some(slot)),
            }
        }
        Err(free.unwrap_or_else(|| slot(fastrand::u8(..PROBES))))
    }

    fn missing(&self, address: ObjectAddress, selector: Vec<u8>) -> Lookup {
        Lookup { object: None, selector, witness: (address, None) }
    }
}

impl Lookup {
    fn hit(object: Rc<StoredObject>, source: Source) -> Self {
        let (selector, witness) =
            (object.head.selector.to_vec(), (object.address, Some(object.handle)));
        Self { object: Some((object, source)), selector, witness }
    }
}
