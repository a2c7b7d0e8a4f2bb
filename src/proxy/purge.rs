//! Carrying out a purge: in this process, in the journal, and in a successor if there is one.

use super::purge_request::{PurgeError, PurgeRequest, PurgeTarget};
use super::state::WorkerState;
use crate::cache::PurgeScope;
use crate::route::KeyScope;

pub async fn purge(worker: &WorkerState, request: &PurgeRequest) -> Result<(), PurgeError> {
    let (current, cache, soft) = (worker.current(), &worker.cache, request.soft);
    let router = &current.settings.router;
    let begin = |scope: &KeyScope| match scope {
        KeyScope::Prefix(prefix) => cache.purge(PurgeScope::KeyPrefix(prefix), soft),
        KeyScope::Exact(key) => {
            let object = cache.hasher().object(key);
            let pending = cache.purge(PurgeScope::Object(object), soft);
            // The journal may drop this purge while a slow fill is still running.
            if !soft {
                worker.shared.fills.revoke(object);
            }
            pending
        }
    };
    let pending = match &request.target {
        PurgeTarget::All => vec![cache.purge(PurgeScope::All, soft)],
        PurgeTarget::Tag(tag) if tag.trim().is_empty() => {
            return Err(PurgeError::Invalid("the tag is empty".into()));
        }
        PurgeTarget::Tag(tag) => vec![cache.purge(PurgeScope::Tag(tag.trim().as_bytes()), soft)],
        PurgeTarget::Prefix(prefix) => router.prefix_scopes(prefix)?.iter().map(begin).collect(),
        PurgeTarget::Url(url) => router.url_scopes(url)?.iter().map(begin).collect(),
    };

    if worker.shared.successor.get().is_none() {
        let journalled =
            futures_util::future::try_join_all(pending.into_iter().map(|purge| purge.journal()));
        match journalled.await {
            Err(error) if worker.shared.successor.get().is_none() => {
                return Err(PurgeError::NotDurable(error.to_string()));
            }
            _ => {}
        }
    }
    // A successor that has opened the cache in the meantime may have read the journal already.
    match worker.shared.successor.get() {
        Some(forward) => forward(request.clone()).await.map_err(PurgeError::NotDurable),
        None => Ok(()),
    }
}
