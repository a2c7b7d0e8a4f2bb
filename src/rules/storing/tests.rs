use super::*;
use crate::rules::{Usability, headers};

const NOON: &str = "Mon, 01 Jun 2026 12:00:00 GMT";
const NOW: Timestamp = Timestamp(1_780_315_200_000);
const MINUTE: Option<Duration> = Some(Duration::from_secs(60));

/// An exchange at noon, which the origin answered at once.
#[derive(Clone, Copy)]
struct Case {
    request: &'static str,
    status: u16,
    ttl: Ttl,
    stale: Stale,
    set_cookie: SetCookie,
    origin_authorizes: bool,
    not_after: Option<Timestamp>,
    requested: Timestamp,
}

const PLAIN: Case = Case {
    request: "",
    status: 200,
    ttl: Ttl { default: None, negative: None, overriding: None, force: None, redirect: None },
    stale: Stale { while_revalidate: None, if_error: None },
    set_cookie: SetCookie::Strip,
    origin_authorizes: false,
    not_after: None,
    requested: NOW,
};

impl Case {
    fn assess(self, response: &str) -> Result<Freshness, Unstorable> {
        self.assessment(response).freshness
    }

    fn assessment(self, response: &str) -> Assessment {
        assess(&Exchange {
            request: &headers(self.request),
            status: StatusCode::from_u16(self.status).unwrap(),
            response: &headers(response),
            requested: self.requested,
            received: NOW,
            ttl: &self.ttl,
            stale: &self.stale,
            set_cookie: self.set_cookie,
            origin_authorizes: self.origin_authorizes,
            not_after: self.not_after,
        })
    }

    fn fresh_for(self, response: &str) -> Result<i64, Unstorable> {
        self.assess(response).map(|freshness| freshness.remaining(NOW))
    }
}

#[test]
fn lifetimes_are_taken_in_order_of_precedence() {
    let mut response = "Last-Modified: Mon, 01 Jun 2026 11:00:00 GMT".to_owned();
    assert_eq!(PLAIN.fresh_for(&response), Ok(360));
    for (stronger, lifetime) in [
        ("Expires: Mon, 01 Jun 2026 12:00:40 GMT", 40),
        ("Cache-Control: max-age=30", 30),
        ("Cache-Control: s-maxage=20", 20),
        ("CDN-Cache-Control: max-age=10", 10),
    ] {
        response = format!("{response}\n{stronger}");
        assert_eq!(PLAIN.fresh_for(&response), Ok(lifetime), "{stronger}");
    }
}

#[test]
fn there_is_no_default_lifetime() {
    assert_eq!(PLAIN.fresh_for(""), Err(Unstorable::NoLifetime));
    assert_eq!(PLAIN.fresh_for("ETag: \"a\""), Ok(0));
}

#[test]
fn a_guess_needs_a_listed_status_or_public_and_lasts_a_day_at_most() {
    let old = "Last-Modified: Mon, 01 Jun 2020 12:00:00 GMT";
    let forbidden = Case { status: 403, ..PLAIN };
    assert_eq!(Case { status: 404, ..PLAIN }.fresh_for(old), Ok(86_400));
    assert_eq!(forbidden.fresh_for(old), Err(Unstorable::NoLifetime));
    assert_eq!(forbidden.fresh_for(&format!("{old}\nCache-Control: public")), Ok(86_400));
}

#[test]
fn an_invalid_or_ambiguous_expires_means_stale() {
    let two = "Mon, 01 Jun 2026 13:00:00 GMT\nExpires: Mon, 01 Jun 2026 14:00:00 GMT";
    for expires in ["0", "-1", "tomorrow", two] {
        let case = Case { ttl: Ttl { default: MINUTE, ..PLAIN.ttl }, ..PLAIN };
        let verdict = case.fresh_for(&format!("Expires: {expires}"));
        assert_eq!(verdict, Err(Unstorable::StaleWithoutValidator), "{expires}");
    }
}

#[test]
fn expires_is_measured_on_the_origins_clock() {
    let ahead = "Date: Mon, 01 Jun 2026 13:00:00 GMT\nExpires: Mon, 01 Jun 2026 13:00:30 GMT";
    assert_eq!(PLAIN.fresh_for(ahead), Ok(30));
}

#[test]
fn only_a_first_whole_age_counts() {
    for (age, counted) in [("30", 30), ("30, 5", 30), ("5\nAge: 30", 5), ("-3", 0), ("3.5", 0)] {
        let freshness = PLAIN.assess(&format!("Cache-Control: max-age=99\nAge: {age}")).unwrap();
        assert_eq!(freshness.age(NOW), counted, "{age}");
    }
}

#[test]
fn age_includes_an_old_date_and_the_wait_for_the_answer() {
    let old = "Cache-Control: max-age=99\nDate: Mon, 01 Jun 2026 11:59:20 GMT\nAge: 10";
    assert_eq!(PLAIN.assess(old).unwrap().age(NOW), 40);
    let slow = Case { requested: NOW.minus_seconds(5), ..PLAIN };
    let response = format!("Cache-Control: max-age=99\nDate: {NOON}\nAge: 10");
    assert_eq!(slow.assess(&response).unwrap().age(NOW), 15);
}

#[test]
fn the_routes_ttl_fills_in_or_replaces_a_lifetime() {
    let fallback = Case { ttl: Ttl { default: MINUTE, ..PLAIN.ttl }, ..PLAIN };
    assert_eq!(fallback.fresh_for("Age: 500"), Ok(60));
    assert_eq!(fallback.fresh_for("Cache-Control: max-age=5"), Ok(5));
    assert_eq!(Case { status: 404, ..fallback }.fresh_for(""), Err(Unstorable::NoLifetime));

    let negative = Case { ttl: Ttl { negative: MINUTE, ..PLAIN.ttl }, ..PLAIN };
    assert_eq!(Case { status: 404, ..negative }.fresh_for(""), Ok(60));
    assert_eq!(Case { status: 500, ..negative }.fresh_for(""), Err(Unstorable::NoLifetime));

    let forced = Case { ttl: Ttl { overriding: MINUTE, ..PLAIN.ttl }, ..PLAIN };
    assert_eq!(forced.fresh_for("Cache-Control: max-age=0"), Ok(60));
    assert_eq!(forced.fresh_for("Cache-Control: private"), Err(Unstorable::Private));
}

#[test]
fn what_is_meant_for_one_client_is_not_stored() {
    let bypass = Case { set_cookie: SetCookie::Bypass, ..PLAIN };
    for (case, extra, fault) in [
        (PLAIN, "Cache-Control: no-store", Unstorable::NoStore),
        (PLAIN, "Cache-Control: public, private", Unstorable::Private),
        (PLAIN, "Vary: Accept, *", Unstorable::VariesOnAnything),
        (bypass, "Set-Cookie: a=b", Unstorable::SetsCookie),
        (Case { request: "Authorization: x", ..PLAIN }, "", Unstorable::Authorized),
        (Case { request: "Cache-Control: no-store", ..PLAIN }, "", Unstorable::ClientNoStore),
        (Case { status: 412, ..PLAIN }, "", Unstorable::Status(StatusCode::PRECONDITION_FAILED)),
        (Case { not_after: Some(NOW), ..PLAIN }, "", Unstorable::UrlExpired),
    ] {
        assert_eq!(case.fresh_for(&format!("Cache-Control: max-age=60\n{extra}")), Err(fault));
    }
}

#[test]
fn three_directives_share_an_authorised_response() {
    for control in ["public, max-age=60", "s-maxage=60", "must-revalidate, max-age=60"] {
        let case = Case { request: "Authorization: x", ..PLAIN };
        assert_eq!(case.fresh_for(&format!("Cache-Control: {control}")), Ok(60));
    }
}

#[test]
fn a_private_cookie_is_no_obstacle_where_cookies_are_stripped() {
    let response = "Cache-Control: max-age=60, private=\"Set-Cookie\"\nSet-Cookie: a=b";
    assert_eq!(PLAIN.fresh_for(response), Ok(60));
    let storing = Case { set_cookie: SetCookie::Store, ..PLAIN };
    assert_eq!(storing.fresh_for(response), Err(Unstorable::Private));
}

#[test]
fn must_understand_lifts_no_store_for_known_statuses() {
    let response = "Cache-Control: max-age=60, no-store, must-understand";
    assert_eq!(PLAIN.fresh_for(response), Ok(60));
    assert!(Case { status: 299, ..PLAIN }.fresh_for(response).is_err());
}

#[test]
fn no_cache_is_stored_and_always_revalidated() {
    let freshness = PLAIN.assess("Cache-Control: no-cache, max-age=60\nETag: \"a\"").unwrap();
    assert_eq!(freshness.usability(NOW, &RequestDirectives::default()), Usability::Stale);
}

#[test]
fn a_stale_window_makes_a_response_worth_storing_without_a_validator() {
    let freshness = PLAIN.assess("Cache-Control: max-age=0, stale-while-revalidate=9").unwrap();
    assert_eq!(
        freshness.usability(NOW, &RequestDirectives::default()),
        Usability::StaleWhileRevalidating
    );
}

#[test]
fn revalidation_directives_forbid_every_stale_use() {
    let later = NOW.plus_seconds(5);
    for directive in ["must-revalidate", "proxy-revalidate", "no-cache"] {
        let control = format!("max-age=1, stale-while-revalidate=9, stale-if-error=9, {directive}");
        let freshness = PLAIN.assess(&format!("Cache-Control: {control}\nETag: \"a\"")).unwrap();
        let lenient =
            RequestDirectives::parse(&headers("Cache-Control: max-stale, stale-if-error=9"), false);
        assert_eq!(freshness.usability(later, &lenient), Usability::Stale);
        assert!(!freshness.serves_when_unreachable(later));
        assert!(!freshness.serves_on_error(later, &lenient));
    }
}

#[test]
fn nothing_outlives_a_presigned_url() {
    let end = NOW.plus_seconds(10);
    let case = Case { not_after: Some(end), ..PLAIN };
    let freshness = case.assess("Cache-Control: max-age=60, stale-while-revalidate=60").unwrap();
    assert_eq!(freshness.remaining(NOW), 10);
    assert_eq!(freshness.usability(end, &RequestDirectives::default()), Usability::Stale);
    assert!(!freshness.serves_when_unreachable(end));
}

#[test]
fn a_forced_lifetime_overrules_what_a_success_forbids() {
    let forced = Case { ttl: Ttl { force: MINUTE, ..PLAIN.ttl }, ..PLAIN };
    for control in ["private, max-age=0", "no-store", "no-cache", "max-age=5"] {
        let response = format!("Cache-Control: {control}");
        assert_eq!(forced.fresh_for(&response), Ok(60), "{control}");
    }
    let refusal = Case { status: 403, ..forced }.fresh_for("Cache-Control: private");
    assert_eq!(refusal, Err(Unstorable::Private));
}

#[test]
fn a_redirect_gets_only_the_routes_lifetime_for_redirects() {
    let ttl = Ttl { redirect: MINUTE, ..PLAIN.ttl };
    for status in [301, 302, 303, 307, 308] {
        let case = Case { status, ttl, ..PLAIN };
        assert_eq!(case.fresh_for(""), Ok(60));
        assert_eq!(case.fresh_for("Cache-Control: max-age=5"), Ok(5));
    }
    assert_eq!(Case { ttl, ..PLAIN }.fresh_for(""), Err(Unstorable::NoLifetime));
}

#[test]
fn the_routes_stale_windows_yield_to_whatever_the_response_says() {
    let case = Case { stale: Stale { while_revalidate: MINUTE, if_error: MINUTE }, ..PLAIN };
    let (later, none) = (NOW.plus_seconds(30), RequestDirectives::default());
    for (control, while_revalidating, on_error) in [
        ("max-age=1", true, true),
        ("max-age=1, stale-if-error=5", true, false),
        ("max-age=1, stale-while-revalidate=0", false, true),
        ("max-age=1, must-revalidate", false, false),
        ("max-age=1, proxy-revalidate", false, false),
        ("s-maxage=1", false, false),
        ("no-cache", false, false),
        ("public", false, false),
    ] {
        let freshness = case.assess(&format!("Cache-Control: {control}\nETag: \"a\"")).unwrap();
        let uses = (
            freshness.usability(later, &none) == Usability::StaleWhileRevalidating,
            freshness.serves_on_error(later, &none),
        );
        assert_eq!(uses, (while_revalidating, on_error), "{control}");
    }
    assert_eq!(case.fresh_for(""), Err(Unstorable::NoLifetime));
}

#[test]
fn those_who_waited_share_what_is_not_personal() {
    use Audience::*;
    for (request, status, response, audience) in [
        ("", 200, "Cache-Control: max-age=1\nAge: 9", Everyone),
        ("", 200, "Cache-Control: max-age=0\nETag: \"a\"", SameCredentials),
        ("", 200, "Cache-Control: s-maxage=0\nETag: \"a\"", Requester),
        ("", 200, "Cache-Control: no-cache, max-age=9\nETag: \"a\"", Requester),
        ("", 200, "Cache-Control: private, max-age=9", Requester),
        ("", 200, "", Requester),
        ("", 503, "Cache-Control: no-cache", Everyone),
        ("", 503, "Cache-Control: private", Requester),
        ("", 503, "Cache-Control: no-store", Requester),
        ("", 503, "Set-Cookie: id=1", Requester),
        ("Authorization: x", 503, "", SameCredentials),
        ("", 404, "", SameCredentials),
        ("", 429, "", SameCredentials),
        ("", 429, "Cache-Control: private", Requester),
        ("", 400, "", Requester),
        ("", 401, "", Requester),
        ("", 403, "", Requester),
    ] {
        let found = Case { request, status, ..PLAIN }.assessment(response).audience;
        assert_eq!(found, audience, "{request} {status} {response}");
    }
}

#[test]
fn where_the_origin_judges_each_request_only_successes_are_stored() {
    let case = Case { request: "Authorization: x", origin_authorizes: true, ..PLAIN };
    let private = "Cache-Control: private, max-age=60";
    assert_eq!(case.fresh_for("Cache-Control: max-age=60\nETag: W/\"a\""), Ok(60));
    assert_eq!(case.fresh_for("Cache-Control: max-age=60"), Err(Unstorable::NoValidator));
    assert_eq!(case.fresh_for(&format!("{private}\nETag: \"a\"")), Ok(60));
    assert_eq!(case.fresh_for(&format!("{private}\nETag: W/\"a\"")), Err(Unstorable::Private));
    assert_eq!(case.fresh_for("Cache-Control: no-store\nETag: \"a\""), Err(Unstorable::NoStore));
    let missing = Case { status: 404, ..case }.fresh_for("Cache-Control: public, max-age=60");
    assert_eq!(missing, Err(Unstorable::Status(StatusCode::NOT_FOUND)));
}
