//! What a request's conditions and ranges select of a response.

use std::ops::Range;

use http::header::{CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, StatusCode};
use smallvec::{SmallVec, smallvec};

use super::body::{BodyPart, BodyParts};
use super::outcome::Outcome;
use super::reply::Reply;
use super::request::RequestContext;
use crate::rules::{self, Multipart, Precondition};

/// The 304 or 412 that the request's conditions call for, if they do.
pub fn unmet_precondition(
    request: &RequestContext,
    status: StatusCode,
    headers: &HeaderMap,
    outcome: Outcome,
) -> Option<Reply> {
    if !request.is_conditional {
        return None;
    }
    let (status, headers) = match rules::precondition(&request.head.headers, status, headers) {
        Precondition::Proceed => return None,
        Precondition::Failed => (StatusCode::PRECONDITION_FAILED, HeaderMap::new()),
        Precondition::NotModified => {
            (StatusCode::NOT_MODIFIED, rules::not_modified_headers(headers))
        }
    };
    Some(Reply::empty(status, headers, outcome))
}

/// The spans of a body that the request's Range selects, or `None` if it is to have it all.
pub fn selected_spans(
    request: &RequestContext,
    headers: &HeaderMap,
    length: u64,
) -> Option<SmallVec<[Range<u64>; 1]>> {
    request.ranges.as_ref()?.select(&request.head.headers, headers, length)
}

/// Turns the head of a whole response into the head for the request's ranges, and returns the parts
/// of its body.
pub fn select_parts(request: &RequestContext, reply: &mut Reply, length: Option<u64>) -> BodyParts {
    let ranged = length
        .filter(|_| reply.status == StatusCode::OK)
        .and_then(|length| Some((length, selected_spans(request, &reply.headers, length)?)));
    match ranged {
        None => smallvec![BodyPart::Span(0..length.unwrap_or(u64::MAX))],
        Some((length, spans)) => label_spans(reply, &spans, length),
    }
}

/// Makes `reply` the 206 for these spans of a body, or the 416 for none.
pub fn label_spans(reply: &mut Reply, spans: &[Range<u64>], length: u64) -> BodyParts {
    reply.status = StatusCode::PARTIAL_CONTENT;
    rules::strip_content_checksums(&mut reply.headers);
    match spans {
        [] => {
            reply.status = StatusCode::RANGE_NOT_SATISFIABLE;
            reply.headers =
                [(CONTENT_RANGE, rules::unsatisfied_range(length))].into_iter().collect();
            BodyParts::new()
        }
        [span] => {
            reply.headers.insert(CONTENT_RANGE, rules::content_range(span, length));
            smallvec![BodyPart::Span(span.clone())]
        }
        _ => {
            let multipart =
                Multipart::new(fastrand::u128(..), reply.headers.get(CONTENT_TYPE), length);
            reply.headers.insert(CONTENT_TYPE, multipart.content_type());
            let part =
                |span| [BodyPart::Text(multipart.part_head(span)), BodyPart::Span(span.clone())];
            spans.iter().flat_map(part).chain([BodyPart::Text(multipart.end())]).collect()
        }
    }
}
