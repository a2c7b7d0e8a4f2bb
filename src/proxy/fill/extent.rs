//! Which bytes to ask an origin for, and which it really sent.

use std::ops::Range;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, IF_RANGE, RANGE};
use http::request::Parts;
use http::{HeaderValue, Response, StatusCode};

use crate::cache::{BLOCK_SIZE, LARGEST_OBJECT};
use crate::rules::{ContentRange, RangeSpec, Ranges};

/// Where a response's body lies in its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BodyExtent {
    pub start: u64,
    pub end: Option<u64>,
    /// Of the whole object.
    pub length: Option<u64>,
    /// Whether Content-Range said so.
    pub is_labelled: bool,
}

impl BodyExtent {
    /// Content-Range is believed over the status, since some origins label a fragment 200. `None`
    /// if the response contradicts itself, or is a fragment that cannot be placed.
    pub fn of<B>(response: &Response<B>) -> Option<Self> {
        let size = match response.status() {
            StatusCode::NO_CONTENT => Some(0),
            _ => content_length(response),
        };
        let label = response.headers().get(CONTENT_RANGE).and_then(ContentRange::parse);
        let extent = match (response.status(), label) {
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, Some(ContentRange { span, length })) => {
                let agrees = size.is_none_or(|size| size == span.end - span.start);
                let length = length.filter(|&length| agrees && span.end <= length)?;
                Self {
                    start: span.start,
                    end: Some(span.end),
                    length: Some(length),
                    is_labelled: true,
                }
            }
            (StatusCode::PARTIAL_CONTENT, None) => return None,
            _ => Self { start: 0, end: size, length: size, is_labelled: false },
        };
        extent.length.is_none_or(|length| length <= LARGEST_OBJECT).then_some(extent)
    }

    pub fn is_fragment(&self) -> bool {
        self.start > 0 || self.end != self.length
    }

    pub fn contains(&self, offset: u64) -> bool {
        self.start <= offset && self.end.is_none_or(|end| offset < end)
    }
}

fn content_length<B>(response: &Response<B>) -> Option<u64> {
    let first = response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.split(',').next()?;
    first.trim().parse().ok()
}

/// A Range header for these bytes; open-ended if they end at `u64::MAX`.
pub fn range_header(span: &Range<u64>) -> HeaderValue {
    match span.end {
        u64::MAX => header(format!("bytes={}-", span.start)),
        end => header(format!("bytes={}-{}", span.start, end.saturating_sub(1))),
    }
}

fn header(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static("bytes=0-"))
}

/// A client's first range, widened so that the blocks which cover it arrive whole.
#[derive(Debug, PartialEq, Eq)]
pub enum WidenedRange {
    Span(Range<u64>),
    Suffix(u64),
}

impl WidenedRange {
    /// `None` if that would be the whole object.
    pub fn of(ranges: &Ranges) -> Option<Self> {
        let floor = |offset: u64| offset.min(LARGEST_OBJECT) / BLOCK_SIZE * BLOCK_SIZE;
        Some(match *ranges.specs().first()? {
            RangeSpec::Between(first, last) => Self::Span(floor(first)..floor(last) + BLOCK_SIZE),
            RangeSpec::From(first) if first < BLOCK_SIZE => return None,
            RangeSpec::From(first) => Self::Span(floor(first)..u64::MAX),
            // The length is unknown, so the first block's start may lie up to a block earlier.
            RangeSpec::Suffix(size) => Self::Suffix(size.min(LARGEST_OBJECT) + BLOCK_SIZE - 1),
        })
    }

    pub fn header(&self) -> HeaderValue {
        match self {
            Self::Span(span) => range_header(span),
            Self::Suffix(size) => header(format!("bytes=-{size}")),
        }
    }

    /// Whether the answer is of no use, or of doubtful meaning, where one without a range would be.
    pub fn confused<B>(&self, request: &Parts, response: &Response<B>) -> bool {
        match (response.status(), BodyExtent::of(response)) {
            (StatusCode::OK | StatusCode::PARTIAL_CONTENT, None) => true,
            // No larger than what we asked for: it may be a fragment with no label at all.
            (StatusCode::OK, Some(BodyExtent { is_labelled: false, length: Some(size), .. })) => {
                match self {
                    Self::Span(span) if span.start > 0 => size <= span.end - span.start,
                    Self::Span(span) => size == span.end,
                    Self::Suffix(asked) => size == *asked,
                }
            }
            // The refusal stands only if the client's own request would have met it too.
            (StatusCode::RANGE_NOT_SATISFIABLE, _) => {
                let is_past_the_end = matches!(self, Self::Span(span) if span.start > 0);
                let is_single = request
                    .headers
                    .get(RANGE)
                    .is_some_and(|range| !range.as_bytes().contains(&b','));
                // S3 sends no length with its refusal.
                let has_bytes =
                    response.headers().get(CONTENT_RANGE).is_none_or(|label| label != "bytes */0");
                !(is_past_the_end && is_single && has_bytes)
                    || request.headers.contains_key(IF_RANGE)
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn response(status: u16, size: Option<u64>, label: Option<&str>) -> Response<()> {
        let mut response = Response::builder().status(status);
        if let Some(size) = size {
            response = response.header(CONTENT_LENGTH, size);
        }
        if let Some(label) = label {
            response = response.header(CONTENT_RANGE, label);
        }
        response.body(()).unwrap()
    }

    fn widened(range: &'static str) -> Option<WidenedRange> {
        WidenedRange::of(&Ranges::parse(&HeaderValue::from_static(range), 8).unwrap())
    }

    #[test]
    fn a_range_is_widened_to_its_blocks() {
        let header = |range| widened(range).map(|widened| widened.header());
        assert_eq!(header("bytes=262143-262144").unwrap(), "bytes=0-524287");
        assert_eq!(header("bytes=300000-").unwrap(), "bytes=262144-");
        assert_eq!(header("bytes=-8").unwrap(), "bytes=-262151");
        assert_eq!(header("bytes=5-"), None);
        assert!(header("bytes=0-18446744073709551615").is_some());
    }

    #[test]
    fn a_fragment_is_placed_by_its_label_whatever_its_status() {
        for status in [200, 206] {
            let extent =
                BodyExtent::of(&response(status, Some(10), Some("bytes 5-14/100"))).unwrap();
            assert_eq!((extent.start, extent.end, extent.length), (5, Some(15), Some(100)));
            assert!(extent.is_fragment());
        }
        assert!(!BodyExtent::of(&response(200, None, None)).unwrap().is_fragment());
    }

    #[test]
    fn a_fragment_that_cannot_be_placed_has_no_extent() {
        for label in [None, Some("bytes 5-14/*"), Some("bytes 5-15/100"), Some("bytes 5-14/14")] {
            assert_eq!(BodyExtent::of(&response(206, Some(10), label)), None, "{label:?}");
        }
    }

    #[test]
    fn an_unlabelled_answer_the_size_of_the_range_is_doubted() {
        let request = http::Request::new(()).into_parts().0;
        let confused = |range, size| {
            widened(range).unwrap().confused(&request, &response(200, Some(size), None))
        };
        assert!(confused("bytes=0-9", BLOCK_SIZE) && confused("bytes=300000-300009", 70_000));
        assert!(!confused("bytes=0-9", 70_000) && !confused("bytes=300000-300009", 900_000));
    }
}
