//! Asking the origin about a stored response at the cost of no body, or of one byte.

use std::borrow::Cow;

use http::header::{ETAG, LAST_MODIFIED, RANGE};
use http::{HeaderMap, Response, StatusCode};
use http_body::Body;
use http_body_util::BodyExt;

use super::extent::{BodyExtent, range_header};
use super::spec::FetchSpec;
use crate::cache::Head;
use crate::origin::OriginBody;
use crate::proxy::error::RequestError;
use crate::rules;

pub enum Probe {
    /// The origin would give this client the same representation. These are its answer's headers.
    Same(HeaderMap),
    /// It would give another, or one that cannot be shown to be the same.
    Different,
    /// Any answer but a success, such as a refusal.
    Other(Box<Response<OriginBody>>),
}

impl FetchSpec {
    /// Sends the client's request for the first byte only. With `validators`, an unchanged object may
    /// be answered with 304. HEAD would be cheaper, but a presigned URL is good for one method only.
    pub async fn probe(&self, stored: &Head, validators: bool) -> Result<Probe, RequestError> {
        let is_signed = self.routed.signs_conditions;
        let mut request =
            if is_signed { Cow::Borrowed(&self.request) } else { self.unconditional() };
        let adds_range = !is_signed && !self.is_head() && stored.length != Some(0);
        if adds_range {
            request.to_mut().headers.insert(RANGE, range_header(&(0..1)));
        }
        let is_ours = validators
            && !(is_signed && self.has_preconditions())
            && rules::add_validators(&stored.headers, &mut request.to_mut().headers);
        let response = self.send(&request).await?;

        let is_same = match response.status() {
            StatusCode::NOT_MODIFIED if is_ours => {
                rules::freshens(&stored.headers, response.headers())
            }
            StatusCode::RANGE_NOT_SATISFIABLE if adds_range => false,
            status if status.is_success() => is_same_success(stored, &response),
            _ => return Ok(Probe::Other(Box::new(response))),
        };
        let (parts, mut body) = response.into_parts();
        if body.size_hint().exact() == Some(1) {
            // Reading it lets the connection be used again.
            body.frame().await;
        }
        Ok(if is_same { Probe::Same(parts.headers) } else { Probe::Different })
    }
}

fn is_same_success(stored: &Head, response: &Response<OriginBody>) -> bool {
    let has_validator = [ETAG, LAST_MODIFIED].iter().any(|name| stored.headers.contains_key(name));
    let lengths = stored.length.zip(BodyExtent::of(response).and_then(|extent| extent.length));
    stored.status.is_success()
        && rules::same_validators(&stored.headers, response.headers())
        && has_validator
        && lengths.is_none_or(|(ours, theirs)| ours == theirs)
}
