//! Putting a client's request to the origin, and again more plainly if what we added confused it.

use std::borrow::Cow;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderMap, Response, StatusCode};

use super::extent::WidenedRange;
use super::probe::Probe;
use super::spec::FetchSpec;
use crate::cache::{Head, StoredObject};
use crate::origin::OriginBody;
use crate::proxy::clock::now;
use crate::proxy::error::RequestError;
use crate::proxy::machine::RequestForm;
use crate::rules::{self, Timestamp};

pub enum Asked<'a> {
    /// The stale body still stands, under these headers.
    Confirmed(&'a StoredObject, HeaderMap),
    /// Any other answer, and how the request was put in the end.
    Response(Response<OriginBody>, RequestForm),
}

/// Also returns when the last request was sent. Each repeat gives up the validators or the range, so
/// there are at most two.
pub async fn ask<'a>(
    spec: &FetchSpec,
    mut form: RequestForm,
    stale: Option<&'a StoredObject>,
) -> Result<(Asked<'a>, Timestamp), RequestError> {
    let mut stale = stale.filter(|_| form != RequestForm::Verbatim || !spec.has_preconditions());
    loop {
        let is_verbatim = form == RequestForm::Verbatim;
        let mut request =
            if is_verbatim { Cow::Borrowed(&spec.request) } else { spec.unconditional() };
        let ranges = spec.ranges.as_ref().filter(|_| form == RequestForm::Blocks);
        let widened = ranges.and_then(WidenedRange::of);
        if let Some(widened) = &widened {
            request.to_mut().headers.insert(RANGE, widened.header());
        }
        if let Some(stale) = stale {
            rules::add_validators(&stale.head.headers, &mut request.to_mut().headers);
        }
        let requested = now();
        let response = spec.send(&request).await?;

        let is_not_modified = response.status() == StatusCode::NOT_MODIFIED;
        if let Some(stored) = stale.filter(|stale| confirms(spec, &stale.head, &response)) {
            match confirmed_headers(spec, &stored.head, response.headers()).await {
                Some(headers) => return Ok((Asked::Confirmed(stored, headers), requested)),
                None => stale = None,
            }
        } else if let Some(replaced) = stale.take_if(|_| is_not_modified) {
            spec.cache().forget(replaced);
        } else if widened.is_some_and(|widened| widened.confused(&spec.request, &response)) {
            form = RequestForm::Whole;
        } else {
            return Ok((Asked::Response(response, form), requested));
        }
    }
}

fn confirms(spec: &FetchSpec, stored: &Head, response: &Response<OriginBody>) -> bool {
    match response.status() {
        StatusCode::NOT_MODIFIED => rules::freshens(&stored.headers, response.headers()),
        status if status == stored.status && spec.is_head() => {
            rules::head_matches(&stored.headers, stored.length, response.headers())
        }
        _ => false,
    }
}

/// The headers of a stored response that `fresh` has confirmed. If its metadata has changed they are
/// fetched anew, and `None` means that they can be had only with the body.
async fn confirmed_headers(
    spec: &FetchSpec,
    stored: &Head,
    fresh: &HeaderMap,
) -> Option<HeaderMap> {
    if !rules::has_new_metadata(&stored.headers, fresh) {
        let mut headers = stored.headers.clone();
        rules::update(&mut headers, fresh);
        spec.context.settings.router.received(spec.routed.route, &mut headers);
        return Some(headers);
    }
    if !stored.has_strong_validator {
        return None;
    }
    let Ok(Probe::Same(mut headers)) = Box::pin(spec.probe(stored, false)).await else {
        return None;
    };
    headers.remove(CONTENT_LENGTH);
    if headers.remove(CONTENT_RANGE).is_some() {
        rules::strip_content_checksums(&mut headers);
    }
    rules::same_version(&stored.headers, &headers).then_some(headers)
}
