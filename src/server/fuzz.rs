//! The fuzz target for the scan of a request's raw head.

use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, HeaderValue};

use super::framing::HeadScan;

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
