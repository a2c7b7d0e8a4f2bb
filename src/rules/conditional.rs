//! A client's preconditions, judged against a stored response (RFC 9110 §13, RFC 9111 §4.3.2).

use http::header::{
    CACHE_CONTROL, CONTENT_LOCATION, DATE, ETAG, EXPIRES, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, LAST_MODIFIED, RANGE, VARY,
};
use http::{HeaderMap, HeaderName, StatusCode};

use super::date::{self, date_in};
use super::syntax::{Quoting, members};
use super::validation::{is_strong, weakly_equal};

/// What RFC 9110 §15.4.5 wants in a 304, and what else guides the update of a cache behind us.
const IN_NOT_MODIFIED: [HeaderName; 8] = [
    CACHE_CONTROL,
    HeaderName::from_static("cdn-cache-control"),
    CONTENT_LOCATION,
    DATE,
    ETAG,
    EXPIRES,
    LAST_MODIFIED,
    VARY,
];

/// The fields by which a client asks for a part of a response, or for one only on conditions.
pub static CONDITIONS: [HeaderName; 6] =
    [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE];

/// True if the request has any of [`CONDITIONS`]. It is quick, and may be true of other `If-` fields.
pub fn is_conditional(request: &HeaderMap) -> bool {
    request.keys().map(HeaderName::as_str).any(|name| name == "range" || name.starts_with("if-"))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precondition {
    Proceed,
    /// Answer 304.
    NotModified,
    /// Answer 412.
    Failed,
}

/// For GET and HEAD, in the order of RFC 9110 §13.2.2.
pub fn precondition(request: &HeaderMap, status: StatusCode, stored: &HeaderMap) -> Precondition {
    if !status.is_success() {
        Precondition::Proceed
    } else if is_another_version(request, stored) {
        Precondition::Failed
    } else if is_known_to_client(request, stored) {
        Precondition::NotModified
    } else {
        Precondition::Proceed
    }
}

fn is_another_version(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(IF_MATCH) {
        return !lists(request, IF_MATCH, stored, strongly_equal);
    }
    date_in(request, IF_UNMODIFIED_SINCE)
        .is_some_and(|limit| date_in(stored, LAST_MODIFIED).is_some_and(|change| change > limit))
}

/// Whether If-Match names only other versions, one of which may be newer than the stored one.
pub fn names_another_version(request: &HeaderMap, stored: &HeaderMap) -> bool {
    request.contains_key(IF_MATCH) && !lists(request, IF_MATCH, stored, weakly_equal)
}

fn is_known_to_client(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        return lists(request, IF_NONE_MATCH, stored, weakly_equal);
    }
    date_in(request, IF_MODIFIED_SINCE).is_some_and(|known| {
        let change = date_in(stored, LAST_MODIFIED).or_else(|| date_in(stored, DATE));
        change.is_some_and(|change| change <= known)
    })
}

fn lists(
    request: &HeaderMap,
    condition: HeaderName,
    stored: &HeaderMap,
    equal: fn(&[u8], &[u8]) -> bool,
) -> bool {
    let ours = stored.get(ETAG);
    members(request, condition, Quoting::Tags)
        .any(|tag| tag == b"*" || ours.is_some_and(|ours| equal(tag, ours.as_bytes())))
}

fn strongly_equal(one: &[u8], other: &[u8]) -> bool {
    is_strong(one) && one == other
}

/// Whether the request's Range applies: true without If-Range (RFC 9110 §13.1.5).
pub fn if_range_holds(request: &HeaderMap, stored: &HeaderMap) -> bool {
    request.get_all(IF_RANGE).iter().all(|condition| match date::parse(condition.as_bytes()) {
        // Within the second of its last change, an object may have changed again.
        Some(known) => {
            date_in(stored, LAST_MODIFIED) == Some(known)
                && date_in(stored, DATE).is_some_and(|date| date > known)
        }
        None => {
            stored.get(ETAG).is_some_and(|tag| strongly_equal(condition.as_bytes(), tag.as_bytes()))
        }
    })
}

/// The fields of a 304 that stands for the stored response.
pub fn not_modified_headers(stored: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in stored.iter().filter(|(name, _)| IN_NOT_MODIFIED.contains(name)) {
        headers.append(name, value.clone());
    }
    headers
}

#[cfg(test)]
mod tests {
    use super::Precondition::{Failed, NotModified, Proceed};
    use super::*;
    use crate::rules::headers;

    const BEFORE: &str = "Mon, 01 Jun 2026 11:00:00 GMT";
    const CHANGE: &str = "Mon, 01 Jun 2026 12:00:00 GMT";
    const AFTER: &str = "Mon, 01 Jun 2026 13:00:00 GMT";

    fn stored(tag: &str) -> HeaderMap {
        headers(&format!("ETag: {tag}\nLast-Modified: {CHANGE}\nDate: {AFTER}"))
    }

    #[test]
    fn conditions_are_judged_in_order_with_tags_before_dates() {
        for (request, verdict) in [
            ("", Proceed),
            ("If-None-Match: \"x\", W/\"a\"", NotModified),
            ("If-None-Match: *", NotModified),
            (&format!("If-None-Match: \"x\"\nIf-Modified-Since: {AFTER}"), Proceed),
            (&format!("If-Modified-Since: {CHANGE}"), NotModified),
            (&format!("If-Modified-Since: {BEFORE}"), Proceed),
            ("If-Modified-Since: never", Proceed),
            ("If-Match: \"x\"\nIf-None-Match: \"a\"", Failed),
            ("If-Match: W/\"a\"", Failed),
            (&format!("If-Match: \"a\"\nIf-Unmodified-Since: {BEFORE}"), Proceed),
            (&format!("If-Unmodified-Since: {BEFORE}"), Failed),
            (&format!("If-Unmodified-Since: {CHANGE}"), Proceed),
        ] {
            let found = precondition(&headers(request), StatusCode::OK, &stored("\"a\""));
            assert_eq!(found, verdict, "{request}");
        }
    }

    #[test]
    fn conditions_do_not_apply_to_errors() {
        let request = headers("If-None-Match: *");
        assert_eq!(precondition(&request, StatusCode::NOT_FOUND, &stored("\"a\"")), Proceed);
    }

    #[test]
    fn date_stands_in_for_a_missing_last_modified() {
        let stored = headers(&format!("Date: {CHANGE}"));
        for (known, verdict) in [(AFTER, NotModified), (BEFORE, Proceed)] {
            let request = headers(&format!("If-Modified-Since: {known}"));
            assert_eq!(precondition(&request, StatusCode::OK, &stored), verdict);
        }
    }

    #[test]
    fn if_range_needs_an_exact_strong_match() {
        let holds = |condition: &str, stored: &HeaderMap| {
            if_range_holds(&headers(&format!("If-Range: {condition}")), stored)
        };
        let strong = stored("\"a\"");
        assert!(if_range_holds(&HeaderMap::new(), &strong));
        assert!(holds("\"a\"", &strong) && holds(CHANGE, &strong));
        assert!(!holds("\"b\"", &strong) && !holds(AFTER, &strong));
        assert!(!holds("W/\"a\"", &stored("W/\"a\"")));
        assert!(!holds(CHANGE, &headers(&format!("Last-Modified: {CHANGE}\nDate: {CHANGE}"))));
    }

    #[test]
    fn a_304_carries_validators_and_lifetimes_but_nothing_about_the_body() {
        let kept = "ETag: \"a\"\nCache-Control: public\nCache-Control: max-age=1\nVary: Accept";
        let stored = headers(&format!("{kept}\nContent-Length: 5\nContent-Type: image/png"));
        assert_eq!(not_modified_headers(&stored), headers(kept));
    }
}
