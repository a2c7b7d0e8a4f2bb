//! One request, and everything that answering it needs.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::header::{self, HeaderName};
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode};

use super::Peer;
use super::fault::Fault;
use super::fill::FillTable;
use super::meters::Account;
use super::permit::Permit;
use super::worker::{Local, Routing};
use crate::cache::{Access, CacheWorker, Lookup, ObjectAddress, StoredObject, Version};
use crate::config::Route;
use crate::origin::OriginBody;
use crate::route::{RouteMatch, Router};
use crate::rules::{
    self, Exchange, Freshness, Ranges, RequestDirectives, Timestamp, Unstorable, Vary,
};

/// The client's own conditions and range. We evaluate them ourselves, against the whole response.
static CONDITIONS: [HeaderName; 6] = [
    header::RANGE,
    header::IF_RANGE,
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
];

pub fn now() -> Timestamp {
    SystemTime::now().into()
}

/// A request that has found its route. Its response's body and the fills it starts share it.
pub struct Visit {
    pub local: Rc<Local>,
    /// The settings that it arrived under, which it keeps across a reload.
    pub routing: Rc<Routing>,
    pub peer: Peer,
    pub started: Instant,
    pub request: Parts,
    pub routed: RouteMatch,
    pub key: Vec<u8>,
    pub address: ObjectAddress,
    pub wishes: RequestDirectives,
    pub access: Access,
    pub ranges: Option<Ranges>,
}

impl Visit {
    pub fn cache(&self) -> &CacheWorker {
        &self.local.cache
    }

    pub fn fills(&self) -> &Arc<FillTable> {
        &self.local.shared.fills
    }

    pub fn route(&self) -> &Route {
        &self.routing.settings.config.routes[self.routed.route]
    }

    pub fn router(&self) -> &Router {
        &self.routing.settings.router
    }

    pub fn account(&self) -> Account<'_> {
        let (shared, settings) = (&*self.local.shared, &*self.routing.settings);
        Account {
            shared,
            settings,
            route: Some(self.routed.route),
            request: &self.request,
            peer: &self.peer,
        }
    }

    pub fn is_head(&self) -> bool {
        self.request.method == Method::HEAD
    }

    /// Whether it is a GET of the whole body, on no conditions.
    pub fn is_plain(&self) -> bool {
        let mut names = self.request.headers.keys();
        self.request.method == Method::GET && !names.any(|name| CONDITIONS.contains(name))
    }

    /// Whether the client's credentials reach the origin. A route may drop them.
    pub fn is_authorised(&self) -> bool {
        self.request.headers.contains_key(header::AUTHORIZATION)
            && !self
                .router()
                .header_values(self.routed.route, &self.request, &header::AUTHORIZATION)
                .is_empty()
    }

    /// What picks this request's variant: its headers as the origin would see them.
    pub fn selector(&self, vary: &Vary) -> Vec<u8> {
        if vary.is_empty() {
            return Vec::new();
        }
        vary.selector(|name| self.router().header_values(self.routed.route, &self.request, name))
    }

    pub fn look_up(&self, access: Access) -> impl Future<Output = Lookup> {
        self.cache().look_up(self.address, &self.key, access, |vary| self.selector(vary))
    }

    pub fn count_hit(&self, object: &StoredObject) {
        if self.access == Access::Counted {
            self.cache().count_hit(object);
        }
    }

    /// Drops the stored head if it is of a version that the origin has replaced.
    pub async fn forget(&self, version: Version) {
        let stored = self.look_up(Access::ReadOnly).await.object;
        if let Some((object, _)) = stored.filter(|(object, _)| object.head.version == version) {
            self.cache().forget(&object);
        }
    }

    pub fn permit(&self) -> Result<Permit, Fault> {
        self.local.shared.permits.take(self.routing.settings.config.limits.fills)
    }

    pub fn verbatim_request(&self) -> Result<Parts, Fault> {
        Ok(self.router().upstream(&self.routed, &self.key, &self.request, &self.peer)?)
    }

    pub fn unconditional_request(&self) -> Result<Parts, Fault> {
        let mut request = self.verbatim_request()?;
        for name in &CONDITIONS {
            request.headers.remove(name);
        }
        Ok(request)
    }

    pub async fn fetch(&self, request: &Parts) -> Result<Response<OriginBody>, Fault> {
        Ok(received(self.routing.client.fetch(self.route().origin, request).await?))
    }

    /// Whether an answer to this request may be stored, and for how long.
    pub fn assess(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        requested: Timestamp,
    ) -> Result<Freshness, Unstorable> {
        let (route, anonymous) = (self.route(), HeaderMap::new());
        rules::assess(&Exchange {
            request: if self.is_authorised() { &self.request.headers } else { &anonymous },
            status,
            response,
            requested,
            received: now(),
            ttl: &route.ttl,
            set_cookie: route.set_cookie,
            not_after: self.routed.not_after,
        })
    }

    /// Adds what the route says that the origin leaves out.
    pub fn amend(&self, response: &mut HeaderMap) {
        self.router().received(self.routed.route, response);
    }
}

/// What RFC 9110 has a proxy do to any response: drop the last hop's headers, and date it.
pub fn received(mut response: Response<OriginBody>) -> Response<OriginBody> {
    let headers = response.headers_mut();
    rules::strip_hop_by_hop(headers);
    rules::add_date(headers, now());
    response
}
