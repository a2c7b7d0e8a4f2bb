//! Byte ranges, as clients ask for them and as responses label them (RFC 9110 §14).

use std::ops::Range;

use http::{HeaderMap, HeaderValue};
use smallvec::SmallVec;

use super::conditional::if_range_holds;
use super::syntax::{Members, Quoting, composed, number, split_once};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    /// The first and the last byte, both included. The last may be `u64::MAX`.
    Between(u64, u64),
    From(u64),
    /// So many bytes at the end.
    Suffix(u64),
}

impl RangeSpec {
    fn parse(text: &[u8]) -> Option<Self> {
        match split_once(text, b'-')? {
            (b"", count) => number(count).map(Self::Suffix),
            (first, b"") => number(first).map(Self::From),
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then_some(Self::Between(first, last))
            }
        }
    }

    fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::Between(first, last) => first..last.saturating_add(1).min(length),
            Self::From(first) => first..length,
            Self::Suffix(count) => length.saturating_sub(count)..length,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeError {
    /// Not a list of byte ranges. The field is to be ignored.
    Malformed,
    TooMany,
}

/// A request's Range field. Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranges(SmallVec<[RangeSpec; 1]>);

impl Ranges {
    pub fn parse(value: &HeaderValue, most: usize) -> Result<Self, RangeError> {
        let (_, list) = split_once(value.as_bytes(), b'=')
            .filter(|(unit, _)| unit.eq_ignore_ascii_case(b"bytes"))
            .ok_or(RangeError::Malformed)?;
        let mut specs = SmallVec::new();
        for member in Members::new(list, Quoting::None) {
            if specs.len() == most {
                return Err(RangeError::TooMany);
            }
            specs.push(RangeSpec::parse(member).ok_or(RangeError::Malformed)?);
        }
        if specs.is_empty() { Err(RangeError::Malformed) } else { Ok(Self(specs)) }
    }

    pub fn specs(&self) -> &[RangeSpec] {
        &self.0
    }

    /// As [`Self::resolve`], or `None` if the request is to have the whole of the stored response.
    pub fn select(
        &self,
        request: &HeaderMap,
        stored: &HeaderMap,
        length: u64,
    ) -> Option<SmallVec<[Range<u64>; 1]>> {
        (length > 0 && if_range_holds(request, stored)).then(|| self.resolve(length))
    }

    /// The parts to send of an object of `length` bytes; none means 416. They keep the order asked
    /// unless some overlap: then all are sorted and merged, so that no byte is sent twice.
    pub fn resolve(&self, length: u64) -> SmallVec<[Range<u64>; 1]> {
        let spans = self.0.iter().map(|spec| spec.within(length));
        let asked: SmallVec<[_; 1]> = spans.filter(|span| !span.is_empty()).collect();
        if asked.len() < 2 {
            return asked;
        }
        let mut merged = asked.clone();
        merged.sort_unstable_by_key(|span| span.start);
        merged.dedup_by(|next, kept| {
            let overlaps = next.start < kept.end;
            if overlaps {
                kept.end = kept.end.max(next.end);
            }
            overlaps
        });
        if merged.len() < asked.len() { merged } else { asked }
    }
}

/// Which part of an object a response holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    /// Never empty, and within `length`.
    pub span: Range<u64>,
    pub length: Option<u64>,
}

impl ContentRange {
    /// `None` for anything but a possible byte range, so also for the `*/length` of a 416.
    pub fn parse(value: &HeaderValue) -> Option<Self> {
        let (unit, rest) = split_once(value.as_bytes(), b' ')?;
        let (span, length) = split_once(rest.trim_ascii(), b'/')?;
        let RangeSpec::Between(first, last) = RangeSpec::parse(span)? else { return None };
        let length = match length {
            b"*" => None,
            digits => Some(number(digits).filter(|&length| last < length && length < u64::MAX)?),
        };
        let span = first..last.checked_add(1)?;
        unit.eq_ignore_ascii_case(b"bytes").then_some(Self { span, length })
    }
}

/// The Content-Range of a 206.
pub fn content_range(span: &Range<u64>, length: u64) -> HeaderValue {
    composed(format!("bytes {}-{}/{length}", span.start, span.end.saturating_sub(1)))
}

/// The Content-Range of a 416.
pub fn unsatisfied_range(length: u64) -> HeaderValue {
    composed(format!("bytes */{length}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Ranges, RangeError> {
        Ranges::parse(&text.parse().unwrap(), 4)
    }

    /// Start and end of each part of a 100-byte object.
    fn parts(text: &str) -> Vec<(u64, u64)> {
        parse(text).unwrap().resolve(100).iter().map(|span| (span.start, span.end)).collect()
    }

    #[test]
    fn ranges_are_clipped_to_the_object() {
        assert_eq!(parts("bytes=0-0"), [(0, 1)]);
        assert_eq!(parts("BYTES=90-"), [(90, 100)]);
        assert_eq!(parts("bytes=90-99999999999999999999999"), [(90, 100)]);
        assert_eq!(parts("bytes=-10"), [(90, 100)]);
        assert_eq!(parts("bytes=-500"), [(0, 100)]);
    }

    #[test]
    fn ranges_outside_the_object_are_dropped() {
        assert_eq!(parts("bytes=100-, -0, 200-300"), []);
        assert_eq!(parts("bytes=100-, 5-9"), [(5, 10)]);
    }

    #[test]
    fn order_is_kept_unless_ranges_overlap() {
        assert_eq!(parts("bytes=50-59, ,0-9,10-19"), [(50, 60), (0, 10), (10, 20)]);
        assert_eq!(parts("bytes=50-59,0-30,5-9"), [(0, 31), (50, 60)]);
    }

    #[test]
    fn malformed_and_excessive_fields_are_told_apart() {
        for bad in ["", "bytes=", "bytes=-", "bytes=5-4", "bytes=1-2,x", "bytes=+1-2", "rows=1-2"] {
            assert_eq!(parse(bad), Err(RangeError::Malformed), "{bad}");
        }
        assert_eq!(parse("bytes=1-,2-,3-,4-").unwrap().specs().len(), 4);
        assert_eq!(parse("bytes=1-,2-,3-,4-,5-"), Err(RangeError::TooMany));
    }

    #[test]
    fn each_byte_asked_for_is_sent_exactly_once() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..500 {
            let asked = [(); 4].map(|()| random.u64(..120)).map(|at| (at, at + random.u64(..40)));
            let list = asked.map(|(first, last)| format!("{first}-{last}")).join(",");
            let parts = parts(&format!("bytes={list}"));
            for at in 0..160 {
                let wanted = at < 100 && asked.iter().any(|&(a, b)| (a..=b).contains(&at));
                let sent = parts.iter().filter(|&&(a, b)| (a..b).contains(&at)).count();
                assert_eq!(sent, usize::from(wanted), "byte {at} of {list}");
            }
        }
    }

    #[test]
    fn a_content_range_must_be_possible() {
        let parse = |text: &str| ContentRange::parse(&text.parse().unwrap());
        let written = ContentRange::parse(&content_range(&(5..10), 10));
        assert_eq!(written, Some(ContentRange { span: 5..10, length: Some(10) }));
        assert_eq!(parse("bytes 0-0/*"), Some(ContentRange { span: 0..1, length: None }));
        assert_eq!(unsatisfied_range(7), "bytes */7");
        let huge = "bytes 0-99999999999999999999/*";
        for bad in ["bytes */7", "bytes 5-4/9", "bytes 0-9/9", "bytes 0-/9", "rows 0-1/9", huge] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
