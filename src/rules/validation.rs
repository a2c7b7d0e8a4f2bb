//! Telling versions apart, and asking the origin whether ours still holds (RFC 9111 §4.3).

use http::header::{
    AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_UNMODIFIED_SINCE, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::date::date_in;
use super::syntax::{number, single};

/// How long before Date a Last-Modified must lie to name one version, though the two may come
/// from different clocks (RFC 9110 §8.8.2.2).
const SETTLED_SECONDS: u64 = 60;

/// These describe the stored bytes, which a 304 does not change. ETag is among them because a
/// server that compresses sends a weak tag with the body and the strong one with its 304.
const FIXED: [HeaderName; 4] = [CONTENT_LENGTH, CONTENT_RANGE, CONTENT_ENCODING, ETAG];

/// Azure's Blob Storage sends its tags without quotes, and they are strong all the same.
pub fn is_strong(tag: &[u8]) -> bool {
    !matches!(tag, [] | [b'W' | b'w', b'/' | b'"' | b'\\', ..])
}

pub fn weakly_equal(one: &[u8], other: &[u8]) -> bool {
    one.strip_prefix(b"W/").unwrap_or(one) == other.strip_prefix(b"W/").unwrap_or(other)
}

/// The value that names exactly these bytes, fit for If-Range.
pub fn strong_validator(response: &HeaderMap) -> Option<&HeaderValue> {
    if response.contains_key(ETAG) {
        return single(response, ETAG).filter(|tag| is_strong(tag.as_bytes()));
    }
    let unchanged = date_in(response, DATE)?.seconds_since(date_in(response, LAST_MODIFIED)?);
    response.get(LAST_MODIFIED).filter(|_| unchanged >= SETTLED_SECONDS)
}

/// Whether bytes of the two responses may be joined.
pub fn same_version(stored: &HeaderMap, fresh: &HeaderMap) -> bool {
    strong_validator(stored).is_some_and(|validator| strong_validator(fresh) == Some(validator))
        && stored.get_all(CONTENT_ENCODING) == fresh.get_all(CONTENT_ENCODING)
}

/// Replaces the client's preconditions with the question whether `stored` still holds. False if
/// it has no validator to ask by.
pub fn add_validators(stored: &HeaderMap, request: &mut HeaderMap) -> bool {
    for condition in [IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE] {
        request.remove(condition);
    }
    let mut added = false;
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        if let Some(value) = stored.get(validator) {
            request.insert(condition, value.clone());
            added = true;
        }
    }
    added
}

/// Whether a 304 speaks of the stored response. One that names no version speaks of the version
/// that it was asked about.
pub fn freshens(stored: &HeaderMap, not_modified: &HeaderMap) -> bool {
    if let (Some(ours), Some(theirs)) = (stored.get(ETAG), not_modified.get(ETAG)) {
        return weakly_equal(ours.as_bytes(), theirs.as_bytes());
    }
    match (date_in(stored, LAST_MODIFIED), date_in(not_modified, LAST_MODIFIED)) {
        (Some(ours), Some(theirs)) => ours == theirs,
        _ => true,
    }
}

/// Whether a 304 for the stored bytes shows that something else about the object has changed.
/// Object stores keep the ETag when only metadata is replaced, and put little of it in a 304.
pub fn has_new_metadata(stored: &HeaderMap, not_modified: &HeaderMap) -> bool {
    let dates = date_in(stored, LAST_MODIFIED).zip(date_in(not_modified, LAST_MODIFIED));
    dates.is_some_and(|(ours, theirs)| theirs > ours)
}

/// Whether a success carries the stored response's validators, and no others.
pub fn same_validators(stored: &HeaderMap, fresh: &HeaderMap) -> bool {
    match (stored.get(ETAG), fresh.get(ETAG)) {
        (Some(ours), Some(theirs)) => weakly_equal(ours.as_bytes(), theirs.as_bytes()),
        (None, None) => stored.get(LAST_MODIFIED) == fresh.get(LAST_MODIFIED),
        _ => false,
    }
}

/// Takes over the fields of a 304, or of a matching HEAD response (RFC 9111 §3.2).
pub fn update(stored: &mut HeaderMap, not_modified: &HeaderMap) {
    // The old ones would make the confirmed response look as old as it was.
    stored.remove(AGE);
    stored.remove(DATE);
    for name in not_modified.keys().filter(|name| !FIXED.contains(name)) {
        stored.remove(name);
        for value in not_modified.get_all(name) {
            // A map holds 32,768 names. One that is full keeps what it has.
            _ = stored.try_append(name, value.clone());
        }
    }
}

/// Whether a 200 to HEAD describes the stored response, whose body has `length` bytes
/// (RFC 9111 §4.3.5).
pub fn head_matches(stored: &HeaderMap, length: Option<u64>, head_response: &HeaderMap) -> bool {
    let agrees = |name| head_response.get(name).is_none_or(|value| stored.get(name) == Some(value));
    let stated = head_response.get(CONTENT_LENGTH).and_then(|value| number(value.as_bytes()));
    agrees(&ETAG)
        && agrees(&LAST_MODIFIED)
        && stated.zip(length).is_none_or(|(stated, length)| stated == length)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    const MODIFIED: &str = "Last-Modified: Mon, 01 Jun 2026 12:00:00 GMT";

    #[test]
    fn only_a_tag_not_marked_weak_or_a_settled_date_is_strong() {
        let settled = format!("{MODIFIED}\nDate: Mon, 01 Jun 2026 12:01:00 GMT");
        for (response, strong) in [
            ("ETag: \"a\"", true),
            ("ETag: W/\"a\"", false),
            ("ETag: 0x8D193DF6FABC5262", true),
            ("ETag: w/\"a\"", false),
            ("ETag:", false),
            ("ETag: \"a\"\nETag: \"b\"", false),
            (&settled, true),
            (&format!("{settled}\nETag: W/\"a\""), false),
            (&format!("{MODIFIED}\nDate: Mon, 01 Jun 2026 12:00:59 GMT"), false),
            (MODIFIED, false),
        ] {
            let response = headers(response);
            assert_eq!(strong_validator(&response).is_some(), strong, "{response:?}");
            assert_eq!(same_version(&response, &response), strong, "{response:?}");
        }
    }

    #[test]
    fn another_tag_or_encoding_is_another_version() {
        let stored = headers("ETag: \"a\"");
        assert!(!same_version(&stored, &headers("ETag: \"b\"")));
        assert!(!same_version(&stored, &headers("ETag: \"a\"\nContent-Encoding: gzip")));
    }

    #[test]
    fn our_validators_replace_the_clients() {
        let mut request = headers("If-None-Match: \"theirs\"\nIf-Match: \"x\"\nAccept: */*");
        assert!(add_validators(&headers(MODIFIED), &mut request));
        let wanted = "Accept: */*\nIf-Modified-Since: Mon, 01 Jun 2026 12:00:00 GMT";
        assert_eq!(request, headers(wanted));
        assert!(!add_validators(&HeaderMap::new(), &mut request));
    }

    #[test]
    fn a_304_for_another_version_freshens_nothing() {
        let stored = headers(&format!("ETag: W/\"a\"\n{MODIFIED}"));
        for same in ["", "ETag: \"a\"", MODIFIED] {
            assert!(freshens(&stored, &headers(same)), "{same}");
        }
        for other in ["ETag: \"b\"", "Last-Modified: Tue, 02 Jun 2026 12:00:00 GMT"] {
            assert!(!freshens(&stored, &headers(other)), "{other}");
        }
    }

    #[test]
    fn a_304_replaces_fields_except_those_that_describe_the_bytes() {
        let mut stored = headers("Content-Length: 9\nETag: W/\"a\"\nAge: 50\nA: old\nB: kept");
        update(&mut stored, &headers("Content-Length: 0\nETag: \"a\"\nA: 1\nA: 2\nC: new"));
        assert_eq!(
            stored,
            headers("Content-Length: 9\nETag: W/\"a\"\nA: 1\nA: 2\nB: kept\nC: new")
        );
    }

    #[test]
    fn a_head_response_matches_unless_a_validator_or_the_length_differs() {
        let matches = |head| head_matches(&headers("ETag: \"a\""), Some(9), &headers(head));
        assert!(matches("ETag: \"a\"\nContent-Length: 9") && matches(""));
        assert!(!matches("ETag: \"b\"") && !matches("Content-Length: 8") && !matches(MODIFIED));
    }
}
