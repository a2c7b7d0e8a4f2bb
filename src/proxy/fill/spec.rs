//! A description of what to fetch, which outlives the request that it was made from.

use std::borrow::Cow;
use std::rc::Rc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, COOKIE, RANGE};
use http::request::Parts;
use http::{HeaderMap, Method, Response, StatusCode};

use super::answer::CredentialsHash;
use super::context::FillContext;
use super::hints::RequestClass;
use crate::cache::{Access, CacheWorker, ObjectAddress, StoredObject};
use crate::config::{Authorize, Route, Ttl};
use crate::origin::OriginBody;
use crate::proxy::clock::now;
use crate::proxy::error::RequestError;
use crate::route::{RouteMatch, Router};
use crate::rules::{self, Assessment, Audience, Exchange, Ranges, Timestamp, Unstorable, Vary};

pub struct FetchSpec {
    pub context: Rc<FillContext>,
    pub routed: RouteMatch,
    pub key: Bytes,
    pub address: ObjectAddress,
    pub access: Access,
    /// As it would go to the origin, with the client's own range and conditions.
    pub request: Parts,
    pub ranges: Option<Ranges>,
    /// Whether the client's Authorization, cookies or signature reach the origin.
    pub has_credentials: bool,
}

impl FetchSpec {
    pub(super) fn cache(&self) -> &CacheWorker {
        &self.context.cache
    }

    pub(super) fn route(&self) -> &Route {
        &self.context.settings.config.routes[self.routed.route]
    }

    pub(super) fn is_head(&self) -> bool {
        self.request.method == Method::HEAD
    }

    pub(super) fn class(&self) -> RequestClass {
        // What the route itself sends is the same for every client.
        let has = |name| self.has_credentials && self.request.headers.contains_key(name);
        RequestClass {
            is_head: self.is_head(),
            has_authorization: has(AUTHORIZATION),
            has_cookie: has(COOKIE),
        }
    }

    /// Covers the target too, since parts of it that are not in the key may be credentials.
    pub fn credentials(&self) -> CredentialsHash {
        let mut text = self.request.uri.to_string().into_bytes();
        for (name, value) in &self.request.headers {
            if rules::carries_credentials(name.as_str()) {
                text.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].concat());
            }
        }
        CredentialsHash(self.cache().hasher().object(&text))
    }

    pub(super) fn selector(&self, vary: &Vary) -> Vec<u8> {
        vary.selector(|name| self.request.headers.get_all(name).iter().cloned().collect())
    }

    /// The stored variant for this request, without counting as a use of it.
    pub(super) async fn stored(&self) -> Option<Rc<StoredObject>> {
        let select = |vary: &_| self.selector(vary);
        let lookup = self.cache().look_up(self.address, &self.key, Access::ReadOnly, select).await;
        lookup.object.map(|(object, _)| object)
    }

    /// The request without the client's range and conditions, which we evaluate ourselves.
    pub(super) fn unconditional(&self) -> Cow<'_, Parts> {
        let mut request = Cow::Borrowed(&self.request);
        if rules::is_conditional(&request.headers) {
            let headers = &mut request.to_mut().headers;
            rules::CONDITIONS.iter().for_each(|name| _ = headers.remove(name));
        }
        request
    }

    /// Whether the client has conditions beside its Range, which leave no room for ours.
    pub(super) fn has_preconditions(&self) -> bool {
        let mut conditions = rules::CONDITIONS.iter();
        conditions.any(|name| name != RANGE && self.request.headers.contains_key(name))
    }

    /// Sends a form of the request, and notes a `Retry-After` in the answer.
    pub(super) async fn send(&self, request: &Parts) -> Result<Response<OriginBody>, RequestError> {
        let (context, object) = (&self.context, self.address.id);
        let response = context.fetch(self.routed.route, request).await?;
        if !rules::is_origin_error(response.status()) {
            context.backoff(self.routed.route).end();
        } else if !self.class().has_authorization
            && let Some(end) = rules::retry_after(response.headers(), now())
        {
            context.backoff(self.routed.route).run_until(end);
            context.fills.lock(object).hints.note_retry_after(object, end);
        }
        Ok(response)
    }

    /// Whether an answer to this request may be stored, for how long, and who else may have it.
    pub(super) fn assess(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        requested: Timestamp,
    ) -> Assessment {
        if !self.routed.may_share(response) {
            return Assessment {
                freshness: Err(Unstorable::Private),
                audience: Audience::Requester,
            };
        }
        let (route, anonymous) = (self.route(), HeaderMap::new());
        let redirect_end = status.is_redirection().then(|| Router::redirect_expiry(response));
        rules::assess(&Exchange {
            request: if self.class().has_authorization {
                &self.request.headers
            } else {
                &anonymous
            },
            status,
            response,
            requested,
            received: now(),
            ttl: &Ttl { force: route.ttl.force.filter(|_| !self.has_credentials), ..route.ttl },
            stale: &route.stale,
            set_cookie: route.set_cookie,
            origin_authorizes: route.authorize == Authorize::Origin,
            not_after: self.routed.not_after.into_iter().chain(redirect_end.flatten()).min(),
        })
    }
}
