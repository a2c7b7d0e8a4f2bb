//! Fetching a URL for an operator, so that even a full cache stores it.

use std::future::poll_fn;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::driver::read;
use super::outcome::{Outcome, StaleReason};
use super::request::{RequestContext, RoutedRequest};
use super::state::WorkerState;
use crate::cache::{Access, BlockNumber};
use crate::route::{Peer, request_for};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum WarmOutcome {
    Stored { bytes: u64 },
    AlreadyStored,
    NotCacheable { reason: String },
    Failed { reason: String },
}

pub async fn warm(worker: &Rc<WorkerState>, url: &str, headers: HeaderMap) -> WarmOutcome {
    fetch(worker, url, headers).await.unwrap_or_else(|reason| WarmOutcome::Failed { reason })
}

async fn fetch(
    worker: &Rc<WorkerState>,
    url: &str,
    headers: HeaderMap,
) -> Result<WarmOutcome, String> {
    let request = request(worker, url, headers)?;
    let (outcome, bytes) = read_to_end(&request).await?;
    // Another client's fill did not force its records in. A hit by this request does.
    if let Outcome::Fetched { collapsed: true, .. } | Outcome::Partial { collapsed: true } = outcome
    {
        read_to_end(&request).await?;
    }
    if let Outcome::Uncached { .. } = outcome {
        let reason = match worker.shared.fills.why_not_stored(request.address.id) {
            _ if request.route().read_only => "its route only reads the cache".into(),
            Some(reason) => reason.to_string(),
            None => "such a request bypasses the cache".into(),
        };
        return Ok(WarmOutcome::NotCacheable { reason });
    }
    match outcome {
        _ if !is_stored(&request).await => Err("the cache could not keep it".into()),
        Outcome::Fetched { .. } | Outcome::Partial { .. } => Ok(WarmOutcome::Stored { bytes }),
        _ => Ok(WarmOutcome::AlreadyStored),
    }
}

fn request(
    worker: &Rc<WorkerState>,
    url: &str,
    headers: HeaderMap,
) -> Result<Rc<RequestContext>, String> {
    let mut head = request_for(url).map_err(|refusal| refusal.reason)?;
    // In origin form, so that a Host among `headers` counts.
    head.uri = head.uri.path_and_query().cloned().map(Into::into).unwrap_or_default();
    head.headers.extend(headers);
    let context = worker.current();
    let routed = RoutedRequest::of(&context.settings, &head).map_err(|error| error.to_string())?;
    let peer = Peer { address: SocketAddr::from((Ipv4Addr::LOCALHOST, 0)) };
    let mut request =
        RequestContext::new(worker.clone(), context, peer, Instant::now(), head, routed);
    if request.access.is_counted() {
        request.access = Access::Warm;
    }
    Ok(Rc::new(request))
}

/// How the request was answered, and with how many bytes.
async fn read_to_end(request: &Rc<RequestContext>) -> Result<(Outcome, u64), String> {
    let mut reply = read(request).await;
    if reply.status.as_u16() >= 400 {
        return Err(format!("answered {}", reply.status));
    }
    if matches!(reply.outcome, Outcome::Stale(reason) if reason != StaleReason::WhileRevalidating) {
        return Err("the origin could not confirm the stale copy".into());
    }
    let mut bytes = 0;
    while let Some(polled) = poll_fn(|context| reply.content.poll(context)).await {
        let (frame, _) = polled.map_err(|error| error.to_string())?;
        bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
    }
    Ok((reply.outcome, bytes))
}

async fn is_stored(request: &RequestContext) -> bool {
    let Some((object, _)) = request.look_up(Access::ReadOnly).await.object else { return false };
    let (head, partition) = (&object.head, request.address.partition);
    let mut blocks = BlockNumber::covering(&(0..head.length.unwrap_or(0)));
    head.has_body
        && (head.is_inline()
            || blocks.all(|block| request.cache().has_block(partition, head, block)))
}
