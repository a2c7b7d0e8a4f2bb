//! The fuzz targets for what the server reads before hyper does.

use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, HeaderValue};

use super::framing::HeadScan;
use super::proxy_protocol::ProxyHeader;

/// The input is what a client sends. However it is split, the scan must agree with a plain reading.
pub fn framings(input: &[u8]) {
    let lines = input.split(|&byte| byte == b'\n');
    let is_blank = |line: &&[u8]| line.iter().all(|&byte| byte == b'\r');
    let fields = lines.skip_while(is_blank).skip(1);
    let mut fields = fields.take_while(|line| !matches!(line, [] | [b'\r', ..]));
    let has_length = fields.any(|line| line.to_ascii_lowercase().starts_with(b"content-length:"));

    let chunked = HeaderMap::from_iter([(TRANSFER_ENCODING, HeaderValue::from_static("chunked"))]);
    for piece in [1, 2, 7, usize::MAX] {
        let scan = input.chunks(piece).fold(HeadScan::default(), HeadScan::feed);
        assert_eq!(scan.is_ambiguous(&chunked), has_length, "in pieces of {piece}");
    }
}

/// The input is what a balancer sends, or the rest of it. More bytes never change a verdict.
pub fn proxy_headers(input: &[u8]) {
    for start in [&b""[..], b"PROXY ", b"PROXY TCP4 192.0.2.1 ", b"\r\n\r\n\0\r\nQUIT\n"] {
        let sent = [start, input].concat();
        let whole = ProxyHeader::parse(&sent);
        for cut in 0..sent.len().min(300) {
            let early = ProxyHeader::parse(&sent[..cut]);
            assert!(early == ProxyHeader::Incomplete || early == whole, "after {cut} bytes");
        }
        assert!(!matches!(whole, ProxyHeader::Complete { length, .. } if length > sent.len()));
    }
}
