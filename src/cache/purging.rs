//! Making a purge: in force at once, and durable when it has been journalled.

use std::sync::Arc;
use std::time::Duration;

use super::names::PurgeSequence;
use super::purges::PurgeScope;
use super::shared::SharedCache;
use super::worker::CacheWorker;
use crate::store::{NotDurable, Purge};

/// How long the answer to a purge of everything waits for its room to be free. In a large cache
/// the rest follows in the background.
const LONGEST_CLEARING: Duration = Duration::from_secs(1);

/// A purge that is in force but not yet durable.
pub struct PendingPurge {
    cache: Arc<SharedCache>,
    purge: Purge,
    /// Whether a device may hold anything that it covers.
    is_listed: bool,
}

impl CacheWorker {
    pub fn purge(&self, scope: PurgeScope<'_>, soft: bool) -> PendingPurge {
        let cache = self.cache.clone();
        let purge = cache.purges.begin(scope, soft, |purge| {
            // Whatever is not marked in this pass was stored before the purge, and goes unread.
            if purge.is_total() {
                *cache.inbox.total_purge.lock() =
                    Some((PurgeSequence(purge.sequence), cache.store.begin_scan()));
                cache.store.sweeper_signal().notify_one();
            }
        });
        let is_listed = !purge.is_immediate() || self.store.remove_url(purge.hash);
        PendingPurge { cache, purge, is_listed }
    }
}

impl PendingPurge {
    /// Waits for room if the journal is full.
    pub async fn journal(self) -> Result<(), NotDurable> {
        self.cache.store.journal(self.purge, self.is_listed).await?;
        if self.purge.is_total() {
            let mut cleared = self.cache.inbox.cleared.subscribe();
            let is_cleared = |cleared: &PurgeSequence| cleared.0 >= self.purge.sequence;
            _ = tokio::time::timeout(LONGEST_CLEARING, cleared.wait_for(is_cleared)).await;
        }
        Ok(())
    }
}
