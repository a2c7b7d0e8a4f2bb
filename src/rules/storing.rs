//! Whether a shared cache may store a response, and for how long (RFC 9111 §3 and §4.2).

use std::time::Duration;

use http::header::{AGE, AUTHORIZATION, DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::date::date_in;
use super::directives::{FieldScope, ResponseDirectives};
use super::syntax::{Quoting, members, seconds};
use super::{Freshness, RequestDirectives, Timestamp, vary};
use crate::config::{SetCookie, Ttl};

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
    pub set_cookie: SetCookie,
    /// When a presigned URL expires.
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
}

pub fn assess(exchange: &Exchange<'_>) -> Result<Freshness, Unstorable> {
    let directives = ResponseDirectives::of(exchange.response);
    exchange.check_shareable(&directives)?;

    let date = date_in(exchange.response, DATE);
    let born = exchange.born(date);
    let stale_at = exchange.stale_at(&directives, born, date);
    let no_cache = exchange.binds(directives.no_cache);
    let end = stale_at.filter(|_| !no_cache).unwrap_or(born);
    let mut freshness = Freshness::strict(born, end, exchange.not_after);
    if !(no_cache || directives.must_revalidate || directives.proxy_revalidate) {
        freshness = freshness.relaxed(&directives);
    }

    let has_validator = [ETAG, LAST_MODIFIED].iter().any(|n| exchange.response.contains_key(n));
    let allowed = stale_at.is_some() || exchange.may_be_guessed(&directives);
    if allowed && (has_validator || freshness.has_use(exchange.received)) {
        Ok(freshness)
    } else if stale_at.is_none() {
        Err(Unstorable::NoLifetime)
    } else {
        Err(Unstorable::StaleWithoutValidator)
    }
}

impl Exchange<'_> {
    fn check_shareable(&self, directives: &ResponseDirectives) -> Result<(), Unstorable> {
        let understood = self.status.canonical_reason().is_some();
        let for_everyone =
            directives.public || directives.must_revalidate || directives.s_maxage.is_some();
        let fault = if concerns_one_request(self.status)
            || directives.must_understand && !understood
        {
            Unstorable::Status(self.status)
        } else if directives.no_store && !directives.must_understand {
            Unstorable::NoStore
        } else if self.binds(directives.private) {
            Unstorable::Private
        } else if vary::on_anything(self.response) {
            Unstorable::VariesOnAnything
        } else if self.set_cookie == SetCookie::Bypass && self.response.contains_key(SET_COOKIE) {
            Unstorable::SetsCookie
        } else if self.request.contains_key(AUTHORIZATION) && !for_everyone {
            Unstorable::Authorized
        } else if RequestDirectives::parse(self.request, false).no_store {
            Unstorable::ClientNoStore
        } else if self.not_after.is_some_and(|end| end <= self.received) {
            Unstorable::UrlExpired
        } else {
            return Ok(());
        };
        Err(fault)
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
        let (forced, fallback) = match self.status.as_u16() {
            200 | 203 | 204 | 206 => (self.ttl.forced, self.ttl.default),
            404 | 410 => (None, self.ttl.negative),
            _ => (None, None),
        };
        let date = date.unwrap_or(self.received);
        let from_arrival = |ttl: Duration| {
            let millis = u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX);
            Timestamp(self.received.0.saturating_add(millis))
        };
        let from_birth = |seconds| born.plus_seconds(seconds);
        forced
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

/// Statuses that answer one request's conditions, range or conduct, and say nothing about the
/// resource. RFC 6585 forbids storing the last four.
fn concerns_one_request(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..200 | 304 | 407 | 408 | 412 | 416 | 417 | 428 | 429 | 431 | 511)
}

#[cfg(test)]
mod tests;
