//! The life of a request.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{Method, StatusCode};
use hyper::body::{Body, Incoming};

use super::fault::{Fault, Setback};
use super::fill::{Answer, Lead, Opened, Opening, Shape, is_far};
use super::outcome::{Forwarded, Outcome};
use super::relay;
use super::reply::Reply;
use super::respond::{Payload, respond, selected, whole};
use super::visit::{Visit, now};
use crate::cache::{
    Access, Head, Lookup, PurgeSequence, PurgeStatus, Source, StoredObject, Version,
};
use crate::rules::{Usability, Vary};

/// How often a request may start again before it is simply passed to the origin. It takes two when
/// it has waited for another variant, or when the object has changed under it.
const ATTEMPTS: usize = 6;

/// Without a strong validator a missing block costs a new version. Up to this length it is fetched
/// whole, which serves any later range; beyond it, only around the range that is wanted.
const WORTH_REFETCHING: u64 = super::fill::CARRY_ON;

pub async fn serve(visit: &Rc<Visit>, body: Incoming) -> Reply {
    if !matches!(visit.request.method, Method::GET | Method::HEAD) || !body.is_end_stream() {
        return Box::pin(relay::with_body(visit, body)).await;
    }
    let mut lessons = Lessons::default();
    for _ in 0..ATTEMPTS {
        let purge_sequence = visit.cache().purge_sequence();
        let mut found = visit.look_up(visit.access).await;
        let usable = found.object.take().filter(|(object, _)| {
            (object.head.has_body || visit.is_head()) && lessons.allow(object.head.version)
        });

        let now = now();
        let usability = usable.as_ref().map_or(Usability::Stale, |(object, _)| {
            object.freshness(now).usability(now, &visit.wishes)
        });
        let reply = match (usable, usability) {
            (Some((object, source)), Usability::Fresh)
                if object.head.is_inline() && visit.is_plain() =>
            {
                visit.count_hit(&object);
                return whole(object, source, now);
            }
            // Boxed to keep every request's future within the allocator's small sizes.
            (Some((object, source)), Usability::Fresh) => {
                Box::pin(hit(visit, &mut lessons, &object, Outcome::Hit(source))).await
            }
            (Some((object, _)), Usability::StaleWhileRevalidating) => {
                revalidate_behind(visit, &found, &object, purge_sequence);
                Box::pin(hit(visit, &mut lessons, &object, Outcome::StaleWhileRevalidating)).await
            }
            _ if visit.wishes.only_if_cached => Some(Fault::NOT_CACHED.into()),
            _ if visit.access == Access::ReadOnly || visit.wishes.no_store => break,
            (stale, _) => {
                let stale = stale.map(|(object, _)| object);
                Box::pin(miss(visit, &mut lessons, &found, stale, purge_sequence)).await
            }
        };
        if let Some(reply) = reply {
            return reply;
        }
    }
    Box::pin(relay::verbatim(visit)).await
}

/// What a request has learnt from its earlier attempts.
#[derive(Default)]
struct Lessons {
    /// A version that could not be served.
    avoid: Option<Version>,
    /// A second version could not be served either. Trying others could go round in circles, so it
    /// takes nothing but the answer to a request of its own.
    self_reliant: bool,
    /// Its selector, from an answer that was for another variant.
    selector: Vec<u8>,
    shape: Shape,
    /// The answer that it waited for could not be shared, so it asks for itself.
    released: bool,
    /// The cache has changed once between its look-up and its fill.
    outdated: bool,
}

impl Lessons {
    fn allow(&self, stored: Version) -> bool {
        !self.self_reliant && self.avoid != Some(stored)
    }

    /// Makes a reply of a failure, or learns from a setback so that the next attempt avoids it.
    fn learn(&mut self, head: &Head, replied: Result<Reply, Setback>) -> Option<Reply> {
        match replied {
            Ok(reply) => return Some(reply),
            Err(Setback::Failed(fault)) => return Some(fault.into()),
            Err(Setback::Changed) => {}
            Err(Setback::Incomplete) => {
                if self.avoid.is_some()
                    || head.length.is_none_or(|length| length <= WORTH_REFETCHING)
                {
                    self.shape = Shape::Whole;
                }
            }
        }
        self.self_reliant = self.avoid.replace(head.version).is_some();
        None
    }
}

/// Each of these steps gives a reply, or `None` to start again.
async fn hit(
    visit: &Rc<Visit>,
    lessons: &mut Lessons,
    object: &StoredObject,
    outcome: Outcome,
) -> Option<Reply> {
    visit.count_hit(object);
    let source = if let Outcome::Hit(source) = outcome { source } else { Source::Ram };
    let payload = Payload::Stored(&object.inline, source);
    lessons.learn(&object.head, respond(visit, &object.head, payload, outcome).await)
}

fn revalidate_behind(
    visit: &Rc<Visit>,
    found: &Lookup,
    stale: &Rc<StoredObject>,
    purge_sequence: PurgeSequence,
) {
    if visit.access == Access::Counted && !visit.wishes.no_store {
        let (stale, collapse) = (Some(stale.clone()), Some(found.selector.clone()));
        Opening { stale, purge_sequence, shape: Shape::Blocks, collapse, avoid: None }
            .join_or_start(visit, Some(found));
    }
}

async fn miss(
    visit: &Rc<Visit>,
    lessons: &mut Lessons,
    found: &Lookup,
    stale: Option<Rc<StoredObject>>,
    purge_sequence: PurgeSequence,
) -> Option<Reply> {
    let selector = if found.selector.is_empty() { &lessons.selector } else { &found.selector };
    let why = match &stale {
        Some(_) => Forwarded::Stale,
        None if selector.is_empty() => Forwarded::UriMiss,
        None => Forwarded::VaryMiss,
    };
    // An object that is never fresh must be revalidated for each client, so waiting gains nothing.
    let alone = lessons.released
        || lessons.self_reliant
        || stale.as_ref().is_some_and(|stale| is_never_fresh(&stale.head));
    let opening = Opening {
        stale: stale.clone(),
        purge_sequence,
        shape: lessons.shape,
        collapse: (!alone).then(|| selector.clone()),
        avoid: lessons.avoid,
    };
    // A revalidation must always know that its object was not purged before it could be revoked.
    let witness = (stale.is_some() || !lessons.outdated).then_some(found);
    let Some(Opened { follower, lead }) = opening.join_or_start(visit, witness) else {
        lessons.outdated = true;
        return None;
    };

    let answer = follower.answer().await;
    let collapsed = lead.is_none();
    let lead = lead.and_then(|mut lead| lead.try_recv().ok());
    let troubled = match &answer {
        Answer::Failed(_) => Some(None),
        Answer::Unshared(status) => Some(Some(*status)),
        Answer::Fetched(_) | Answer::Revalidated(..) => None,
    };
    if let Some((stale, status)) = stale.zip(troubled)
        && may_serve_stale(visit, &stale, status)
    {
        return hit(visit, lessons, &stale, Outcome::StaleOnError(status)).await;
    }

    let (head, inline, cookies) = match (answer, lead) {
        (_, Some(Lead::Response(response, shape, permit))) => {
            return Some(relay::unshared(visit, *response, shape, permit, why).await);
        }
        (_, Some(Lead::Revalidated(head, inline))) => (head, Some(inline), None),
        (Answer::Fetched(head), cookies) => (head, None, cookies),
        (Answer::Revalidated(head, inline), cookies) => (head, Some(inline), cookies),
        (Answer::Failed(Setback::Failed(fault)), _) => return Some(fault.into()),
        (Answer::Failed(_) | Answer::Unshared(_), _) => {
            lessons.released = true;
            return None;
        }
    };
    if collapsed && !may_share(visit, lessons, &head) {
        return None;
    }
    let mut reply = fetched(visit, lessons, &head, inline, follower, (why, collapsed)).await?;
    if let Some(Lead::Cookies(cookies)) = cookies {
        for cookie in cookies {
            reply.headers.append(SET_COOKIE, cookie);
        }
    }
    Some(reply)
}

/// Answers from a fill's head: with the stored body if that was revalidated, else with the fill's.
async fn fetched(
    visit: &Rc<Visit>,
    lessons: &mut Lessons,
    head: &Arc<Head>,
    revalidated: Option<Bytes>,
    follower: super::fill::Follower,
    (why, collapsed): (Forwarded, bool),
) -> Option<Reply> {
    let spans = head.length.and_then(|length| selected(visit, &head.headers, length));
    let wants_far = spans.iter().flatten().any(|span| is_far(&follower, head, span.start));
    let (fetched, blocks) =
        (Outcome::Fetched { why, status: head.status, collapsed }, Bytes::new());
    let (payload, outcome) = match &revalidated {
        Some(inline) => (Payload::Stored(inline, Source::Ram), Outcome::Revalidated { collapsed }),
        None if collapsed && wants_far => (Payload::Stored(&blocks, Source::Origin), fetched),
        None => (Payload::Arriving(follower), fetched),
    };
    lessons.learn(head, respond(visit, head, payload, outcome).await)
}

/// Whether an answer to another client's request could be served to this one from the cache.
fn may_share(visit: &Visit, lessons: &mut Lessons, head: &Head) -> bool {
    if head.key != visit.key || !head.suits(|vary| visit.selector(vary)) {
        lessons.selector = visit.selector(&Vary::of(&head.headers));
        return false;
    }
    if visit.cache().purge_status(visit.address.id, head) != PurgeStatus::Unaffected {
        return false;
    }
    lessons.released = head.freshness.usability(now(), &visit.wishes) == Usability::Stale;
    !lessons.released
}

/// `status` is `None` when the origin could not be reached.
fn may_serve_stale(visit: &Visit, stale: &StoredObject, status: Option<StatusCode>) -> bool {
    let (now, verdict) = (now(), visit.cache().purge_status(visit.address.id, &stale.head));
    let freshness = verdict.apply(stale.head.freshness, now);
    verdict != PurgeStatus::Purged
        && match status {
            None => freshness.serves_when_unreachable(now),
            Some(status) => freshness.serves_on_error(now, status, &visit.wishes),
        }
}

fn is_never_fresh(head: &Head) -> bool {
    let now = now();
    head.freshness.remaining(now).saturating_add_unsigned(head.freshness.age(now)) <= 0
}
