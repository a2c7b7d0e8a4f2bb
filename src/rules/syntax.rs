//! The pieces of grammar that many fields share: lists and numbers (RFC 9110 §5.6).

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderValue};

/// What a number of seconds that is too large to hold stands for (RFC 9111 §1.2.2).
const MOST_SECONDS: u32 = 1 << 31;

/// How a list's members may hide commas.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    /// In quoted strings, where a backslash escapes the next byte.
    Strings,
    /// In entity tags, where a backslash is an ordinary byte.
    Tags,
    None,
}

/// The members of a comma-separated list, trimmed, without the empty ones.
pub struct Members<'a> {
    rest: &'a [u8],
    quoting: Quoting,
}

impl<'a> Members<'a> {
    pub fn new(list: &'a [u8], quoting: Quoting) -> Self {
        Self { rest: list, quoting }
    }

    fn next_comma(&mut self) -> Option<usize> {
        let mut quoted = false;
        let mut bytes = self.rest.iter().enumerate();
        while let Some((at, byte)) = bytes.next() {
            match byte {
                b',' if !quoted => return Some(at),
                b'"' if self.quoting != Quoting::None => quoted = !quoted,
                b'\\' if quoted && self.quoting == Quoting::Strings => _ = bytes.next(),
                _ => {}
            }
        }
        if !quoted {
            return None;
        }
        // A quote that is never closed must not hide a later `private`.
        self.quoting = Quoting::None;
        self.next_comma()
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        while !self.rest.is_empty() {
            let end = self.next_comma().unwrap_or(self.rest.len());
            let (member, rest) = self.rest.split_at(end);
            self.rest = rest.get(1..).unwrap_or_default();
            let member = member.trim_ascii();
            if !member.is_empty() {
                return Some(member);
            }
        }
        None
    }
}

/// The members of a list field, over all of its lines.
pub fn members(
    headers: &HeaderMap,
    name: impl AsHeaderName,
    quoting: Quoting,
) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(move |line| Members::new(line.as_bytes(), quoting))
}

/// The value of a field that may appear once. Lines that disagree give none.
pub fn single(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&HeaderValue> {
    let mut lines = headers.get_all(name).into_iter();
    let first = lines.next()?;
    lines.all(|line| line == first).then_some(first)
}

/// Digits and nothing else. A number too large to hold becomes `u64::MAX`.
pub fn number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, byte| {
        byte.is_ascii_digit().then(|| sum.saturating_mul(10).saturating_add(u64::from(byte - b'0')))
    })
}

pub fn seconds(digits: &[u8]) -> Option<u32> {
    number(digits).map(capped_seconds)
}

pub fn capped_seconds(seconds: u64) -> u32 {
    seconds.min(MOST_SECONDS.into()) as u32
}

/// What stands before and after the first `separator`.
pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let mut parts = text.splitn(2, |&byte| byte == separator);
    Some((parts.next()?, parts.next()?))
}

/// A value from text that we composed out of digits, letters and punctuation.
pub fn composed(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or_else(|_| HeaderValue::from_static(""))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(list: &str, quoting: Quoting) -> Vec<&str> {
        Members::new(list.as_bytes(), quoting).map(|m| str::from_utf8(m).unwrap()).collect()
    }

    #[test]
    fn members_are_trimmed_and_empty_ones_dropped() {
        assert_eq!(split(" ,a ,\tb c,, ", Quoting::Strings), ["a", "b c"]);
    }

    #[test]
    fn a_quoted_comma_does_not_split() {
        assert_eq!(split(r#"a="x,\",y", b"#, Quoting::Strings), [r#"a="x,\",y""#, "b"]);
        assert_eq!(split(r#""x,\", "y""#, Quoting::Tags), [r#""x,\""#, r#""y""#]);
    }

    #[test]
    fn an_open_quote_hides_nothing() {
        assert_eq!(split(r#"a="x, private"#, Quoting::Strings), [r#"a="x"#, "private"]);
    }

    #[test]
    fn numbers_are_plain_digits_and_saturate() {
        assert_eq!(number(b"007"), Some(7));
        assert_eq!(number(b"99999999999999999999999"), Some(u64::MAX));
        assert_eq!(seconds(b"99999999999"), Some(1 << 31));
        for bad in ["", "+1", "-1", "1.0", " 1", "1a"] {
            assert_eq!(number(bad.as_bytes()), None, "{bad:?}");
        }
    }
}
