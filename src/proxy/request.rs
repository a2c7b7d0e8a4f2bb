//! One request, and everything that answering it needs.

use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use http::Method;
use http::header::RANGE;
use http::request::Parts;

use super::error::RequestError;
use super::fill::{FetchSpec, FillContext};
use super::machine::RequestRules;
use super::recorder::Recorder;
use super::settings::Settings;
use super::state::WorkerState;
use crate::cache::{Access, CacheWorker, Head, Lookup, ObjectAddress, Source};
use crate::config::{Authorize, Route};
use crate::origin::ClientCredentials;
use crate::route::{Peer, RouteMatch, Router};
use crate::rules::{self, RangeError, Ranges, RequestDirectives, Vary};

/// Room for most keys, so that writing one allocates once.
const USUAL_KEY: usize = 192;

/// A request's route, key and ranges.
pub struct RoutedRequest {
    pub routed: RouteMatch,
    pub key: Vec<u8>,
    pub ranges: Option<Ranges>,
}

impl RoutedRequest {
    /// RFC 9110 has a malformed Range ignored.
    pub fn of(settings: &Settings, request: &Parts) -> Result<Self, RequestError> {
        let mut key = Vec::with_capacity(USUAL_KEY);
        let routed = settings.router.route(request, &mut key)?;
        let range = request.headers.get(RANGE).filter(|_| request.method == Method::GET);
        match range.map(|range| Ranges::parse(range, settings.config.limits.ranges)) {
            Some(Err(RangeError::TooMany)) => Err(RequestError::TOO_MANY_RANGES),
            ranges => Ok(Self { routed, key, ranges: ranges.and_then(Result::ok) }),
        }
    }
}

/// A request that has found its route. The body of its response keeps it; fetches do not.
pub struct RequestContext {
    pub worker: Rc<WorkerState>,
    /// Has the settings that it arrived under, which it keeps across a reload.
    pub context: Rc<FillContext>,
    pub peer: Peer,
    pub started: Instant,
    pub head: Parts,
    pub routed: RouteMatch,
    pub key: Vec<u8>,
    pub address: ObjectAddress,
    pub directives: RequestDirectives,
    pub access: Access,
    pub ranges: Option<Ranges>,
    /// Whether it has a Range or a precondition. Most have neither, and skip looking for each.
    pub is_conditional: bool,
}

impl RequestContext {
    pub fn new(
        worker: Rc<WorkerState>,
        context: Rc<FillContext>,
        peer: Peer,
        started: Instant,
        head: Parts,
        RoutedRequest { routed, key, ranges }: RoutedRequest,
    ) -> Self {
        let route = &context.settings.config.routes[routed.route];
        Self {
            address: ObjectAddress {
                partition: route.partition,
                id: context.cache.hasher().object(&key),
            },
            directives: RequestDirectives::parse(&head.headers, route.client_refresh),
            access: if route.read_only { Access::ReadOnly } else { Access::Counted },
            is_conditional: rules::is_conditional(&head.headers),
            worker,
            context,
            peer,
            started,
            head,
            routed,
            key,
            ranges,
        }
    }

    pub fn cache(&self) -> &CacheWorker {
        &self.context.cache
    }

    pub fn route(&self) -> &Route {
        &self.context.settings.config.routes[self.routed.route]
    }

    pub fn router(&self) -> &Router {
        &self.context.settings.router
    }

    pub fn recorder(&self) -> Recorder<'_> {
        Recorder {
            shared: &self.worker.shared,
            settings: &self.context.settings,
            route: Some(self.routed.route),
            request: &self.head,
            peer: &self.peer,
        }
    }

    pub fn is_head(&self) -> bool {
        self.head.method == Method::HEAD
    }

    pub fn rules(&self) -> RequestRules {
        RequestRules {
            bypasses_cache: self.routed.bypass,
            only_if_cached: self.directives.only_if_cached,
            forbids_storing: self.access == Access::ReadOnly || self.directives.no_store,
            origin_authorizes: self.route().authorize == Authorize::Origin,
        }
    }

    /// What picks this request's variant: its headers as the origin would see them.
    pub fn selector(&self, vary: &Vary) -> Vec<u8> {
        if vary.is_empty() {
            return Vec::new();
        }
        vary.selector(|name| self.router().header_values(self.routed.route, &self.head, name))
    }

    /// Whether a response that is shared may be shared with this request too. `ttl.force` never
    /// applies to one with credentials.
    pub fn may_have(&self, head: &Head) -> bool {
        let route = self.route();
        self.routed.may_share(&head.headers)
            && !(route.ttl.force.is_some()
                && route.authorize != Authorize::Origin
                && self.router().sends_credentials(&self.routed, &self.head)
                && rules::needs_force(&head.headers))
    }

    pub fn look_up(&self, access: Access) -> impl Future<Output = Lookup> {
        self.cache().look_up(self.address, &self.key, access, |vary| self.selector(vary))
    }

    /// Bytes of a version whose whole body is stored with its head.
    pub async fn read_inline(&self, head: &Head, span: &Range<u64>) -> Option<(Bytes, Source)> {
        let (object, source) = self.look_up(Access::ReadOnly).await.object?;
        let end = span.end.min(object.inline.len() as u64);
        (object.head.version == head.version && span.start < end)
            .then(|| (object.inline.slice(span.start as usize..end as usize), source))
    }

    /// Whether parts of this version may be fetched alone. A range of our own would break the
    /// signature of a client that has signed its own.
    pub fn can_fetch_ranges(&self, head: &Head) -> bool {
        head.has_strong_validator
            && !self.directives.only_if_cached
            && !self.routed.signs_conditions
    }

    /// What a fetch on its behalf needs to know.
    pub fn fetch_spec(&self) -> Result<Rc<FetchSpec>, RequestError> {
        let mut request = self.upstream()?;
        let has_credentials = self.router().sends_credentials(&self.routed, &self.head);
        if has_credentials {
            request.extensions.insert(ClientCredentials);
        }
        Ok(Rc::new(FetchSpec {
            context: self.context.clone(),
            routed: self.routed,
            key: Bytes::copy_from_slice(&self.key),
            address: self.address,
            access: self.access,
            request,
            ranges: self.ranges.clone(),
            has_credentials,
        }))
    }

    /// The request as it goes to the origin, with the client's own range and conditions.
    pub fn upstream(&self) -> Result<Parts, RequestError> {
        Ok(self.router().upstream(&self.routed, &self.key, &self.head, &self.peer)?)
    }
}
