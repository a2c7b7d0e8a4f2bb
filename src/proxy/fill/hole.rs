//! Fetching the missing blocks of a version that is partly stored.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use http::header::{AUTHORIZATION, IF_RANGE, RANGE};
use http::{Method, StatusCode};

use super::feed::{Answer, Feed, Follower};
use super::pump::Pump;
use super::table::{Registration, Shard};
use crate::cache::{Access, BlockNumber, Head};
use crate::origin::OriginBody;
use crate::proxy::extent::{Extent, range_header};
use crate::proxy::fault::Setback;
use crate::proxy::visit::{Visit, now};
use crate::rules::{self, Unstorable};

/// A fill this close to the wanted bytes brings them about as soon as a new request would.
const NEAR: u64 = 2 << 20;

/// The same, when the only other way is to fetch the whole object anew.
const NEAR_WITHOUT_VALIDATOR: u64 = 64 << 20;

/// The most blocks in one request: 4 GiB. Finding where a run ends costs a look-up for each.
const LONGEST_RUN: usize = 16_384;

pub enum Hole {
    /// The block has been stored in the meantime.
    Filled,
    /// Another request's fill is bringing it.
    Joined(Follower),
    Started(Follower),
    Unfillable,
}

/// Whether a fill that a request has joined would keep it waiting for `offset` longer than a fetch
/// of its own.
pub fn is_far(follower: &Follower, head: &Head, offset: u64) -> bool {
    head.has_strong_validator && offset > follower.arrived().saturating_add(NEAR)
}

/// Finds or starts a fill for the first bytes of `wanted`, whose block was not in the cache.
/// `distrust` says that the index lists the block, but it could not be read.
pub fn follow(visit: &Rc<Visit>, head: &Arc<Head>, wanted: Range<u64>, distrust: bool) -> Hole {
    let (address, first) = (visit.address, BlockNumber::holding(wanted.start));
    let near = if head.has_strong_validator { NEAR } else { NEAR_WITHOUT_VALIDATOR };
    let mut shard = visit.fills().lock(address.id);
    let coming = shard.running(address).find(|fill| {
        fill.feed.reach(head.version).is_some_and(|(reach, arrived)| {
            reach.contains(&wanted.start) && wanted.start <= arrived.saturating_add(near)
        })
    });
    if let Some(fill) = coming {
        return Hole::Joined(fill.feed.follow(0));
    }
    // A fill stores a block before it lets go of it, so this cannot miss both.
    if !distrust && visit.cache().has_block(address.partition, head, first) {
        return Hole::Filled;
    }
    let Some(length) =
        head.length.filter(|_| head.has_strong_validator && !visit.wishes.only_if_cached)
    else {
        return Hole::Unfillable;
    };

    let run = missing_run(visit, head, &shard, first.start()..wanted.end, length);
    let feed = Feed::new(Some(head.version), run.clone());
    let follower = feed.follow(0);
    if visit.access == Access::Counted {
        shard.note_run(address.id, head.version, run.clone());
    }
    let registration = shard.register(visit.fills(), address, feed, None);
    drop(shard);
    tokio::task::spawn_local(fill(visit.clone(), registration, head.clone(), run));
    Hole::Started(follower)
}

/// From a missing block to the next that is stored or on its way, or to the last that is wanted.
fn missing_run(
    visit: &Visit,
    head: &Head,
    shard: &Shard,
    wanted: Range<u64>,
    length: u64,
) -> Range<u64> {
    let (address, start) = (visit.address, wanted.start);
    let read_ahead = shard.read_ahead(address.id, head.version, start);
    let others = shard.running(address).filter_map(|fill| fill.feed.reach(head.version));
    let next_fill = others.map(|(reach, _)| reach.start).filter(|&other| other > start).min();
    let end = wanted.end.max(start + read_ahead).min(next_fill.unwrap_or(length)).min(length);

    let is_missing = |block: &BlockNumber| {
        block.start() == start || !visit.cache().has_block(address.partition, head, *block)
    };
    let last = BlockNumber::covering(&(start..end)).take(LONGEST_RUN).take_while(is_missing).last();
    start..last.map_or(start, |last| last.end(length))
}

async fn fill(visit: Rc<Visit>, registration: Registration, head: Arc<Head>, run: Range<u64>) {
    let fill = &registration.fill;
    let fetched = async {
        let permit = visit.permit().map_err(Setback::Failed)?;
        Ok((permit, fetch_stretch(&visit, &head, run.clone()).await?))
    };
    match fetched.await {
        Ok((_permit, stretch)) => {
            // An origin that ignores Range is sending everything, so take everything.
            let span = stretch.offset..run.end.max(stretch.end.or(head.length).unwrap_or(0));
            Pump::new(&visit, fill, head, span).run(stretch).await;
        }
        Err(setback) => fill.feed.conclude(Answer::Failed(setback)),
    }
}

/// A response's body, and where it lies in the object.
pub struct Stretch {
    pub body: OriginBody,
    /// Of the body's next byte.
    pub offset: u64,
    pub end: Option<u64>,
    /// Of the whole object.
    pub length: Option<u64>,
}

impl Stretch {
    pub fn new(body: OriginBody, extent: &Extent) -> Self {
        Self { body, offset: extent.start, end: extent.end, length: extent.length }
    }
}

/// Asks for more of a version. The answer holds the first wanted byte, and is of that version.
pub async fn fetch_stretch(
    visit: &Visit,
    head: &Head,
    wanted: Range<u64>,
) -> Result<Stretch, Setback> {
    let mut request = visit.unconditional_request().map_err(Setback::Failed)?;
    request.method = Method::GET;
    // This version was fetched without credentials, and an answer to them could not be shared.
    if visit.assess(head.status, &head.headers, now()) == Err(Unstorable::Authorized) {
        request.headers.remove(AUTHORIZATION);
    }
    request.headers.insert(RANGE, range_header(&wanted));
    if let Some(validator) = rules::strong_validator(&head.headers) {
        request.headers.insert(IF_RANGE, validator.clone());
    }
    let response = visit.fetch(&request).await.map_err(Setback::Failed)?;

    let extent = Extent::of(&response);
    let is_replaced = match response.status() {
        StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
            let lengths = head.length.zip(extent.as_ref().and_then(|extent| extent.length));
            !rules::same_version(&head.headers, response.headers())
                || lengths.is_some_and(|(stored, now)| stored != now)
        }
        StatusCode::NOT_FOUND
        | StatusCode::GONE
        | StatusCode::PRECONDITION_FAILED
        | StatusCode::RANGE_NOT_SATISFIABLE => true,
        _ => return Err(Setback::Incomplete),
    };
    if is_replaced {
        visit.forget(head.version).await;
        return Err(Setback::Changed);
    }
    // An origin may mark a body for one client and leave its validator and length as they were.
    if let Err(
        Unstorable::Private | Unstorable::NoStore | Unstorable::Authorized | Unstorable::SetsCookie,
    ) = visit.assess(response.status(), response.headers(), now())
    {
        return Err(Setback::Incomplete);
    }
    let extent =
        extent.filter(|extent| extent.contains(wanted.start)).ok_or(Setback::Incomplete)?;
    Ok(Stretch::new(response.into_body(), &extent))
}
