//! Requests whose body two servers could measure differently.
//!
//! hyper refuses conflicting lengths, malformed headers and codings that do not end in `chunked`.
//! Given both Content-Length and Transfer-Encoding it drops the former before we see the request,
//! so the raw head is watched for it here. A head that shares a read with the request before it
//! goes unseen; hyper then follows the chunks and closes the connection, as RFC 9112 6.1 allows.

use http::HeaderMap;
use http::header::TRANSFER_ENCODING;

const LENGTH: &[u8] = b"content-length:";

/// What has been seen of one head, which may arrive in any number of pieces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct HeadScan {
    state: ScanState,
    has_length: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum ScanState {
    /// Empty lines may come before the request line.
    #[default]
    Before,
    /// In a line of no interest.
    Skipping,
    /// In a line whose every byte so far matches [`LENGTH`].
    Matching(u8),
    After,
}

impl HeadScan {
    pub fn feed(mut self, mut bytes: &[u8]) -> Self {
        while let Some((&byte, rest)) = bytes.split_first() {
            self.state = match (self.state, byte) {
                (ScanState::After, _) => break,
                (ScanState::Skipping, _) => {
                    let Some(end) = memchr::memchr(b'\n', bytes) else { break };
                    self.state = ScanState::Matching(0);
                    bytes = &bytes[end + 1..];
                    continue;
                }
                (ScanState::Before, b'\r' | b'\n') => ScanState::Before,
                (ScanState::Before, _) => ScanState::Skipping,
                (ScanState::Matching(0), b'\r' | b'\n') => ScanState::After,
                (ScanState::Matching(_), b'\n') => ScanState::Matching(0),
                (ScanState::Matching(matched), _) => match &LENGTH[usize::from(matched)..] {
                    [next, ..] if *next != byte.to_ascii_lowercase() => ScanState::Skipping,
                    [_, _, ..] => ScanState::Matching(matched + 1),
                    _ => {
                        self.has_length = true;
                        ScanState::After
                    }
                },
            };
            bytes = rest;
        }
        self
    }

    /// Whether the body is framed by anything but one length, or one plain `chunked`.
    pub fn is_ambiguous(self, headers: &HeaderMap) -> bool {
        let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
        codings.next().is_some_and(|first| {
            let plain = first.as_bytes().eq_ignore_ascii_case(b"chunked");
            self.has_length || !plain || codings.next().is_some()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_is_found_in_the_head_alone_however_it_is_split() {
        for (text, expected) in [
            ("PUT / HTTP/1.1\r\nHost: a\r\nContent-LENGTH: 4\r\n\r\nbody", true),
            ("\r\nPUT / HTTP/1.1\ncontent\ncontent-length:4\n\n", true),
            ("PUT / HTTP/1.1\r\nX-Content-Length: 4\r\nContent-Lengths: 1\r\n\r\n", false),
            ("PUT / HTTP/1.1\r\nHost: a\r\n\r\n13\r\nContent-Length: 4\r\n", false),
        ] {
            for piece in 1..=text.len() {
                let scan = text.as_bytes().chunks(piece).fold(HeadScan::default(), HeadScan::feed);
                assert_eq!(scan.has_length, expected, "{text:?} in pieces of {piece}");
            }
        }
    }
}
