//! Requests that may change an object: any method but GET and HEAD, and any request with a body.

use std::rc::Rc;

use http::{HeaderMap, StatusCode};
use hyper::body::Incoming;

use super::actions::relayed;
use super::error::RequestError;
use super::outcome::ForwardReason;
use super::purge::purge;
use super::purge_request::{PurgeError, PurgeRequest, PurgeTarget};
use super::recorder::{host, target};
use super::reply::Reply;
use super::request::RequestContext;
use crate::rules;

/// Passes the request on. What it makes out of date is gone before the client hears.
pub async fn write(request: &Rc<RequestContext>, body: Incoming) -> Reply {
    let request = request.clone();
    let exchange = async move {
        let (context, upstream) = (&request.context, request.upstream()?);
        let mut response = context.client.send(request.route().origin, upstream, body).await?;
        context.received(request.routed.route, &mut response);
        invalidate(&request, response.status(), response.headers()).await;
        Ok(relayed(response, ForwardReason::Method))
    };
    // A task of its own, because the origin makes the change even if the client leaves.
    tokio::task::spawn_local(exchange)
        .await
        .unwrap_or(Err(RequestError::STOPPING))
        .unwrap_or_else(RequestError::into)
}

/// Drops what a response to an unsafe method says has changed (RFC 9111, section 4.4).
async fn invalidate(request: &RequestContext, status: StatusCode, response: &HeaderMap) {
    let (head, host) = (&request.head, host(&request.head));
    let changed = rules::invalidated(&head.method, status, response, host, target(head));
    let purges = changed.into_iter().map(|target| async move {
        let host = if host.is_empty() { "localhost" } else { host };
        let target = PurgeTarget::Url(format!("http://{host}{target}"));
        let purged = purge(&request.worker, &PurgeRequest { target, soft: false }).await;
        // A Location that no route serves names nothing that we could have stored.
        if let Err(error @ PurgeError::NotDurable(_)) = purged {
            tracing::debug!("after a {}: {error}", head.method);
        }
    });
    futures_util::future::join_all(purges).await;
}
