//! Fields that are addressed to the proxy itself, or that hold for one message only.

use http::header::{CONNECTION, CONTENT_LENGTH, DATE, RETRY_AFTER, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use super::date::{Timestamp, date_in};
use super::syntax::{Quoting, members, seconds};

/// RFC 9110 §7.6.1 and RFC 9111 §3.1. Trailer is here because trailers are not passed on.
fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authentication-info"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Removes the fields that concern one connection, those that Connection names among them.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    let present = headers.keys().filter(|name| is_hop_by_hop(name.as_str()));
    let mut dropped: SmallVec<[HeaderName; 4]> = present.cloned().collect();
    // Transfer-Encoding framed the message, so a length beside it is false (RFC 9112 §6.3).
    if dropped.contains(&TRANSFER_ENCODING) {
        dropped.push(CONTENT_LENGTH);
    }
    let named = members(headers, CONNECTION, Quoting::None)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"));
    dropped.extend(named.filter_map(|name| HeaderName::from_bytes(name).ok()));
    for name in dropped {
        headers.remove(name);
    }
}

/// Removes the checksums of one message's content, which are wrong for any other part of the object.
/// Those of the whole representation, like Repr-Digest, stay true and are kept.
pub fn strip_content_checksums(headers: &mut HeaderMap) {
    let is_checksum = |name: &&HeaderName| {
        let name = name.as_str();
        name.starts_with("x-amz-checksum-")
            || matches!(name, "content-digest" | "content-md5" | "x-ms-content-crc64")
    };
    for name in headers.keys().filter(is_checksum).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// Until when a response asks not to be asked again (RFC 9110 §10.2.3). A date is measured on the
/// origin's clock.
pub fn retry_after(response: &HeaderMap, now: Timestamp) -> Option<Timestamp> {
    let delay = seconds(response.get(RETRY_AFTER)?.as_bytes()).map(u64::from).or_else(|| {
        Some(date_in(response, RETRY_AFTER)?.seconds_since(date_in(response, DATE).unwrap_or(now)))
    })?;
    Some(now.plus_seconds(delay))
}

/// Whether a request's field of this name, in lower case, may say who the client is.
pub fn carries_credentials(name: &str) -> bool {
    (0..name.len()).any(|start| {
        let rest = &name.as_bytes()[start..];
        [&b"auth"[..], b"cookie", b"key", b"session", b"token"]
            .iter()
            .any(|word| rest.starts_with(word))
    })
}

/// The tags by which a response can be purged.
pub fn tags(response: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let keys = response.get_all("surrogate-key").into_iter();
    keys.flat_map(|line| line.as_bytes().split(u8::is_ascii_whitespace))
        .filter(|tag| !tag.is_empty())
        .chain(members(response, "cache-tag", Quoting::None))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    #[test]
    fn fields_named_in_connection_go_and_repeated_ones_keep_their_order() {
        let mut fields = headers("Connection: A, close\nLink: 2\nA: x\nKeep-Alive: 5\nLink: 1");
        strip_hop_by_hop(&mut fields);
        assert_eq!(fields, headers("Link: 2\nLink: 1"));
    }

    #[test]
    fn a_length_beside_transfer_encoding_goes_with_it() {
        let mut fields = headers("Transfer-Encoding: chunked\nContent-Length: 5");
        strip_hop_by_hop(&mut fields);
        assert!(fields.is_empty());
    }

    #[test]
    fn tags_come_from_both_fields() {
        let response = headers("Surrogate-Key: a  b,c\nCache-Tag: d, e f,");
        assert_eq!(tags(&response).collect::<Vec<_>>(), [&b"a"[..], b"b,c", b"d", b"e f"]);
    }

    #[test]
    fn only_the_checksums_of_a_message_are_stripped() {
        let kept = "Repr-Digest: sha-256=:a:\nETag: \"a\"";
        let mut response = headers(&format!(
            "{kept}\nContent-MD5: a\nContent-Digest: sha-256=:a:\nX-Amz-Checksum-Crc32: a"
        ));
        strip_content_checksums(&mut response);
        assert_eq!(response, headers(kept));
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_on_the_origins_clock() {
        let until = |response| retry_after(&headers(response), Timestamp(1000));
        let dated =
            "Date: Mon, 01 Jun 2026 12:00:00 GMT\nRetry-After: Mon, 01 Jun 2026 12:00:30 GMT";
        assert_eq!([until("Retry-After: 30"), until(dated)], [Some(Timestamp(31_000)); 2]);
        assert_eq!([until(""), until("Retry-After: soon"), until("Retry-After: -1")], [None; 3]);
    }
}
