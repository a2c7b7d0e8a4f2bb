//! When a stored response may be used (RFC 9111 §4.2, RFC 5861).
//!
//! The headers are read once, when the response arrives, and reduced to a few deadlines that
//! are stored with it. A hit then costs some comparisons and no parsing.

use std::time::Duration;

use http::StatusCode;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::date::Timestamp;
use super::directives::ResponseDirectives;
use super::request_directives::RequestDirectives;
use crate::config::Stale;

/// Seconds that outlast any response: 136 years.
const UNLIMITED: u32 = u32::MAX;

/// Part of the on-disk format: 40 bytes, little-endian.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Freshness {
    /// When the response's age was zero.
    born: U64,
    stale_at: U64,
    /// No use is allowed from here on.
    not_after: U64,
    // For how many seconds after `stale_at` it may still be served, by occasion.
    while_revalidating: U32,
    on_error: U32,
    when_unreachable: U32,
    if_client_accepts: U32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    /// Serve it.
    Fresh,
    /// Serve it, and revalidate in the background.
    StaleWhileRevalidating,
    /// Ask the origin first.
    Stale,
}

/// The statuses by which an origin says that it cannot answer just now.
pub fn is_origin_error(status: StatusCode) -> bool {
    matches!(status.as_u16(), 429 | 500 | 502 | 503 | 504)
}

impl Freshness {
    /// A response that is never served stale.
    pub(super) fn strict(born: Timestamp, stale_at: Timestamp, end: Option<Timestamp>) -> Self {
        let not_after = end.map_or(u64::MAX, |end| end.0);
        Self {
            born: born.0.into(),
            stale_at: stale_at.0.min(not_after).into(),
            not_after: not_after.into(),
            while_revalidating: U32::ZERO,
            on_error: U32::ZERO,
            when_unreachable: U32::ZERO,
            if_client_accepts: U32::ZERO,
        }
    }

    /// Allows the stale uses that the directives allow, or else those that the route does.
    ///
    /// `s-maxage` forbids those that the origin did not ask for. Beside a `stale-*` directive it
    /// is the usual way to address a shared cache, so those that it did ask for stand.
    pub(super) fn relaxed(self, directives: &ResponseDirectives, route: &Stale) -> Self {
        let allows_unasked = directives.s_maxage.is_none();
        let unasked = if allows_unasked { UNLIMITED } else { 0 };
        let window = |stated: Option<u32>, default: Option<Duration>| {
            let seconds = |window: Duration| window.as_secs_f64().ceil() as u32;
            stated.or(default.filter(|_| allows_unasked).map(seconds))
        };
        let while_revalidating = window(directives.stale_while_revalidate, route.while_revalidate);
        let on_error = window(directives.stale_if_error, route.if_error);
        Self {
            while_revalidating: while_revalidating.unwrap_or(0).into(),
            on_error: on_error.unwrap_or(0).into(),
            when_unreachable: on_error.unwrap_or(unasked).into(),
            if_client_accepts: unasked.into(),
            ..self
        }
    }

    /// For a response that is passed to those who wait for it, and is never stored.
    pub fn none(now: Timestamp) -> Self {
        Self::strict(now, now, None)
    }

    /// The same response, never to be served stale.
    #[must_use]
    pub fn without_stale_uses(self) -> Self {
        let Self { born, stale_at, not_after, .. } = self;
        Self { born, stale_at, not_after, ..Self::none(Timestamp(0)) }
    }

    /// Whether it was ever fresh, for however short a time.
    pub fn has_lifetime(&self) -> bool {
        self.stale_at.get() > self.born.get()
    }

    /// Whether nothing like `must-revalidate` or `no-cache` forbids stale uses.
    pub fn allows_stale(&self) -> bool {
        self.if_client_accepts.get() > 0
    }

    /// When the last occasion ends on which it may be served without validation.
    pub fn usable_until(&self) -> Timestamp {
        let windows =
            [self.while_revalidating, self.on_error, self.when_unreachable, self.if_client_accepts];
        let longest = windows.into_iter().map(U32::get).max().unwrap_or(0);
        Timestamp(self.stale_at.get())
            .plus_seconds(longest.into())
            .min(Timestamp(self.not_after.get()))
    }

    pub fn is_fresh(&self, now: Timestamp) -> bool {
        self.within(now, 0)
    }

    /// Whether the origin meant it to be served at `now` on any occasion without validation.
    pub(super) fn has_use(&self, now: Timestamp) -> bool {
        self.within(now, self.while_revalidating.get().max(self.on_error.get()))
    }

    /// Seconds since the origin made or confirmed the response.
    pub fn age(&self, now: Timestamp) -> u64 {
        now.seconds_since(Timestamp(self.born.get()))
    }

    /// Seconds of freshness left, negative once stale. With [`Self::age`] it makes the lifetime.
    pub fn remaining(&self, now: Timestamp) -> i64 {
        let lifetime = Timestamp(self.stale_at.get()).seconds_since(Timestamp(self.born.get()));
        // Both are a 64-bit count divided by a thousand, so they fit.
        lifetime as i64 - self.age(now) as i64
    }

    pub fn usability(&self, now: Timestamp, asked: &RequestDirectives) -> Usability {
        let too_old = |most: u32| self.age(now) >= u64::from(most);
        if asked.no_cache || asked.max_age.is_some_and(too_old) {
            return Usability::Stale;
        }
        let tolerated = asked.max_stale.min(self.if_client_accepts.get());
        let wants_fresh = asked.max_age.is_some() || asked.min_fresh > 0;
        if self.within(now.plus_seconds(asked.min_fresh.into()), tolerated) {
            Usability::Fresh
        } else if !wants_fresh && self.within(now, self.while_revalidating.get()) {
            Usability::StaleWhileRevalidating
        } else {
            Usability::Stale
        }
    }

    /// Whether it may stand in when the origin gives no answer.
    pub fn serves_when_unreachable(&self, now: Timestamp) -> bool {
        self.within(now, self.when_unreachable.get())
    }

    /// Whether it may stand in for an answer that [`is_origin_error`].
    pub fn serves_on_error(&self, now: Timestamp, asked: &RequestDirectives) -> bool {
        let accepted = asked.stale_if_error.min(self.if_client_accepts.get());
        self.within(now, self.on_error.get().max(accepted))
    }

    /// The same response, stale from `now` at the latest.
    #[must_use]
    pub fn expired(self, now: Timestamp) -> Self {
        Self { stale_at: self.stale_at.get().min(now.0).into(), ..self }
    }

    fn within(&self, now: Timestamp, stale_seconds: u32) -> bool {
        // A clock that steps back must not revive a response that never had a lifetime.
        let now = now.0.max(self.born.get());
        let end = Timestamp(self.stale_at.get()).plus_seconds(stale_seconds.into());
        now < end.0.min(self.not_after.get())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    const BORN: Timestamp = Timestamp(1_000_000);

    fn at(seconds: u64) -> Timestamp {
        BORN.plus_seconds(seconds)
    }

    /// Fresh for a minute.
    fn stored(control: &str) -> Freshness {
        let directives = ResponseDirectives::of(&headers(&format!("Cache-Control: {control}")));
        Freshness::strict(BORN, at(60), None).relaxed(&directives, &Stale::default())
    }

    fn asking(control: &str) -> RequestDirectives {
        RequestDirectives::parse(&headers(&format!("Cache-Control: {control}")), true)
    }

    #[test]
    fn a_response_goes_from_fresh_through_its_window_to_stale() {
        let response = stored("stale-while-revalidate=10");
        let usability = |now| response.usability(now, &RequestDirectives::default());
        assert_eq!(usability(Timestamp(at(60).0 - 1)), Usability::Fresh);
        assert_eq!(usability(at(60)), Usability::StaleWhileRevalidating);
        assert_eq!(usability(at(70)), Usability::Stale);
        assert_eq!((response.age(at(45)), response.remaining(at(45))), (45, 15));
        assert_eq!(response.remaining(at(70)), -10);
    }

    #[test]
    fn a_client_may_narrow_or_widen_freshness() {
        for (control, age, usability) in [
            ("no-cache", 0, Usability::Stale),
            ("max-age=0", 0, Usability::Stale),
            ("max-age=30", 29, Usability::Fresh),
            ("max-age=30", 31, Usability::Stale),
            ("max-age=90", 65, Usability::Stale),
            ("min-fresh=20", 39, Usability::Fresh),
            ("min-fresh=20", 41, Usability::Stale),
            ("max-stale=30", 89, Usability::Fresh),
            ("max-stale=30", 91, Usability::Stale),
        ] {
            let response = stored("stale-while-revalidate=10");
            assert_eq!(
                response.usability(at(age), &asking(control)),
                usability,
                "{control} at {age}"
            );
        }
    }

    #[test]
    fn stale_if_error_covers_server_errors_and_bounds_an_outage() {
        let (response, none) = (stored("stale-if-error=10"), RequestDirectives::default());
        assert!(response.serves_on_error(at(69), &none));
        assert!(is_origin_error(StatusCode::BAD_GATEWAY));
        assert!(is_origin_error(StatusCode::TOO_MANY_REQUESTS));
        assert!(!is_origin_error(StatusCode::NOT_FOUND));
        assert!(!response.serves_on_error(at(70), &none));
        assert!(response.serves_on_error(at(70), &asking("stale-if-error=20")));
        assert!(!response.serves_when_unreachable(at(70)));
        assert!(stored("").serves_when_unreachable(at(1_000_000)));
    }

    #[test]
    fn s_maxage_allows_only_the_stale_uses_that_the_origin_names() {
        let response = stored("s-maxage=60, stale-while-revalidate=10");
        assert_eq!(
            response.usability(at(65), &RequestDirectives::default()),
            Usability::StaleWhileRevalidating
        );
        assert_eq!(response.usability(at(75), &asking("max-stale")), Usability::Stale);
        assert!(!response.serves_when_unreachable(at(65)));
    }

    #[test]
    fn a_soft_purge_ends_freshness_and_never_extends_it() {
        assert_eq!(
            stored("").expired(at(5)).usability(at(5), &RequestDirectives::default()),
            Usability::Stale
        );
        assert_eq!(stored("").expired(at(500)), stored(""));
    }

    #[test]
    fn a_clock_that_steps_back_revives_nothing() {
        let response = Freshness::strict(BORN, BORN, None);
        assert_eq!(
            response.usability(Timestamp(5), &RequestDirectives::default()),
            Usability::Stale
        );
        assert_eq!(response.age(Timestamp(5)), 0);
    }

    #[test]
    fn extreme_stored_bytes_do_not_overflow() {
        let response = Freshness::read_from_bytes(&[0xff; 40]).unwrap();
        assert_eq!(response.usability(Timestamp(u64::MAX), &asking("max-stale")), Usability::Stale);
        assert_eq!(response.remaining(Timestamp(0)), 0);
    }
}
