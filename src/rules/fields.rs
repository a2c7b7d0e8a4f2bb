//! Fields that are addressed to the proxy itself.

use http::header::{
    CONNECTION, CONTENT_LENGTH, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRAILER,
    TRANSFER_ENCODING, UPGRADE,
};
use http::{HeaderMap, HeaderName};

use super::syntax::{Quoting, members};

/// RFC 9110 §7.6.1 and RFC 9111 §3.1. Trailer is here because trailers are not passed on.
const HOP_BY_HOP: [HeaderName; 10] = [
    CONNECTION,
    HeaderName::from_static("keep-alive"),
    HeaderName::from_static("proxy-connection"),
    HeaderName::from_static("proxy-authentication-info"),
    PROXY_AUTHENTICATE,
    PROXY_AUTHORIZATION,
    TE,
    TRAILER,
    TRANSFER_ENCODING,
    UPGRADE,
];

/// Removes the fields that concern one connection, those that Connection names among them.
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    // Transfer-Encoding framed the message, so a length beside it is false (RFC 9112 §6.3).
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named: Vec<_> = members(headers, CONNECTION, Quoting::None)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .collect();
    for name in named.iter().chain(&HOP_BY_HOP) {
        headers.remove(name);
    }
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
}
