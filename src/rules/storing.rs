//! Whether a shared cache may store a response, and for how long (RFC 9111 §3 and §4.2).

use std::time::Duration;

use http::header::{AGE, AUTHORIZATION, DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::date::{Timestamp, date_in};
use super::directives::{FieldScope, ResponseDirectives};
use super::freshness::Freshness;
use super::request_directives::RequestDirectives;
use super::syntax::{Quoting, members, seconds};
use super::validation::is_strong;
use super::vary;
use crate::config::{SetCookie, Stale, Ttl};

/// A response that states no lifetime is guessed to last a tenth of the time for which it has
/// gone unchanged, as RFC 9111 §4.2.2 suggests.
const HEURISTIC_DIVISOR: u64 = 10;
/// A day, so that a wrong guess about an old file is put right by tomorrow.
const LONGEST_HEURISTIC_SECONDS: u64 = 24 * 60 * 60;

/// A GET or HEAD request and its answer, with the route's settings.
#[derive(Clone, Copy)]
pub struct Exchange<'a> {
    pub request: &'a HeaderMap,
    pub status: StatusCode,
    pub response: &'a HeaderMap,
    pub requested: Timestamp,
    pub received: Timestamp,
    pub ttl: &'a Ttl,
    pub stale: &'a Stale,
    pub set_cookie: SetCookie,
    /// Whether the origin will judge each client's request before this response is used for it.
    pub origin_authorizes: bool,
    /// When the presigned URL, or the one that the response redirects to, expires.
    pub not_after: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unstorable {
    #[error("a response with status {} is never stored", .0.as_u16())]
    Status(StatusCode),
    #[error("the response says no-store")]
    NoStore,
    #[error("the response says private")]
    Private,
    #[error("the response varies on something that no request shows (Vary: *)")]
    VariesOnAnything,
    #[error("the response sets a cookie, and the route has set_cookie: bypass")]
    SetsCookie,
    #[error("the request says no-store")]
    ClientNoStore,
    #[error("the request has Authorization, and the response is not marked public")]
    Authorized,
    #[error("the presigned URL has expired")]
    UrlExpired,
    #[error("the response states no lifetime, and the route's ttl gives it none")]
    NoLifetime,
    #[error("the response is stale on arrival, and has no ETag or Last-Modified to revalidate by")]
    StaleWithoutValidator,
    #[error("the route has authorize: origin, and the response has no ETag or Last-Modified")]
    NoValidator,
}

/// Which of the clients that waited for a response may have it, stored or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Everyone,
    /// Those whose requests carry the same credentials as the one that it answers.
    SameCredentials,
    /// Only the client whose request it answers.
    Requester,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Assessment {
    /// How long it lasts, if it may be stored.
    pub freshness: Result<Freshness, Unstorable>,
    pub audience: Audience,
}

pub fn assess(exchange: &Exchange<'_>) -> Assessment {
    let directives = exchange.directives();
    let shareable = exchange.check_shareable(&directives);
    let (freshness, has_stated_lifetime) = exchange.freshness(&directives);

    let has_validator = [ETAG, LAST_MODIFIED].iter().any(|n| exchange.response.contains_key(n));
    let allowed = has_stated_lifetime || exchange.may_be_guessed(&directives);
    let storable = match shareable {
        Err(reason) => Err(reason),
        // Nothing else could show that another client is meant to get the same body.
        Ok(()) if exchange.origin_authorizes && !has_validator => Err(Unstorable::NoValidator),
        Ok(()) if allowed && (has_validator || freshness.has_use(exchange.received)) => {
            Ok(freshness)
        }
        Ok(()) if has_stated_lifetime => Err(Unstorable::StaleWithoutValidator),
        Ok(()) => Err(Unstorable::NoLifetime),
    };

    let audience = match storable {
        Ok(_) if exchange.origin_authorizes => Audience::Everyone,
        Err(Unstorable::NoValidator) => Audience::Requester,
        // The lifetime may have run out on the way here. Those who waited get it all the same.
        _ if shareable.is_ok() && freshness.has_lifetime() => Audience::Everyone,
        _ if exchange.is_impersonal_error(&directives) => match exchange.status.as_u16() {
            _ if exchange.origin_authorizes || exchange.request.contains_key(AUTHORIZATION) => {
                Audience::SameCredentials
            }
            502..=504 => Audience::Everyone,
            _ => Audience::SameCredentials,
        },
        Ok(_) if has_stated_lifetime && freshness.allows_stale() => Audience::SameCredentials,
        _ => Audience::Requester,
    };
    Assessment { freshness: storable, audience }
}

/// Whether a stored response is served from the cache only because a route's `ttl.force` said so.
pub fn needs_force(stored: &HeaderMap) -> bool {
    let ResponseDirectives { no_store, private, no_cache, .. } = ResponseDirectives::of(stored);
    no_store || private.max(no_cache) == FieldScope::Everything
}

impl Exchange<'_> {
    /// The response's directives, without those that the route overrules.
    fn directives(&self) -> ResponseDirectives {
        let mut directives = ResponseDirectives::of(self.response);
        if self.ttl.force.is_some() && is_success(self.status) {
            (directives.private, directives.no_cache) = Default::default();
            directives.no_store = false;
        }
        // Each client's own request will have to yield the same tag, and so the same bytes.
        if self.origin_authorizes
            && self.response.get(ETAG).is_some_and(|t| is_strong(t.as_bytes()))
        {
            directives.private = FieldScope::Nothing;
        }
        directives
    }

    /// Also says whether anything gave the response a lifetime, even one of zero.
    fn freshness(&self, directives: &ResponseDirectives) -> (Freshness, bool) {
        let date = date_in(self.response, DATE);
        let born = self.born(date);
        let stale_at = self.stale_at(directives, born, date);
        let no_cache = self.binds(directives.no_cache);
        let end = stale_at.filter(|_| !no_cache).unwrap_or(born);
        let mut freshness = Freshness::strict(born, end, self.not_after);
        if !(no_cache || directives.must_revalidate || directives.proxy_revalidate) {
            // The route's windows extend a lifetime. They do not make an error or a page with no
            // lifetime fit to be served again.
            let applies = stale_at.is_some() && !self.status.is_server_error();
            let route = if applies { *self.stale } else { Stale::default() };
            freshness = freshness.relaxed(directives, &route);
        }
        (freshness, stale_at.is_some())
    }

    fn check_shareable(&self, directives: &ResponseDirectives) -> Result<(), Unstorable> {
        let understood = self.status.canonical_reason().is_some();
        if concerns_one_request(self.status) || directives.must_understand && !understood {
            return Err(Unstorable::Status(self.status));
        }
        self.check_impersonal(directives)?;
        let for_everyone =
            directives.public || directives.must_revalidate || directives.s_maxage.is_some();
        let reason = if self.origin_authorizes && !is_success(self.status) {
            Unstorable::Status(self.status)
        } else if self.request.contains_key(AUTHORIZATION)
            && !(for_everyone || self.origin_authorizes)
        {
            Unstorable::Authorized
        } else if RequestDirectives::parse(self.request, false).no_store {
            Unstorable::ClientNoStore
        } else if self.not_after.is_some_and(|end| end <= self.received) {
            Unstorable::UrlExpired
        } else {
            return Ok(());
        };
        Err(reason)
    }

    /// Fails if the response itself says that it is for one client.
    fn check_impersonal(&self, directives: &ResponseDirectives) -> Result<(), Unstorable> {
        if directives.no_store && !directives.must_understand {
            Err(Unstorable::NoStore)
        } else if self.binds(directives.private) {
            Err(Unstorable::Private)
        } else if vary::on_anything(self.response) {
            Err(Unstorable::VariesOnAnything)
        } else if self.set_cookie == SetCookie::Bypass && self.response.contains_key(SET_COOKIE) {
            Err(Unstorable::SetsCookie)
        } else {
            Ok(())
        }
    }

    /// Whether it is an error about the object or the origin, and not about the client. Other 4xx
    /// statuses may answer a header or an address that no other request has.
    fn is_impersonal_error(&self, directives: &ResponseDirectives) -> bool {
        matches!(self.status.as_u16(), 404 | 410 | 429 | 500..=510)
            && self.check_impersonal(directives).is_ok()
            && !self.response.contains_key(SET_COOKIE)
    }

    /// Whether `private` or `no-cache` covers anything that would be stored.
    fn binds(&self, extent: FieldScope) -> bool {
        match extent {
            FieldScope::Nothing => false,
            FieldScope::Cookies => self.set_cookie == SetCookie::Store,
            FieldScope::Everything => true,
        }
    }

    /// When the response's age was zero (RFC 9111 §4.2.3). Date has no fractions, so only whole
    /// seconds before the request count: otherwise `max-age=1` would last half a second.
    fn born(&self, date: Option<Timestamp>) -> Timestamp {
        let stated = members(self.response, AGE, Quoting::None).next().and_then(seconds);
        let apparent = date.map_or(0, |date| self.requested.seconds_since(date));
        self.requested.minus_seconds(apparent.max(stated.unwrap_or(0).into()))
    }

    /// The end of the lifetime, from the first source that gives one. The route's lifetimes count
    /// from arrival, so that they hold whatever the origin's clock says.
    fn stale_at(
        &self,
        directives: &ResponseDirectives,
        born: Timestamp,
        date: Option<Timestamp>,
    ) -> Option<Timestamp> {
        let (overriding, fallback) = match self.status.as_u16() {
            _ if is_success(self.status) => {
                (self.ttl.force.or(self.ttl.overriding), self.ttl.default)
            }
            301 | 302 | 303 | 307 | 308 => (None, self.ttl.redirect),
            404 | 410 => (None, self.ttl.negative),
            _ => (None, None),
        };
        let date = date.unwrap_or(self.received);
        let from_arrival = |ttl: Duration| {
            let millis = u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX);
            Timestamp(self.received.0.saturating_add(millis))
        };
        let from_birth = |seconds| born.plus_seconds(seconds);
        overriding
            .map(from_arrival)
            .or_else(|| self.stated_lifetime(directives, date).map(from_birth))
            .or_else(|| fallback.map(from_arrival))
            .or_else(|| self.guessed_lifetime(directives, date).map(from_birth))
    }

    fn stated_lifetime(&self, directives: &ResponseDirectives, date: Timestamp) -> Option<u64> {
        if let Some(seconds) = directives.s_maxage.or(directives.max_age) {
            return Some(seconds.into());
        }
        (!directives.targeted && self.response.contains_key(EXPIRES))
            .then(|| date_in(self.response, EXPIRES).map_or(0, |end| end.seconds_since(date)))
    }

    fn guessed_lifetime(&self, directives: &ResponseDirectives, date: Timestamp) -> Option<u64> {
        let unchanged = date.seconds_since(date_in(self.response, LAST_MODIFIED)?);
        self.may_be_guessed(directives)
            .then_some((unchanged / HEURISTIC_DIVISOR).min(LONGEST_HEURISTIC_SECONDS))
    }

    /// Whether it may be stored without a stated lifetime (RFC 9110 §15.1).
    fn may_be_guessed(&self, directives: &ResponseDirectives) -> bool {
        directives.public
            || matches!(
                self.status.as_u16(),
                200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
            )
    }
}

/// The statuses to which a route's `ttl.default`, `ttl.override` and `ttl.force` apply.
fn is_success(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 206)
}

/// Statuses that answer one request's conditions, range or conduct, and say nothing about the
/// resource. RFC 6585 forbids storing the last four.
fn concerns_one_request(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..200 | 304 | 407 | 408 | 412 | 416 | 417 | 428 | 429 | 431 | 511)
}

#[cfg(test)]
mod tests;
