//! Plain hits, which the server's shortcut answers without hyper or the state machine.
//!
//! A plain request is an HTTP/1.1 GET with only such headers as cannot change a hit. A plain hit is a
//! fresh 200 without Vary whose body shares its head's record, on a route that asks nothing else of the
//! request. Its headers are made by the same steps as on the general path.

use std::rc::Rc;
use std::time::Instant;

use http::header::{AGE, CONNECTION, DATE, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, StatusCode, Version};

use super::clock::now;
use super::outcome::Outcome;
use super::ready_hits::{HitSource, PlainHit, PlainUrl};
use super::reply::Reply;
use super::settings::Settings;
use super::state::WorkerState;
use crate::cache::{Access, Head, ObjectAddress, Source};
use crate::config::Authorize;
use crate::route::RouteMatch;

/// Whether a request header of this name leaves a hit as it is, if the response has no Vary. Host and
/// Connection are not among them, since their values matter.
pub fn is_plain_header(name: &str) -> bool {
    const PLAIN: [&str; 16] = [
        "accept",
        "user-agent",
        "accept-encoding",
        "accept-language",
        "referer",
        "cookie",
        "origin",
        "priority",
        "dnt",
        "upgrade-insecure-requests",
        "via",
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-real-ip",
        "x-request-id",
        "traceparent",
    ];
    PLAIN.iter().any(|plain| plain.eq_ignore_ascii_case(name))
        || name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("sec-"))
}

/// Whether it is a header that S3's clients add to a read. With these a request is plain only on a
/// route that verifies its signature, which then needs all its headers.
pub fn is_signing_header(name: &str) -> bool {
    const SIGNING: [&str; 8] = [
        "authorization",
        "x-amz-date",
        "x-amz-content-sha256",
        "x-amz-checksum-mode",
        "x-amz-security-token",
        "x-amz-user-agent",
        "amz-sdk-invocation-id",
        "amz-sdk-request",
    ];
    SIGNING.iter().any(|signing| signing.eq_ignore_ascii_case(name))
}

fn verifies_signatures(settings: &Settings, routed: &RouteMatch) -> bool {
    matches!(settings.config.routes[routed.route].authorize, Authorize::S3Keys(_))
}

/// Whether a request that the general path answers with this fresh head is a plain hit.
pub fn is_plain_hit(
    settings: &Settings,
    routed: &RouteMatch,
    request: &Parts,
    head: &Head,
) -> bool {
    let may_be_signed = verifies_signatures(settings, routed);
    let is_plain = |name: &HeaderName| {
        let text = name.as_str();
        name == HOST
            || name == CONNECTION
            || is_plain_header(text)
            || may_be_signed && is_signing_header(text)
    };
    request.version == Version::HTTP_11
        && is_plain_response(head)
        && is_plain_route(settings, routed)
        && request.headers.keys().all(is_plain)
}

fn is_plain_response(head: &Head) -> bool {
    head.status == StatusCode::OK && head.has_body && head.is_inline() && head.selector.is_empty()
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
    /// `signed` holds all the headers of a request that has a signing header.
    pub async fn plain_hit(&self, url: &PlainUrl, signed: Option<HeaderMap>) -> Option<PlainHit> {
        let (started, context) = (Instant::now(), self.current());
        let (settings, mut key) =
            (&*context.settings, Vec::with_capacity(url.as_bytes().len() + 64));
        let (mut request, ()) = Request::new(()).into_parts();
        let (target, host) = url.parts()?;
        request.uri = target.into();
        let is_signed = signed.is_some();
        request.headers = signed.unwrap_or_else(|| [(HOST, host)].into_iter().collect());
        let routed = settings.router.route(&request, &mut key).ok()?;
        let is_verified = verifies_signatures(settings, &routed);
        if !is_plain_route(settings, &routed) || is_signed && !is_verified {
            return None;
        }
        let route = &settings.config.routes[routed.route];
        let address =
            ObjectAddress { partition: route.partition, id: self.cache.hasher().object(&key) };
        let access = if route.read_only { Access::ReadOnly } else { Access::Counted };

        let (object, source) =
            self.cache.look_up(address, &key, access, |_| Vec::new()).await.object?;
        let (head, now) = (&object.head, now());
        if !is_plain_response(head)
            || !routed.may_share(&head.headers)
            || !object.freshness(now).is_fresh(now)
        {
            return None;
        }
        self.cache.record_hit(&object, access);
        // Anything else that holds it is the worker's layer of parsed heads.
        // A signature is checked each time, so its response is never kept ready.
        let resident =
            (Rc::strong_count(&object) > 1 && !is_verified).then(|| Rc::downgrade(&object));
        let age = head.freshness.age(now);
        let (headers, body) = object.into_parts();
        let mut reply = Reply::empty(StatusCode::OK, headers, Outcome::Hit(source));
        reply.finish(&settings.router, Some(routed.route), &request);
        let hit = PlainHit::new(reply.into_response(drop).headers(), age, body);

        if let Some(object) =
            resident.filter(|_| source == Source::Ram && Rc::ptr_eq(&context, &self.current()))
        {
            let source =
                HitSource { route: routed.route, address, key: key.into(), access, object };
            self.ready_hits.keep(url, source, &hit);
        }
        let route = &settings.metrics[routed.route];
        self.shared.metrics.record_hit(route, source, hit.body.len(), started.elapsed());
        Some(hit)
    }
}
