//! A request's path, judged as the most lenient origin would read it and sent on as it was written.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::refusal::Refusal;

/// All but RFC 3986's unreserved characters.
pub const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// S3's one spelling of an object's name, which is the one that gets signed and sent.
pub const ESCAPED_IN_BUCKETS: &AsciiSet = &RESERVED.remove(b'/');

#[derive(Clone, Copy)]
pub struct RequestPath<'a> {
    text: &'a str,
    /// Whether the whole path has no escape, backslash, non-ASCII byte or segment that starts with
    /// a dot. Nearly all are so, and then need no decoding.
    is_plain: bool,
}

impl<'a> RequestPath<'a> {
    pub const EMPTY: Self = Self { text: "", is_plain: true };

    /// A path as it is, apart from its `.` segments, which RFC 3986 (section 5.2.4) removes. If it
    /// has any, the result is kept in `normalized`, and its length differs from the text's.
    pub fn of(text: &'a str, normalized: &'a mut String) -> Result<Self, Refusal> {
        Self::without_single_dots(text, normalized, true)
    }

    /// The start of a path. A final dot stays, since it may begin a longer name.
    pub fn of_prefix(text: &'a str, normalized: &'a mut String) -> Result<Self, Refusal> {
        Self::without_single_dots(text, normalized, false)
    }

    fn without_single_dots(
        text: &'a str,
        normalized: &'a mut String,
        is_whole: bool,
    ) -> Result<Self, Refusal> {
        let is_dot = |segment: &str| matches!(segment, "." | "%2e" | "%2E");
        let path = Self::verbatim(text)?;
        if path.is_plain || !text.split('/').any(is_dot) {
            return Ok(path);
        }
        let (folders, last) = text.rsplit_once('/').unwrap_or_default();
        for folder in folders.split('/').filter(|folder| !is_dot(folder)) {
            normalized.extend([folder, "/"]);
        }
        normalized.push_str(if is_whole && is_dot(last) { "" } else { last });
        Self::verbatim(normalized)
    }

    pub fn verbatim(text: &'a str) -> Result<Self, Refusal> {
        let [b'/', following @ ..] = text.as_bytes() else {
            return Err(Refusal::bad("the request's target must be a path that starts with /"));
        };
        // Without a branch or an early exit, so that it compiles to vector instructions.
        let is_odd = text.bytes().zip(following).fold(false, |odd, (before, &byte)| {
            odd | (byte == b'%')
                | (byte == b'\\')
                | (byte >= 0x80)
                | (before == b'/') & (byte == b'.')
        });
        Ok(Self { text, is_plain: !is_odd })
    }

    pub fn as_str(self) -> &'a str {
        self.text
    }

    /// What follows `prefix`, however the path escapes that part.
    pub fn after(self, prefix: &[u8]) -> Option<Self> {
        let mut rest = self.text.as_bytes();
        if self.is_plain {
            rest = rest.strip_prefix(prefix)?;
        } else {
            for &wanted in prefix {
                let escaped = rest.get(..3).map(|escape| Cow::from(percent_decode(escape)));
                rest = match escaped.as_deref() {
                    Some(&[byte]) => rest.get(3..).filter(|_| byte == wanted)?,
                    _ => rest.strip_prefix(&[wanted])?,
                };
            }
        }
        Some(Self { text: self.text.get(self.text.len() - rest.len()..)?, ..self })
    }

    pub fn ends_with_any(self, suffixes: &[Vec<u8>]) -> bool {
        let path = if self.is_plain { self.text.as_bytes().into() } else { decoded(self.text) };
        suffixes.iter().any(|suffix| path.ends_with(suffix))
    }

    /// Refuses `.` and `..` segments. Some origins decode before they split, some split at a
    /// backslash, and some end a segment at a semicolon or a NUL.
    pub fn refuse_dot_segments(self) -> Result<(), Refusal> {
        if self.is_plain && !self.text.starts_with('.') {
            return Ok(());
        }
        let is_dots = |segment: &[u8]| {
            matches!(segment.split(|byte| matches!(byte, b';' | 0)).next(), Some(b"." | b".."))
        };
        match decoded(self.text).split(|byte| matches!(byte, b'/' | b'\\')).any(is_dots) {
            true => Err(Refusal::DOT_SEGMENT),
            false => Ok(()),
        }
    }

    pub fn write(self, to: &mut Vec<u8>) {
        if self.is_plain {
            to.extend_from_slice(self.text.as_bytes())
        } else {
            write_ascii(self.text, to)
        }
    }
}

/// The path with each run of slashes and backslashes as one slash, unless that is what it has.
pub fn with_merged_slashes(path: &str) -> Option<String> {
    let mut bytes = decoded(path);
    if !bytes.contains(&b'\\') && !bytes.windows(2).any(|pair| pair == b"//") {
        return None;
    }
    let merged = bytes.to_mut();
    merged.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
    merged.dedup_by(|next, previous| [*previous, *next] == *b"//");
    Some(percent_encode(merged, ESCAPED_IN_BUCKETS).collect())
}

pub fn decoded(text: &(impl AsRef<[u8]> + ?Sized)) -> Cow<'_, [u8]> {
    let text = text.as_ref();
    if text.contains(&b'%') { percent_decode(text).collect() } else { text.into() }
}

/// Escapes raw non-ASCII text as a browser would have, so that both spellings share an entry.
pub fn write_ascii(text: &str, to: &mut Vec<u8>) {
    if text.is_ascii() {
        to.extend_from_slice(text.as_bytes());
    } else {
        write_escaped(text.as_bytes(), CONTROLS, to);
    }
}

pub fn write_escaped(bytes: &[u8], escaped: &'static AsciiSet, to: &mut Vec<u8>) {
    percent_encode(bytes, escaped).for_each(|piece| to.extend_from_slice(piece.as_bytes()));
}
