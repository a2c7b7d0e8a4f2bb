//! Requests that may change an object: any method but GET and HEAD, and any request with a body.

use std::future::poll_fn;
use std::mem::replace;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::Response;
use http_body_util::{BodyExt, Either, Full, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::actions::relayed;
use super::content::{Content, Piece};
use super::error::{BodyError, RequestError};
use super::outcome::ForwardReason;
use super::purge::purge;
use super::purge_request::{PurgeError, PurgeRequest, PurgeTarget};
use super::reply::Reply;
use super::request::RequestContext;
use crate::origin::OriginBody;
use crate::route::s3::VerifiedBody;
use crate::route::{Invalidation, Router};

/// A bulk delete names at most 1,000 objects, of 1 KiB each. The rest is room for markup.
const LONGEST_DELETE_LIST: usize = 2 << 20;
/// Room for an XML declaration and the name of the root element.
const RESULT_START: usize = 1024;

/// Passes the request on. What it makes out of date is gone before the client hears.
pub async fn write(request: &Rc<RequestContext>, body: Incoming) -> Reply {
    // A task of its own, because the origin makes the change even if the client leaves.
    spawn_local(exchange(request.clone(), body))
        .await
        .unwrap_or(Err(RequestError::STOPPING))
        .unwrap_or_else(RequestError::into)
}

async fn exchange(request: Rc<RequestContext>, body: Incoming) -> Result<Reply, RequestError> {
    let (router, route, head) = (request.router(), request.routed.route, &request.head);
    let (body, deleted) = if reads_delete_list(&request, &body) {
        let list = read_delete_list(&request, body).await?;
        let deleted = router.bulk_deleted(route, head, &list)?;
        (Either::Left(Full::new(list)), deleted)
    } else {
        (Either::Right(body), None)
    };
    let mut response = send(&request, body).await?;
    request.context.received(route, &mut response);

    let (status, length) = (response.status(), response.body().size_hint().exact());
    let changed = |is_confirmed| {
        router.invalidations(
            route,
            head,
            (status, response.headers()),
            deleted.as_deref(),
            is_confirmed,
        )
    };
    let is_confirmed =
        router.signs(route) || length == Some(0) && Router::confirms_write(head, b"");
    invalidate(&request, &changed(is_confirmed)).await;

    let body_matters = status.is_success()
        && router.is_object_write(route, head)
        && length.is_none_or(|length| length > 0 && !is_confirmed);
    let changed = if body_matters { changed(true) } else { Vec::new() };
    let mut reply = relayed(response, ForwardReason::Method);
    if !changed.is_empty() {
        let (sender, mut receiver) = mpsc::channel(1);
        let pieces = stream::poll_fn(move |context| receiver.poll_recv(context)).boxed_local();
        let result = replace(&mut reply.content, Content::Pieces { pieces, remaining: length });
        spawn_local(relay_result(request, result, sender, (changed, is_confirmed)));
    }
    Ok(reply)
}

/// A route that signs must check the list. Any other reads it only if it is sure to fit.
fn reads_delete_list(request: &RequestContext, body: &Incoming) -> bool {
    let fits = body.size_hint().upper().is_some_and(|length| length <= LONGEST_DELETE_LIST as u64);
    Router::is_bulk_delete(&request.head) && (fits || request.router().signs(request.routed.route))
}

async fn read_delete_list(request: &RequestContext, body: Incoming) -> Result<Bytes, RequestError> {
    if body.size_hint().lower() > LONGEST_DELETE_LIST as u64 {
        return Err(RequestError::DELETE_LIST_TOO_LONG);
    }
    let timeout = request.context.settings.config.limits.idle_timeout;
    match tokio::time::timeout(timeout, Limited::new(body, LONGEST_DELETE_LIST).collect()).await {
        Ok(Ok(list)) => Ok(list.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(RequestError::DELETE_LIST_TOO_LONG),
        Ok(Err(_)) | Err(_) => Err(RequestError::DELETE_LIST_CUT),
    }
}

/// Sends the request, and checks the body against its signed hash if the route verifies clients.
async fn send(
    request: &RequestContext,
    body: Either<Full<Bytes>, Incoming>,
) -> Result<Response<OriginBody>, RequestError> {
    let (client, origin, upstream) =
        (&request.context.client, request.route().origin, request.upstream()?);
    let Some(expected) = request.router().expected_payload(request.routed.route, &request.head)
    else {
        return Ok(client.send(origin, upstream, body).await?);
    };
    let (body, mismatch) = VerifiedBody::new(body, expected)?;
    let sent = client.send(origin, upstream, body).await;
    sent.map_err(|error| mismatch().map_or_else(|| error.into(), RequestError::from))
}

/// Passes on the body of an object store's answer, and reads it to its end even if the client leaves.
/// `changed` is dropped as soon as the body confirms the write. It is dropped again at the end of a
/// body of unknown length, because S3 starts to answer a slow write before it has finished.
async fn relay_result(
    request: Rc<RequestContext>,
    mut body: Content,
    client: mpsc::Sender<Result<Piece, BodyError>>,
    (changed, mut is_confirmed): (Vec<Invalidation>, bool),
) {
    let (mut start, is_open_ended) = (Vec::new(), body.size_hint().exact().is_none());
    let failure = loop {
        let (frame, source) = match poll_fn(|context| body.poll(context)).await {
            Some(Ok(next)) => next,
            ended => break ended.and_then(Result::err),
        };
        let data = frame.into_data().unwrap_or_default();
        if !is_confirmed {
            start.extend(data.trim_ascii_start().iter().take(RESULT_START - start.len()));
            is_confirmed = !start.is_empty() && Router::confirms_write(&request.head, &start);
            if is_confirmed {
                invalidate(&request, &changed).await;
            }
        }
        _ = client.send(Ok((data, source))).await;
    };
    if is_open_ended
        && (is_confirmed || start.is_empty() && Router::confirms_write(&request.head, b""))
    {
        invalidate(&request, &changed).await;
    }
    if let Some(error) = failure {
        _ = client.send(Err(error)).await;
    }
}

async fn invalidate(request: &RequestContext, changed: &[Invalidation]) {
    let purges = changed.iter().map(|changed| async move {
        let target = match changed.clone() {
            Invalidation::Url(url) => PurgeTarget::Url(url),
            Invalidation::Prefix(prefix) => PurgeTarget::Prefix(prefix),
        };
        let purged = purge(&request.worker, &PurgeRequest { target, soft: false }).await;
        // A Location that no route serves names nothing that we could have stored.
        if let Err(error @ PurgeError::NotDurable(_)) = purged {
            tracing::debug!("after a {}: {error}", request.head.method);
        }
    });
    join_all(purges).await;
}
