//! Asking for more bytes of a known version: to fill a gap, or to resume a body that was cut.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, IF_RANGE, RANGE};
use http::{Method, StatusCode};

use super::extent::{BodyExtent, range_header};
use super::ranged_body::RangedBody;
use super::spec::FetchSpec;
use super::storing::is_personal;
use crate::cache::Head;
use crate::proxy::clock::now;
use crate::proxy::error::{Blame, BodyError, RequestError};
use crate::rules::{self, Unstorable};

/// The pauses before a second and a third request for the same byte.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(400)];

/// Counts the requests for one byte.
#[derive(Default)]
pub struct RangeAttempts(usize);

impl RangeAttempts {
    /// Asks for `wanted`, and again if the origin fails. `failure` is what ended the last body, if any.
    pub async fn fetch(
        &mut self,
        spec: &FetchSpec,
        head: &Head,
        wanted: Range<u64>,
        mut failure: Option<RequestError>,
    ) -> Result<RangedBody, BodyError> {
        while self.wait_for_next(spec).await {
            match fetch_range(spec, head, wanted.clone()).await {
                Err(BodyError::Failed(error)) if is_worth_repeating(&error) => {
                    failure = Some(error)
                }
                result => return result,
            }
        }
        Err(failure.map_or(BodyError::BlockLost, BodyError::Failed))
    }

    /// A repeat comes out of the origin's retry budget, and respects its `Retry-After`.
    async fn wait_for_next(&mut self, spec: &FetchSpec) -> bool {
        self.0 += 1;
        let Some(repeat) = self.0.checked_sub(2) else { return true };
        let Some(&pause) = RETRY_PAUSES.get(repeat) else { return false };
        let may_repeat = !spec.context.is_backing_off(spec.routed.route, spec.address)
            && spec.context.client.may_retry(spec.route().origin);
        if may_repeat {
            tokio::time::sleep(pause).await;
        }
        may_repeat
    }
}

impl FetchSpec {
    /// All of `span`, which is short, straight from the origin.
    pub async fn read_range(&self, head: &Head, span: Range<u64>) -> Option<Bytes> {
        let mut attempts = RangeAttempts::default();
        let mut body = attempts.fetch(self, head, span.clone(), None).await.ok()?;
        let mut bytes = Vec::new();
        while let Some(piece) = body.next_within(&span).await.ok()? {
            bytes.extend_from_slice(&piece);
        }
        (bytes.len() as u64 == span.end - span.start).then(|| bytes.into())
    }
}

/// A timeout has kept the client waiting long enough, and a 429 asks for fewer requests.
fn is_worth_repeating(error: &RequestError) -> bool {
    error.blame == Blame::Origin
        && !matches!(error.status, StatusCode::GATEWAY_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// The answer holds the first wanted byte, and is of the head's version.
async fn fetch_range(
    spec: &FetchSpec,
    head: &Head,
    wanted: Range<u64>,
) -> Result<RangedBody, BodyError> {
    let mut request = spec.unconditional().into_owned();
    request.method = Method::GET;
    // This version was fetched without credentials, and an answer to them could not be shared.
    if spec.assess(head.status, &head.headers, now()).freshness == Err(Unstorable::Authorized) {
        request.headers.remove(AUTHORIZATION);
    }
    request.headers.insert(RANGE, range_header(&wanted));
    if let Some(validator) = rules::strong_validator(&head.headers) {
        request.headers.insert(IF_RANGE, validator.clone());
    }
    let response = spec.send(&request).await?;

    let extent = BodyExtent::of(&response);
    let is_replaced = match response.status() {
        StatusCode::OK | StatusCode::PARTIAL_CONTENT => {
            let lengths = head.length.zip(extent.and_then(|extent| extent.length));
            !rules::same_version(&head.headers, response.headers())
                || lengths.is_some_and(|(stored, now)| stored != now)
        }
        StatusCode::NOT_FOUND
        | StatusCode::GONE
        | StatusCode::PRECONDITION_FAILED
        | StatusCode::RANGE_NOT_SATISFIABLE => true,
        status if rules::is_origin_error(status) => {
            return Err(RequestError::gap_refused(status).into());
        }
        _ => return Err(BodyError::BlockLost),
    };
    // An answer for one client says nothing about the stored version. An origin may even mark a body
    // for one client and leave its validator and length as they were.
    let assessment = spec.assess(response.status(), response.headers(), now());
    if assessment.freshness.is_err_and(is_personal) && (!is_replaced || spec.has_credentials) {
        return Err(BodyError::BlockLost);
    }
    if is_replaced {
        if let Some(stored) =
            spec.stored().await.filter(|stored| stored.head.version == head.version)
        {
            spec.cache().forget(&stored);
        }
        return Err(BodyError::VersionChanged);
    }
    let extent =
        extent.filter(|extent| extent.contains(wanted.start)).ok_or(BodyError::BlockLost)?;
    Ok(RangedBody::new(response.into_body(), &extent))
}
