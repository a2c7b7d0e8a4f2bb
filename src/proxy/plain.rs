//! Plain hits, which the server's shortcut answers without hyper or the state machine.
//!
//! A plain request is an HTTP/1.1 GET with only such headers as [`HeaderKind`] knows. A plain hit comes
//! from a fresh 200 without Vary, on a route that asks nothing else of the request, and takes one record
//! at most: it is a 304, an inline body, or one range within a block. Its headers are made by the same
//! steps as on the general path.

use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use http::header::{AGE, CONNECTION, DATE, HOST};
use http::{HeaderMap, HeaderName, Request, StatusCode, Version};

use super::clock::now;
use super::header_kind::HeaderKind;
use super::outcome::Outcome;
use super::ready_hits::{HitSource, PlainHit, PlainUrl};
use super::reply::Reply;
use super::request::{RequestContext, RoutedRequest};
use super::selection::label_spans;
use super::settings::Settings;
use super::state::WorkerState;
use crate::cache::{Access, BlockNumber, Head, ObjectAddress, Source};
use crate::config::Authorize;
use crate::route::RouteMatch;
use crate::rules::{self, Precondition, Ranges};

/// What a plain hit sends of a stored response.
enum PlainAnswer {
    NotModified,
    Whole,
    /// A span of a body of this length.
    Part(Range<u64>, u64),
}

impl PlainAnswer {
    fn of(request: &HeaderMap, ranges: Option<&Ranges>, head: &Head) -> Option<Self> {
        if head.status != StatusCode::OK || !head.has_body || !head.selector.is_empty() {
            return None;
        }
        if !rules::is_conditional(request) {
            return head.is_inline().then_some(Self::Whole);
        }
        match rules::precondition(request, head.status, &head.headers) {
            Precondition::Proceed => {}
            Precondition::NotModified => return Some(Self::NotModified),
            Precondition::Failed => return None,
        }
        let length = head.length?;
        match ranges.and_then(|ranges| ranges.select(request, &head.headers, length)).as_deref() {
            None => head.is_inline().then_some(Self::Whole),
            Some([span]) if span.end <= BlockNumber::holding(span.start).end(length) => {
                Some(Self::Part(span.clone(), length))
            }
            Some(_) => None,
        }
    }
}

fn verifies_signatures(settings: &Settings, routed: &RouteMatch) -> bool {
    matches!(settings.config.routes[routed.route].authorize, Authorize::S3Keys(_))
}

/// Whether a request that the general path answers with this fresh head is a plain hit.
pub fn is_plain_hit(request: &RequestContext, head: &Head) -> bool {
    let RequestContext { context, routed, head: parts, ranges, .. } = request;
    let is_plain = |name: &HeaderName| match HeaderKind::of(name.as_str()) {
        Some(HeaderKind::Inert | HeaderKind::Condition) => true,
        Some(HeaderKind::Signing) => verifies_signatures(&context.settings, routed),
        None => name == HOST || name == CONNECTION,
    };
    parts.version == Version::HTTP_11
        && is_plain_route(&context.settings, routed)
        && parts.headers.keys().all(is_plain)
        && PlainAnswer::of(&parts.headers, ranges.as_ref(), head).is_some()
}

fn is_plain_route(settings: &Settings, routed: &RouteMatch) -> bool {
    let route = &settings.config.routes[routed.route];
    let edits = &route.response_headers;
    let mut edited = edits.set.iter().map(|(name, _)| name).chain(&edits.remove);
    settings.config.access_log.is_none()
        && route.authorize != Authorize::Origin
        && route.ttl.force.is_none()
        && !routed.bypass
        // A presigned URL may sign any header.
        && routed.not_after.is_none()
        // The shortcut writes the one, and hyper would add the other. Every stored head has a Date.
        && !edited.any(|name| name == AGE || name == DATE)
}

impl WorkerState {
    /// The response to a plain request, if it is ready to be sent.
    pub fn ready_hit(&self, url: &PlainUrl) -> Option<PlainHit> {
        let (started, context) = (Instant::now(), self.current());
        let (hit, route) = self.ready_hits.find(&self.cache, url)?;
        let route = &context.settings.metrics[route];
        self.shared.metrics.record_hit(route, Source::Ram, hit.body.len(), started.elapsed());
        Some(hit)
    }

    /// The response to a plain request, if it is a plain hit. It may take a read from a device.
    /// `headers` may lack Host and the inert ones, unless the request `is_signed`.
    pub async fn plain_hit(
        &self,
        url: &PlainUrl,
        headers: HeaderMap,
        is_signed: bool,
    ) -> Option<PlainHit> {
        let (started, context) = (Instant::now(), self.current());
        let (settings, is_unconditional) = (&*context.settings, headers.is_empty());
        let ((mut request, ()), (target, host)) = (Request::new(()).into_parts(), url.parts()?);
        (request.uri, request.headers) = (target.into(), headers);
        request.headers.insert(HOST, host);
        let RoutedRequest { routed, key, ranges } = RoutedRequest::of(settings, &request).ok()?;
        let is_verified = verifies_signatures(settings, &routed);
        if !is_plain_route(settings, &routed) || is_signed && !is_verified {
            return None;
        }
        let route = &settings.config.routes[routed.route];
        let address =
            ObjectAddress { partition: route.partition, id: self.cache.hasher().object(&key) };
        let access = if route.read_only { Access::ReadOnly } else { Access::Counted };

        let (object, mut source) =
            self.cache.look_up(address, &key, access, |_| Vec::new()).await.object?;
        let (head, now) = (&object.head, now());
        if !routed.may_share(&head.headers) || !object.freshness(now).is_fresh(now) {
            return None;
        }
        let answer = PlainAnswer::of(&request.headers, ranges.as_ref(), head)?;
        let body = match &answer {
            PlainAnswer::NotModified => Bytes::new(),
            PlainAnswer::Whole => object.inline.clone(),
            PlainAnswer::Part(span, _) if head.is_inline() => {
                object.inline.slice(span.start as usize..span.end as usize)
            }
            PlainAnswer::Part(span, _) => {
                let body;
                (body, source) =
                    self.cache.read_span(address.partition, head, span, access).await?;
                body
            }
        };
        self.cache.record_hit(&object, access);
        // Anything else that holds it is the worker's layer of parsed heads.
        // A signature is checked each time, so its response is never kept ready.
        let may_keep = is_unconditional && !is_verified && source == Source::Ram;
        let resident = (may_keep && Rc::strong_count(&object) > 1).then(|| Rc::downgrade(&object));
        let age = head.freshness.age(now);
        let (status, headers) = match answer {
            PlainAnswer::NotModified => {
                (StatusCode::NOT_MODIFIED, rules::not_modified_headers(&head.headers))
            }
            PlainAnswer::Whole | PlainAnswer::Part(..) => (StatusCode::OK, object.into_parts().0),
        };
        let mut reply = Reply::empty(status, headers, Outcome::Hit(source));
        if let PlainAnswer::Part(span, length) = answer {
            label_spans(&mut reply, &[span], length);
        }
        reply.finish(&settings.router, Some(routed.route), &request);
        let hit = PlainHit::new(&reply.into_response(drop), age, body);

        if let Some(object) = resident.filter(|_| Rc::ptr_eq(&context, &self.current())) {
            self.ready_hits.keep(url, HitSource { route: routed.route, access, object }, &hit);
        }
        let route = &settings.metrics[routed.route];
        self.shared.metrics.record_hit(route, source, hit.body.len(), started.elapsed());
        Some(hit)
    }
}
