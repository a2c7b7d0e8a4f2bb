//! From a head to the reply for one request: its conditions, its ranges and its body.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AGE, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use smallvec::{SmallVec, smallvec};

use super::body::Content;
use super::download::{Download, Part};
use super::fault::Setback;
use super::fill::Follower;
use super::outcome::Outcome;
use super::reader::{Reader, Survey};
use super::reply::Reply;
use super::visit::{Visit, now};
use crate::cache::{Head, Source, StoredObject};
use crate::rules::{self, Multipart, Precondition, Timestamp};

/// Where a head's body is to be had.
pub enum Payload<'a> {
    /// In the cache: these bytes if it is inline, else blocks.
    Stored(&'a Bytes, Source),
    Arriving(Follower),
}

pub type Spans = SmallVec<[Range<u64>; 1]>;

pub async fn respond(
    visit: &Rc<Visit>,
    head: &Arc<Head>,
    payload: Payload<'_>,
    outcome: Outcome,
) -> Result<Reply, Setback> {
    let mut reply = match unmet_precondition(visit, head.status, &head.headers, outcome) {
        Some(reply) => reply,
        None => with_body(visit, head, payload, outcome).await?,
    };
    if !outcome.is_first_hand() {
        reply.headers.insert(AGE, head.freshness.age(now()).into());
    }
    Ok(reply)
}

/// What [`respond`] would make of a plain request and a fresh inline body, as most hits are.
pub fn whole(object: Rc<StoredObject>, source: Source, now: Timestamp) -> Reply {
    let (status, age) = (object.head.status, object.head.freshness.age(now));
    let (mut headers, body) = object.into_parts();
    headers.insert(AGE, age.into());
    let content = Content::Whole(body, Some(source));
    Reply { status, headers, content, outcome: Outcome::Hit(source) }
}

/// The 304 or 412 that the request's conditions call for, if they do.
pub fn unmet_precondition(
    visit: &Visit,
    status: StatusCode,
    headers: &HeaderMap,
    outcome: Outcome,
) -> Option<Reply> {
    match rules::precondition(&visit.request.headers, status, headers) {
        Precondition::Proceed => None,
        Precondition::Failed => {
            Some(Reply::empty(StatusCode::PRECONDITION_FAILED, HeaderMap::new(), outcome))
        }
        Precondition::NotModified => Some(Reply::empty(
            StatusCode::NOT_MODIFIED,
            rules::not_modified_headers(headers),
            outcome,
        )),
    }
}

/// The parts of a body that the request's Range selects, or `None` if it is to have it all.
pub fn selected(visit: &Visit, headers: &HeaderMap, length: u64) -> Option<Spans> {
    let applies = |_: &_| length > 0 && rules::if_range_holds(&visit.request.headers, headers);
    visit.ranges.as_ref().filter(applies).map(|ranges| ranges.resolve(length))
}

async fn with_body(
    visit: &Rc<Visit>,
    head: &Arc<Head>,
    payload: Payload<'_>,
    outcome: Outcome,
) -> Result<Reply, Setback> {
    let mut reply = Reply::empty(head.status, head.headers.clone(), outcome);
    if visit.is_head() {
        if let Some(length) = head.length.filter(|_| head.status != StatusCode::NO_CONTENT) {
            reply.headers.insert(CONTENT_LENGTH, length.into());
        }
        return Ok(reply);
    }

    let mut multipart = None;
    let rangeable = head.length.filter(|_| head.status == StatusCode::OK);
    let spans = match rangeable
        .and_then(|length| Some((length, selected(visit, &head.headers, length)?)))
    {
        None => smallvec![0..head.length.unwrap_or(u64::MAX)],
        Some((length, spans)) => {
            reply.status = StatusCode::PARTIAL_CONTENT;
            match &spans[..] {
                [] => {
                    let headers =
                        [(CONTENT_RANGE, rules::unsatisfied_range(length))].into_iter().collect();
                    return Ok(Reply::empty(StatusCode::RANGE_NOT_SATISFIABLE, headers, outcome));
                }
                [span] => reply.headers.insert(CONTENT_RANGE, rules::content_range(span, length)),
                _ => {
                    let parts =
                        Multipart::new(fastrand::u128(..), head.headers.get(CONTENT_TYPE), length);
                    reply.headers.insert(CONTENT_TYPE, multipart.insert(parts).content_type())
                }
            };
            spans
        }
    };

    if let (Payload::Stored(inline, source), [span], true) =
        (&payload, &spans[..], head.is_inline())
    {
        reply.content =
            Content::Whole(inline.slice(span.start as usize..span.end as usize), Some(*source));
        return Ok(reply);
    }
    Box::pin(stream(Reader::new(visit, head, payload), &spans, multipart, reply)).await
}

/// Gets hold of the first bytes before the reply is given, while a setback can still be undone.
async fn stream(
    mut reader: Reader,
    spans: &[Range<u64>],
    multipart: Option<Multipart>,
    mut reply: Reply,
) -> Result<Reply, Setback> {
    let survey = reader.survey(spans).await?;
    let mut parts = SmallVec::new();
    for span in spans {
        parts.extend(multipart.as_ref().map(|multipart| Part::Text(multipart.part_head(span))));
        parts.push(Part::Span(span.clone()));
    }
    parts.extend(multipart.map(|multipart| Part::Text(multipart.end())));

    let (content, source) = Download::start(reader, parts).await?;
    reply.content = content;
    if let Outcome::Hit(head_source) = reply.outcome {
        reply.outcome = match (survey, source) {
            (Survey::Fetching { collapsed }, _) => Outcome::Partial { collapsed },
            (Survey::Stored, Some(Source::Origin)) => Outcome::Partial { collapsed: false },
            (Survey::Stored, source) => Outcome::Hit(source.unwrap_or(head_source)),
        };
    }
    Ok(reply)
}
