//! Refuses a response whose body could be delimited in more than one way.
//!
//! hyper refuses unequal lengths by itself. Given both Transfer-Encoding and Content-Length it
//! drops the length without a trace, and only the raw head shows that there was one. A cache must
//! know: if the length was the truth, it would store the wrong bytes for everybody.

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Response, StatusCode};

use super::error::OriginError;

const LENGTH_FIELD: &[u8] = b"content-length";
/// Where the first digit of the status stands in `HTTP/1.1 200`.
const STATUS_AT: usize = 9;
/// The registered transfer codings that change a body. We offer none, and cannot undo them.
const COMPRESSIONS: [&str; 5] = ["gzip", "x-gzip", "deflate", "compress", "x-compress"];

/// Follows the lines of one response's head, however the reads divide them.
#[derive(Default)]
pub struct ResponseHeadScanner {
    section: HeadSection,
    /// The beginning of the current line: enough for the field's name and the byte that ends it.
    line: [u8; LENGTH_FIELD.len() + 1],
    kept: usize,
    has_length: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum HeadSection {
    #[default]
    StatusLine,
    InterimFields,
    Fields,
    Body,
}

impl ResponseHeadScanner {
    pub fn scan(&mut self, mut bytes: &[u8]) {
        while self.section != HeadSection::Body && !bytes.is_empty() {
            let end = bytes.iter().position(|&byte| byte == b'\n');
            let taken = end.unwrap_or(bytes.len()).min(self.line.len() - self.kept);
            self.line[self.kept..][..taken].copy_from_slice(&bytes[..taken]);
            self.kept += taken;
            let Some(end) = end else { return };
            self.end_line();
            bytes = &bytes[end + 1..];
        }
    }

    fn end_line(&mut self) {
        let line = &self.line[..std::mem::take(&mut self.kept)];
        let blank = matches!(line, b"" | b"\r");
        match (self.section, blank) {
            (HeadSection::StatusLine, false) if line.get(STATUS_AT) == Some(&b'1') => {
                self.section = HeadSection::InterimFields;
            }
            (HeadSection::StatusLine, false) => self.section = HeadSection::Fields,
            (HeadSection::InterimFields, true) => self.section = HeadSection::StatusLine,
            (HeadSection::Fields, true) => self.section = HeadSection::Body,
            (HeadSection::Fields, false) => self.has_length |= is_length_field(line),
            _ => {}
        }
    }
}

fn is_length_field(line: &[u8]) -> bool {
    matches!(line, [name @ .., b':' | b' ' | b'\t'] if name.eq_ignore_ascii_case(LENGTH_FIELD))
}

/// Leaves at most one Content-Length, holding one number.
pub fn check<B>(
    response: &mut Response<B>,
    scanner: &ResponseHeadScanner,
) -> Result<(), OriginError> {
    let refuse = |why: &str| Err(OriginError::Malformed(why.into()));
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        return refuse("it switches protocols unasked");
    }
    let headers = response.headers_mut();
    let mut chunked = false;
    for coding in headers.get_all(TRANSFER_ENCODING).iter().flat_map(items) {
        if scanner.has_length {
            return refuse("it has both Transfer-Encoding and Content-Length");
        }
        if COMPRESSIONS.iter().any(|name| coding.eq_ignore_ascii_case(name.as_bytes())) {
            return refuse("it has a transfer coding that was not offered");
        }
        if chunked {
            return refuse("chunked is not its last transfer coding");
        }
        chunked = coding.eq_ignore_ascii_case(b"chunked");
    }

    let mut lengths = headers.get_all(CONTENT_LENGTH).iter().flat_map(items);
    let Some(first) = lengths.next() else { return Ok(()) };
    let mut repeated = false;
    let agreed = lengths.inspect(|_| repeated = true).all(|other| other == first);
    let digits = str::from_utf8(first).ok().filter(|text| !text.starts_with('+'));
    match digits.and_then(|text| text.parse::<u64>().ok()).filter(|_| agreed) {
        None => return refuse("its Content-Length is not one number"),
        Some(length) if repeated => drop(headers.insert(CONTENT_LENGTH, length.into())),
        Some(_) => {}
    }
    Ok(())
}

fn items(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_length_in_the_final_head_counts_however_reads_divide_it() {
        for (raw, expected) in [
            ("HTTP/1.1 200 OK\r\nA: b\r\nCONTENT-Length: 1\r\n\r\nx", true),
            ("\r\nHTTP/1.1 103 Hints\nLink: a\n\nHTTP/1.1 200 OK\ncontent-length:1\n\nx", true),
            ("HTTP/1.1 200 OK\r\nContent-Length \t: 1\r\n\r\nx", true),
            ("HTTP/1.1 200 OK\r\nContent-Length-Hint: 1\r\n\r\nx", false),
            ("HTTP/1.1 100 Go\r\nContent-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\n\r\n", false),
            ("HTTP/1.1 200 OK\r\nX-Content-Length: 1\r\n\r\nContent-Length: 1\r\n", false),
        ] {
            for size in 1..=raw.len() {
                let mut scanner = ResponseHeadScanner::default();
                raw.as_bytes().chunks(size).for_each(|piece| scanner.scan(piece));
                assert_eq!(scanner.has_length, expected, "{raw:?} in pieces of {size}");
            }
        }
    }
}
