//! Responses that pass through without being stored.

use std::future::ready;
use std::ops::Range;
use std::rc::Rc;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryStreamExt};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::body::Content;
use super::extent::Extent;
use super::fault::{Fault, Setback};
use super::fill::Shape;
use super::outcome::{Forwarded, Outcome};
use super::permit::Permit;
use super::reply::Reply;
use super::respond::{selected, unmet_precondition};
use super::visit::{Visit, received};
use crate::cache::Source;
use crate::origin::OriginBody;
use crate::rules;

/// A request that may change the object. What it makes stale is gone before the client hears.
pub async fn with_body(visit: &Rc<Visit>, body: Incoming) -> Reply {
    let visit = visit.clone();
    let exchange = async move {
        let (permit, request) = (visit.permit()?, visit.verbatim_request()?);
        let mut response =
            received(visit.routing.client.send(visit.route().origin, request, body).await?);
        super::purge::invalidate(&visit, response.status(), response.headers()).await;
        visit.amend(response.headers_mut());
        Ok(as_it_is(response, permit, Forwarded::Method))
    };
    // A task of its own, because the origin makes the change even if the client leaves.
    tokio::task::spawn_local(exchange)
        .await
        .unwrap_or(Err(Fault::STOPPING))
        .unwrap_or_else(Fault::into)
}

/// A read that leaves the cache as it is.
pub async fn verbatim(visit: &Visit) -> Reply {
    ask_again(visit, Forwarded::Bypass).await
}

async fn ask_again(visit: &Visit, why: Forwarded) -> Reply {
    let exchange = async {
        let permit = visit.permit()?;
        let mut response = visit.fetch(&visit.verbatim_request()?).await?;
        visit.amend(response.headers_mut());
        Ok(as_it_is(response, permit, why))
    };
    exchange.await.unwrap_or_else(Fault::into)
}

/// The answer to a fill's request, when it proves to be for one client only. That request was not
/// the client's own, so the client's conditions and range are applied here.
pub async fn unshared(
    visit: &Visit,
    response: Response<OriginBody>,
    shape: Shape,
    permit: Permit,
    why: Forwarded,
) -> Reply {
    if shape == Shape::Verbatim {
        return as_it_is(response, permit, why);
    }
    let extent = Extent::of(&response);
    let is_partial = response.status() == StatusCode::PARTIAL_CONTENT
        || extent.as_ref().is_some_and(|extent| extent.is_labelled);
    let status = if is_partial { StatusCode::OK } else { response.status() };
    if let Some(reply) =
        unmet_precondition(visit, status, response.headers(), Outcome::Relayed(why))
    {
        return reply;
    }
    if !is_partial || shape == Shape::Whole || visit.ranges.is_none() {
        return as_it_is(response, permit, why);
    }
    if let Some(extent @ Extent { length: Some(length), .. }) = extent
        && let Some([span]) = selected(visit, response.headers(), length).as_deref()
        && extent.contains(span.start)
        && extent.contains(span.end - 1)
    {
        return trimmed(response, extent.start, span, length, permit, why);
    }
    drop((response, permit));
    ask_again(visit, why).await
}

fn as_it_is(response: Response<OriginBody>, permit: Permit, why: Forwarded) -> Reply {
    let is_fragment = response.status() == StatusCode::OK
        && Extent::of(&response).is_some_and(|extent| extent.is_fragment());
    let (parts, body) = response.into_parts();
    Reply {
        status: if is_fragment { StatusCode::PARTIAL_CONTENT } else { parts.status },
        headers: parts.headers,
        content: Content::Relayed { body: Box::new(body), _permit: permit },
        outcome: Outcome::Relayed(why),
    }
}

/// `span` of a response whose body starts at `offset`.
fn trimmed(
    response: Response<OriginBody>,
    mut offset: u64,
    span: &Range<u64>,
    length: u64,
    permit: Permit,
    why: Forwarded,
) -> Reply {
    let (mut parts, body) = response.into_parts();
    parts.headers.remove(CONTENT_LENGTH);
    parts.headers.insert(CONTENT_RANGE, rules::content_range(span, length));
    let Range { start, end } = *span;
    let trim = move |mut piece: Bytes| {
        let (_held, size) = (&permit, piece.len() as u64);
        piece.truncate(end.saturating_sub(offset).min(size) as usize);
        piece.advance(start.saturating_sub(offset).min(piece.len() as u64) as usize);
        offset += size;
        ready(Ok((!piece.is_empty()).then_some((piece, Some(Source::Origin)))))
    };
    let pieces =
        body.into_data_stream().map_err(|error| Setback::Failed(error.into())).try_filter_map(trim);
    Reply {
        status: StatusCode::PARTIAL_CONTENT,
        headers: parts.headers,
        content: Content::Pieces { pieces: pieces.boxed_local(), remaining: Some(end - start) },
        outcome: Outcome::Relayed(why),
    }
}
