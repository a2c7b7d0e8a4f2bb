//! Finding the head for a request among an object's variants.
//!
//! The first variant sits at the object's own id, so a response without Vary costs one look-up and
//! the first one tells what the others vary on. The others share a fixed number of sibling slots.
//! That caps the variants, and lets a purge remove them all without reading any.

use std::rc::Rc;

use super::head::Head;
use super::ram::Source;
use super::store::Ticket;
use super::worker::{Access, CacheWorker, Object, Place};
use crate::rules::Vary;

const SIBLINGS: u8 = 32;

/// The slots that one variant may use. Four keep a dozen variants from displacing each other,
/// and bound a look-up's reads.
const PROBES: u8 = 4;

/// The outcome of a look-up.
pub struct Found {
    pub object: Option<(Rc<Object>, Source)>,
    /// The request's selector, if a stored head told what the object varies on.
    pub selector: Vec<u8>,
    /// The slot that was found, or that would hold what was missing, and what it held.
    witness: (Place, Option<Ticket>),
}

impl CacheWorker {
    /// Finds the variant of `key` for a request, whose selector `select` gives.
    pub async fn look_up(
        &self,
        place: Place,
        key: &[u8],
        access: Access,
        select: impl Fn(&Vary) -> Vec<u8>,
    ) -> Found {
        let Some((first, source)) = self.head(place, place.id, access).await else {
            return self.missing(place, Vec::new());
        };
        if first.head.key != key {
            return self.missing(place, Vec::new());
        }
        if first.head.suits(&select) {
            return Found::hit(first, source);
        }
        // The siblings can be found only while the first variant is kept.
        if access == Access::Counted {
            self.count_hit(&first);
        }
        let selector = select(&Vary::of(&first.head.headers));
        let suits = |head: &Head| head.key == key && head.suits(&select);
        match Box::pin(self.probe(place, &selector, access, suits)).await {
            Ok((sibling, source)) => Found::hit(sibling, source),
            Err(free) => self.missing(free, selector),
        }
    }

    /// Whether a head has been stored or dropped where the look-up ended, since it did.
    pub fn is_outdated(&self, found: &Found) -> bool {
        let (place, ticket) = found.witness;
        self.store.find(place.partition, &place.id.head()) != ticket
    }

    /// Where a new head of the object at `place` belongs.
    pub async fn slot_for(&self, place: Place, head: &Head) -> Place {
        if head.selector.is_empty() {
            return place;
        }
        let Some((first, _)) = self.head(place, place.id, Access::Unseen).await else {
            return place;
        };
        let varies_alike = Vary::of(&first.head.headers).names() == Vary::of(&head.headers).names();
        if !varies_alike || first.head.selector == head.selector {
            return place;
        }
        let same = |other: &Head| other.selector == head.selector;
        match self.probe(place, &head.selector, Access::Unseen, same).await {
            Ok((sibling, _)) => sibling.place,
            Err(free) => free,
        }
    }

    /// Every variant that a request could be served from.
    pub async fn variants(&self, place: Place) -> Vec<(Rc<Object>, Source)> {
        let mut variants = Vec::new();
        for id in std::iter::once(place.id).chain((0..SIBLINGS).map(|slot| place.id.sibling(slot)))
        {
            match self.head(Place { id, ..place }, place.id, Access::Unseen).await {
                Some(variant) => variants.push(variant),
                None if id == place.id => break,
                None => {}
            }
        }
        variants
    }

    /// The sibling that is `wanted`, or else the slot that it should take.
    async fn probe(
        &self,
        place: Place,
        selector: &[u8],
        access: Access,
        wanted: impl Fn(&Head) -> bool,
    ) -> Result<(Rc<Object>, Source), Place> {
        let hash = place.id.variant(selector).short();
        let slot = |probe: u8| {
            let number = (hash as u8).wrapping_add(probe) % SIBLINGS;
            Place { id: place.id.sibling(number), ..place }
        };
        let mut free = None;
        for slot in (0..PROBES).map(slot) {
            match self.head(slot, place.id, access).await {
                Some(sibling) if wanted(&sibling.0.head) => return Ok(sibling),
                Some(_) => {}
                None => free = free.or(Some(slot)),
            }
        }
        Err(free.unwrap_or_else(|| slot(fastrand::u8(..PROBES))))
    }

    fn missing(&self, place: Place, selector: Vec<u8>) -> Found {
        Found { object: None, selector, witness: (place, None) }
    }
}

impl Found {
    fn hit(object: Rc<Object>, source: Source) -> Self {
        let (selector, witness) =
            (object.head.selector.to_vec(), (object.place, Some(object.ticket)));
        Self { object: Some((object, source)), selector, witness }
    }
}
