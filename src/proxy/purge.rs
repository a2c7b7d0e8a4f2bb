//! Purges that an operator asks for, and invalidations that a client's write brings about.

use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::meters::{host, target};
use super::visit::Visit;
use super::worker::Local;
use crate::cache::PurgeScope;
use crate::route::{Refusal, request_for};
use crate::rules;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeRequest {
    pub target: PurgeTarget,
    /// Makes the objects stale instead of dropping them.
    pub soft: bool,
}

/// URLs and prefixes are as a client would write them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PurgeTarget {
    Url(String),
    Prefix(String),
    Tag(String),
    All,
}

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error("{0}")]
    Invalid(String),
    /// It holds in this process, but a crash could undo it.
    #[error("the purge could not be made durable: {0}")]
    NotDurable(String),
}

impl From<Refusal> for PurgeError {
    fn from(refusal: Refusal) -> Self {
        Self::Invalid(refusal.reason.to_owned())
    }
}

pub async fn purge(local: &Local, request: &PurgeRequest) -> Result<(), PurgeError> {
    let (routing, cache, soft) = (local.routing(), &local.cache, request.soft);
    let router = &routing.settings.router;
    let pending = match &request.target {
        PurgeTarget::All => vec![cache.purge(PurgeScope::All, soft)],
        PurgeTarget::Tag(tag) if tag.trim().is_empty() => {
            return Err(PurgeError::Invalid("the tag is empty".into()));
        }
        PurgeTarget::Tag(tag) => vec![cache.purge(PurgeScope::Tag(tag.trim().as_bytes()), soft)],
        PurgeTarget::Prefix(prefix) => {
            let prefixes = router.prefixes(prefix)?;
            prefixes.iter().map(|prefix| cache.purge(PurgeScope::KeyPrefix(prefix), soft)).collect()
        }
        PurgeTarget::Url(url) => {
            let mut key = Vec::new();
            router.route(&request_for(url)?, &mut key)?;
            let object = cache.hasher().object(&key);
            let pending = cache.purge(PurgeScope::Object(object), soft);
            // The journal may retire this purge while a slow fill is still running.
            if !soft {
                local.shared.fills.revoke(object);
            }
            vec![pending]
        }
    };

    if local.shared.successor.get().is_none() {
        let journalled =
            futures_util::future::try_join_all(pending.into_iter().map(|purge| purge.journal()));
        match journalled.await {
            Err(error) if local.shared.successor.get().is_none() => {
                return Err(PurgeError::NotDurable(error.to_string()));
            }
            _ => {}
        }
    }
    // A successor that has opened the cache in the meantime may have read the journal already.
    match local.shared.successor.get() {
        Some(forward) => forward(request.clone()).await.map_err(PurgeError::NotDurable),
        None => Ok(()),
    }
}

/// Drops what a response to an unsafe method says has changed (RFC 9111, section 4.4).
pub async fn invalidate(visit: &Visit, status: StatusCode, response: &HeaderMap) {
    let (request, host) = (&visit.request, host(&visit.request));
    let changed = rules::invalidated(&request.method, status, response, host, target(request));
    let purges = changed.into_iter().map(|target| async move {
        let host = if host.is_empty() { "localhost" } else { host };
        let request = PurgeRequest {
            target: PurgeTarget::Url(format!("http://{host}{target}")),
            soft: false,
        };
        // A Location that no route serves names nothing that we could have stored.
        if let Err(error @ PurgeError::NotDurable(_)) = purge(&visit.local, &request).await {
            tracing::debug!("after a {}: {error}", visit.request.method);
        }
    });
    futures_util::future::join_all(purges).await;
}
