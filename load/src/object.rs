//! Objects whose content follows from their URL, so that every byte received can be checked.

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

/// A prime, so that a block served from the wrong offset never matches. It is small enough to
/// stay in the CPU's cache, which keeps checking cheap.
const PERIOD: usize = 262_147;

/// Every body repeats these bytes, starting at an offset that depends on the object.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut pattern = vec![0; PERIOD];
    fastrand::Rng::with_seed(0).fill(&mut pattern);
    pattern
});

/// The response header that names an object's version, unless that is zero.
pub const VERSION_HEADER: &str = "X-Version";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Object {
    pub key: u64,
    pub size: u64,
}

impl Object {
    /// What is asked for to learn whether a proxy or an origin is serving.
    pub const PROBE: Self = Self { key: 0, size: 1 };

    pub fn from_path(path: &str) -> Option<Self> {
        let (size, key) = path.strip_prefix("/images/")?.strip_suffix(".jpg")?.split_once('/')?;
        Some(Self { key: key.parse().ok()?, size: size.parse().ok()? })
    }

    /// The prefix that its path shares with all objects of its size.
    pub fn folder(self) -> String {
        format!("/images/{}/", self.size)
    }

    /// The object whose bytes and `ETag` this one has in that version.
    pub fn at_version(self, version: u64) -> Self {
        Self { key: self.key ^ version.reverse_bits(), ..self }
    }

    pub fn etag(self) -> String {
        format!("\"{:x}-{:x}\"", self.key, self.size)
    }

    /// That part of the body, in pieces.
    pub fn content(self, span: Range<u64>) -> impl Iterator<Item = &'static [u8]> {
        let start = fastrand::Rng::with_seed(self.key ^ self.size.rotate_left(32)).usize(..PERIOD);
        let mut at = (start + (span.start % PERIOD as u64) as usize) % PERIOD;
        let mut left = span.end - span.start;
        std::iter::from_fn(move || {
            let piece = &PATTERN[at..][..left.min((PERIOD - at) as u64) as usize];
            (at, left) = (0, left - piece.len() as u64);
            (!piece.is_empty()).then_some(piece)
        })
    }

    pub fn matches(self, offset: u64, mut bytes: &[u8]) -> bool {
        let end = offset + bytes.len() as u64;
        end <= self.size
            && self.content(offset..end).all(|piece| bytes.split_off(..piece.len()) == Some(piece))
    }
}

/// The path of its URL.
impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/images/{}/{}.jpg", self.size, self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_objects_own_bytes_at_their_own_offset_match() {
        let object = Object { key: 7, size: 1 << 20 };
        let mut body = object.content(0..object.size).collect::<Vec<_>>().concat();
        assert!(object.matches(0, &body) && object.matches(300_000, &body[300_000..]));
        assert!(!object.matches(0, &body[256 << 10..]));
        assert!(!Object { key: 8, ..object }.matches(0, &body));
        body[999_999] ^= 1;
        assert!(!object.matches(0, &body));
    }
}
