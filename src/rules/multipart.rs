//! The framing of a response with several ranges (RFC 9110 §14.6).

use std::ops::Range;

use bytes::Bytes;
use http::HeaderValue;

use super::range::content_range;
use super::syntax::composed;

/// A body is each part's head followed by its bytes, and then the end.
#[derive(Clone, Debug)]
pub struct Multipart {
    boundary: u128,
    part_type: Option<HeaderValue>,
    length: u64,
}

impl Multipart {
    /// `boundary` must be random, so that no object can contain it.
    pub fn new(boundary: u128, content_type: Option<&HeaderValue>, length: u64) -> Self {
        Self { boundary, part_type: content_type.cloned(), length }
    }

    pub fn content_type(&self) -> HeaderValue {
        composed(format!("multipart/byteranges; boundary={:032x}", self.boundary))
    }

    pub fn part_head(&self, span: &Range<u64>) -> Bytes {
        let mut head = format!("\r\n--{:032x}\r\n", self.boundary).into_bytes();
        if let Some(part_type) = &self.part_type {
            head.extend([b"Content-Type: ", part_type.as_bytes(), b"\r\n"].concat());
        }
        let range = content_range(span, self.length);
        head.extend([b"Content-Range: ", range.as_bytes(), b"\r\n\r\n"].concat());
        head.into()
    }

    pub fn end(&self) -> Bytes {
        format!("\r\n--{:032x}--\r\n", self.boundary).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_framed_by_the_announced_boundary() {
        let multipart = Multipart::new(0xab, Some(&HeaderValue::from_static("image/png")), 50);
        let boundary = "000000000000000000000000000000ab";
        assert_eq!(multipart.content_type(), format!("multipart/byteranges; boundary={boundary}"));
        let fields = "Content-Type: image/png\r\nContent-Range: bytes 3-4/50";
        assert_eq!(multipart.part_head(&(3..5)), format!("\r\n--{boundary}\r\n{fields}\r\n\r\n"));
        assert_eq!(multipart.end(), format!("\r\n--{boundary}--\r\n"));
    }
}
