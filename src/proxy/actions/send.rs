//! From a response that could be sent to the reply for one request.

use std::rc::Rc;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http::header::{AGE, CONTENT_LENGTH, SET_COOKIE};
use http::{HeaderMap, StatusCode, Version};

use super::candidate::{Candidate, FetchedResponse, Payload};
use super::fetch::revalidate_in_background;
use super::look_up::LastLookup;
use super::relay::relay_personal;
use crate::cache::{Head, Source};
use crate::proxy::body::{BodyPart, BodyParts, BodyStream, Coverage, VersionReader};
use crate::proxy::clock::now;
use crate::proxy::content::Content;
use crate::proxy::error::BodyError;
use crate::proxy::fill::Follower;
use crate::proxy::machine::Event;
use crate::proxy::outcome::{Outcome, StaleReason};
use crate::proxy::plain::is_plain_hit;
use crate::proxy::reply::Reply;
use crate::proxy::request::RequestContext;
use crate::proxy::selection::{select_parts, unmet_precondition};

/// The reply, or the event that kept it from being made.
type Sent = Result<Reply, Event<Candidate>>;

pub async fn send(request: &Rc<RequestContext>, response: Candidate) -> Sent {
    // HTTP/2 has many responses wait on one connection, so it may drop a frame and ask for it again.
    let rereadable =
        response.shared_head().filter(|_| request.head.version == Version::HTTP_2).cloned();
    let is_plain_hit = matches!(&response, Candidate::Stored(object, _, Outcome::Hit(_))
        if is_plain_hit(request, &object.head));
    if response.stored().is_some() {
        request.worker.expects_plain_hits.set(is_plain_hit);
    }
    let (mut reply, payload) = match response {
        Candidate::Personal(response, form, why) => {
            return relay_personal(request, *response, form, why).ok_or(Event::RangeMissing);
        }
        Candidate::Stored(object, source, outcome) => {
            request.cache().record_hit(&object, request.access);
            let (summary, blocks) = (HeadSummary::of(&object.head), &object.head);
            let blocks = (!blocks.is_inline()).then(|| Payload::Blocks(blocks.clone(), None));
            if let Some(mut reply) = summary.unmet(request, &object.head, outcome) {
                reply.is_plain_hit = is_plain_hit;
                return Ok(reply);
            }
            let (headers, inline) = object.into_parts();
            summary.reply(
                request,
                headers,
                outcome,
                blocks.unwrap_or(Payload::Inline(inline, source)),
            )
        }
        Candidate::Fetched(fetched) => {
            let FetchedResponse { head, payload, outcome, cookies } = *fetched;
            let summary = HeadSummary::of(&head);
            let (mut reply, payload) = match summary.unmet(request, &head, outcome) {
                Some(reply) => (reply, None),
                None => summary.reply(request, head.headers.clone(), outcome, payload),
            };
            cookies.into_iter().for_each(|cookie| _ = reply.headers.append(SET_COOKIE, cookie));
            (reply, payload)
        }
    };
    if let (Some(head), Some((_, parts))) = (rereadable, &payload)
        && let [BodyPart::Span(span)] = &parts[..]
    {
        reply.reread_from = Some((head, span.start));
    }
    reply.is_plain_hit = is_plain_hit;
    match payload {
        None => {}
        Some((Payload::Inline(body, source), parts)) => {
            reply.content = Content::Whole(assemble(body, &parts), Some(source));
        }
        Some((Payload::Blocks(head, follower), parts)) => {
            return Box::pin(stream(request, head, follower, parts, reply)).await;
        }
    }
    Ok(reply)
}

pub async fn send_stale(
    request: &Rc<RequestContext>,
    response: Candidate,
    reason: StaleReason,
    last: &LastLookup,
) -> Sent {
    if let (StaleReason::WhileRevalidating, Some(stale)) = (reason, response.stored()) {
        revalidate_in_background(request, stale, last);
    }
    send(request, response.reported_as(Outcome::Stale(reason))).await
}

/// What a reply needs of a head beside its headers, so that those can be moved out of it.
#[derive(Clone, Copy)]
struct HeadSummary {
    status: StatusCode,
    length: Option<u64>,
    age: u64,
}

impl HeadSummary {
    fn of(head: &Head) -> Self {
        Self { status: head.status, length: head.length, age: head.freshness.age(now()) }
    }

    fn unmet(self, request: &RequestContext, head: &Head, outcome: Outcome) -> Option<Reply> {
        unmet_precondition(request, self.status, &head.headers, outcome)
            .map(|reply| self.aged(reply))
    }

    /// The reply's head, and the body that is to follow it, if any.
    fn reply(
        self,
        request: &RequestContext,
        headers: HeaderMap,
        outcome: Outcome,
        payload: Payload,
    ) -> (Reply, Option<(Payload, BodyParts)>) {
        let mut reply = Reply::empty(self.status, headers, outcome);
        if request.is_head() {
            if let Some(length) = self.length.filter(|_| self.status != StatusCode::NO_CONTENT) {
                reply.headers.insert(CONTENT_LENGTH, length.into());
            }
            return (self.aged(reply), None);
        }
        let parts = select_parts(request, &mut reply, self.length);
        (self.aged(reply), (!parts.is_empty()).then_some((payload, parts)))
    }

    fn aged(self, mut reply: Reply) -> Reply {
        if !reply.outcome.is_first_hand() {
            reply.headers.insert(AGE, self.age.into());
        }
        reply
    }
}

/// The parts of a body that is all in memory. A single span is cut in place, without a copy.
fn assemble(mut body: Bytes, parts: &[BodyPart]) -> Bytes {
    if let [BodyPart::Span(span)] = parts {
        body.truncate(span.end as usize);
        body.advance(span.start as usize);
        return body;
    }
    let pieces = parts.iter().map(|part| match part {
        BodyPart::Text(text) => &text[..],
        BodyPart::Span(span) => &body[span.start as usize..span.end as usize],
    });
    pieces.collect::<Vec<_>>().concat().into()
}

/// Gets hold of the first bytes before the reply is given, while the request can still start again.
async fn stream(
    request: &Rc<RequestContext>,
    head: Arc<Head>,
    follower: Option<Follower>,
    parts: BodyParts,
    mut reply: Reply,
) -> Sent {
    let (version, length) = (head.version, head.length);
    let started = async {
        let mut reader = VersionReader::new(request, head, follower);
        let coverage = reader.check_coverage(parts.iter().filter_map(BodyPart::span)).await?;
        Ok((coverage, BodyStream::start(reader, parts).await?))
    };
    let (coverage, (content, source)) = started.await.map_err(|error| match error {
        BodyError::VersionChanged => Event::VersionChanged(version),
        BodyError::BlockLost => Event::BlockLost { version, length },
        BodyError::Failed(error) => Event::GapFailed(error),
    })?;
    reply.content = content;
    if let Outcome::Hit(head_source) = reply.outcome {
        reply.outcome = match (coverage, source) {
            (Coverage::Partial { collapsed }, _) => Outcome::Partial { collapsed },
            (Coverage::Complete, Some(Source::Origin)) => Outcome::Partial { collapsed: false },
            (Coverage::Complete, source) => Outcome::Hit(source.unwrap_or(head_source)),
        };
    }
    Ok(reply)
}
