//! Fuzz targets for the fields that clients and origins send.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::time::{Duration, UNIX_EPOCH};

use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_ENCODING, DATE, ETAG, IF_MATCH, IF_NONE_MATCH, IF_RANGE,
    LOCATION,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::conditional::if_range_holds;
use super::directives::ResponseDirectives;
use super::syntax::split_once;
use super::*;
use crate::config::{SetCookie, Stale, Ttl};

/// 18 December 2026.
const NOW: Timestamp = Timestamp(1_797_552_000_000);

/// The input is the value of Range, and of Content-Range.
pub fn ranges(input: &[u8]) {
    const MOST: usize = 8;
    let Ok(value) = HeaderValue::from_bytes(input) else { return };
    if let Some(ContentRange { span, length }) = ContentRange::parse(&value) {
        assert!(!span.is_empty() && length.is_none_or(|length| span.end <= length));
        if let Some(length) = length {
            let written = content_range(&span, length);
            assert_eq!(ContentRange::parse(&written), ContentRange::parse(&value));
        }
    }
    let Ok(ranges) = Ranges::parse(&value, MOST) else { return };
    assert!((1..=MOST).contains(&ranges.specs().len()));
    for length in [0, 1, 100, 1 << 40, u64::MAX - 1] {
        let parts = ranges.resolve(length);
        assert!(parts.iter().all(|part| part.start < part.end && part.end <= length));
        let is_asked = |at: u64| {
            ranges.specs().iter().any(|&spec| match spec {
                RangeSpec::Between(first, last) => first <= at && at <= last,
                RangeSpec::From(first) => first <= at,
                RangeSpec::Suffix(count) => length - at <= count,
            })
        };
        let edges = parts.iter().flat_map(|p| [p.start.wrapping_sub(1), p.start, p.end - 1, p.end]);
        for at in edges.chain(0..100).filter(|&at| at < length) {
            let copies = parts.iter().filter(|part| part.contains(&at)).count();
            assert_eq!(copies, usize::from(is_asked(at)), "byte {at} of {length}");
        }
    }
}

/// The input is a date. The `httpdate` crate, which is stricter, gives a second opinion.
pub fn dates(input: &[u8]) {
    let ours = date::parse(input);
    assert_eq!(date::parse(&input.to_ascii_uppercase()), ours);
    let theirs = str::from_utf8(input).ok().filter(|text| text.trim() == *text);
    if let Some((ours, theirs)) = ours.zip(theirs.and_then(|t| httpdate::parse_http_date(t).ok())) {
        assert_eq!(ours, theirs.into());
    }
    let Some(time) = ours else { return };
    let mut dated = HeaderMap::new();
    add_date(&mut dated, time);
    let written = httpdate::parse_http_date(dated[DATE].to_str().unwrap()).unwrap();
    assert_eq!(date::date_in(&dated, DATE), Some(written.into()));
    // Only the leap second at the end of the year 9999 cannot be written.
    assert!(written + Duration::from_secs(1) >= UNIX_EPOCH + Duration::from_millis(time.0));
}

/// The input is lines of `name:value`, the response's unless they begin with `>` (the request's) or
/// `<` (another request's).
pub fn caching(input: &[u8]) {
    let [mut response, mut request, mut other] = <[HeaderMap; 3]>::default();
    for line in input.split(|&byte| byte == b'\n') {
        let (headers, line) = match line {
            [b'>', line @ ..] => (&mut request, line),
            [b'<', line @ ..] => (&mut other, line),
            _ => (&mut response, line),
        };
        if let Some((name, value)) = split_once(line, b':')
            && let Ok(name) = HeaderName::from_bytes(name)
            && let Ok(value) = HeaderValue::from_bytes(value.trim_ascii())
        {
            headers.append(name, value);
        }
    }
    storing(&request, &response);
    conditions(&request, &response);
    variants(&request, &other, &response);

    let dropped = invalidated(&Method::PUT, StatusCode::OK, &response, "a.example", "/b/c?d");
    assert!(dropped[0] == "/b/c?d" && dropped.iter().all(|url| url.starts_with('/')));
    assert!(response.contains_key(LOCATION) || dropped.len() <= 2);
}

fn storing(request: &HeaderMap, response: &HeaderMap) {
    let (ttl, not_after) = (Ttl::default(), NOW.plus_seconds(1 << 20));
    let exchange = Exchange {
        request,
        status: StatusCode::OK,
        response,
        requested: NOW,
        received: NOW,
        ttl: &ttl,
        stale: &Stale::default(),
        set_cookie: SetCookie::Strip,
        origin_authorizes: false,
        not_after: Some(not_after),
    };
    let directives = ResponseDirectives::of(response);
    if !directives.targeted {
        // Whatever comes before it on the line, a last `private` is heard.
        let (mut private, line) = (response.clone(), response.get(CACHE_CONTROL));
        let line = [line.map_or(&b""[..], HeaderValue::as_bytes), b", private"].concat();
        private.insert(CACHE_CONTROL, line.try_into().unwrap());
        assert!(
            assess(&Exchange { response: &private, ..exchange }).audience == Audience::Requester
        );
        assert!(assess(&Exchange { response: &private, ..exchange }).freshness.is_err());
    }

    let Ok(freshness) = assess(&exchange).freshness else { return };
    let is_shared =
        directives.public || directives.must_revalidate || directives.s_maxage.is_some();
    assert!(is_shared || !request.contains_key(AUTHORIZATION));
    let [heeded, unheeded] =
        [true, false].map(|may_force| RequestDirectives::parse(request, may_force));
    let mut was_fresh = true;
    for now in [0, 1, 60, 3600, 1 << 19, 1 << 20].map(|seconds| NOW.plus_seconds(seconds)) {
        let is_fresh = |asked| freshness.usability(now, asked) == Usability::Fresh;
        let plain = RequestDirectives::default();
        assert_eq!(is_fresh(&plain), freshness.remaining(now) > 0);
        assert!(was_fresh || !is_fresh(&plain), "fresh again");
        was_fresh = is_fresh(&plain);
        assert!(is_fresh(&unheeded) || !was_fresh, "a client forced origin traffic");
        assert!(!is_fresh(&heeded) || is_fresh(&unheeded));
        assert!(was_fresh || !directives.must_revalidate || !is_fresh(&unheeded));
        assert_ne!(freshness.expired(now).usability(now, &plain), Usability::Fresh);
    }
    assert_eq!(freshness.usability(not_after, &unheeded), Usability::Stale);
    assert!(!freshness.serves_when_unreachable(not_after));
    assert!(!freshness.serves_on_error(not_after, &heeded));
}

fn conditions(request: &HeaderMap, response: &HeaderMap) {
    let verdict = precondition(request, StatusCode::OK, response);
    let is_weak = response.get(ETAG).is_some_and(|tag| tag.as_bytes().starts_with(b"W/"));
    let has = |name, byte| request.get_all(name).iter().any(|v| v.as_bytes().contains(&byte));
    if is_weak {
        assert!(!same_version(response, response));
        assert!(!(has(IF_RANGE, b'"') && if_range_holds(request, response)));
        if request.contains_key(IF_MATCH) && !has(IF_MATCH, b'*') {
            assert_eq!(verdict, Precondition::Failed);
        }
    }
    if request.contains_key(IF_NONE_MATCH) && !has(IF_NONE_MATCH, b'*') {
        assert!(response.contains_key(ETAG) || verdict != Precondition::NotModified);
    }

    // The request's fields stand in for those of a 304.
    assert!(freshens(response, &not_modified_headers(response)));
    let mut updated = response.clone();
    update(&mut updated, request);
    assert!([ETAG, CONTENT_ENCODING].iter().all(|n| updated.get_all(n) == response.get_all(n)));
}

/// Two requests share a response only if each field that it varies on has the same content.
fn variants(request: &HeaderMap, other: &HeaderMap, response: &HeaderMap) {
    let vary = Vary::of(response);
    let select =
        |request: &HeaderMap| vary.selector(|n| request.get_all(n).iter().cloned().collect());
    assert_eq!(select(request).is_empty(), vary.is_empty());
    if select(request) != select(other) {
        return;
    }
    for name in vary.names() {
        let content = |request: &HeaderMap| {
            let bytes = request.get_all(name).into_iter().flat_map(HeaderValue::as_bytes);
            let bytes = bytes.filter(|byte| !b", \t".contains(byte));
            let mut bytes: Vec<_> = bytes.map(u8::to_ascii_lowercase).collect();
            bytes.sort_unstable();
            (request.contains_key(name), bytes)
        };
        assert_eq!(content(request), content(other), "{name}");
    }
}
