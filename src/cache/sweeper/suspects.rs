//! Drops the bodies of single heads that have gone, without a pass.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::pace::BATCH;
use crate::cache::body::BodyRecords;
use crate::cache::head::Head;
use crate::cache::inbox::MOST_SUSPECTS;
use crate::cache::names::{ObjectAddress, ObjectId};
use crate::cache::worker::CacheWorker;
use crate::store::{RemovedHead, Unavailable};

/// A body is kept this long after its head has gone, for a response that is about to pin it. A
/// pinned one is looked at again as often.
const GRACE: Duration = Duration::from_secs(1);

/// Bodies that may have no head, each with the time at which to find out.
#[derive(Default)]
pub struct Suspects(VecDeque<(Instant, BodyRecords)>);

impl Suspects {
    pub fn add(&mut self, worker: &CacheWorker, body: BodyRecords) {
        if self.0.len() < MOST_SUSPECTS {
            self.0.push_back((Instant::now() + GRACE, body));
        } else {
            worker.cache.inbox.request_pass();
        }
    }

    #[cfg(test)]
    pub fn make_due(&mut self) {
        self.0.iter_mut().for_each(|(time, _)| *time = Instant::now());
    }

    /// Takes in what the workers and the store have reported.
    pub async fn collect(&mut self, worker: &CacheWorker) {
        let cache = &*worker.cache;
        let (removed, mut has_missed_some) = cache.store.take_removed_heads();
        let read = async |removed: RemovedHead| {
            (removed.partition, worker.store.read_removed_head(removed).await)
        };
        for (partition, record) in join_all(removed.into_iter().map(read)).await {
            has_missed_some |= record.is_none();
            let body = record.and_then(|record| {
                let (head, form) = Head::decode(&record.head)?;
                BodyRecords::of(
                    ObjectAddress { partition, id: ObjectId(record.key.object) },
                    &head,
                    form,
                    &cache.hasher,
                )
            });
            body.into_iter().for_each(|body| self.add(worker, body));
        }
        cache.inbox.take_suspects().into_iter().for_each(|body| self.add(worker, body));
        if has_missed_some {
            cache.inbox.request_pass();
        }
    }

    /// Drops those that are due, not pinned, and have no head. Gives the bytes that this frees.
    pub async fn drop_due(&mut self, worker: &CacheWorker) -> u64 {
        let (now, mut freed) = (Instant::now(), 0);
        let due: Vec<_> =
            std::iter::from_fn(|| self.0.pop_front_if(|(time, _)| *time <= now)).collect();
        // A fill stores its head before it unpins, so the pins are looked at first.
        let pinned = if due.is_empty() { return 0 } else { worker.cache.pins.all() };
        let (busy, idle): (Vec<_>, Vec<_>) = due
            .into_iter()
            .map(|(_, body)| body)
            .partition(|body| pinned.contains_key(&body.version));
        busy.into_iter().for_each(|body| self.add(worker, body));
        for batch in idle.chunks(BATCH) {
            freed += join_all(batch.iter().map(|body| drop_if_orphaned(worker, body)))
                .await
                .iter()
                .sum::<u64>();
            tokio::task::yield_now().await;
        }
        freed
    }
}

async fn drop_if_orphaned(worker: &CacheWorker, body: &BodyRecords) -> u64 {
    for slot in body.head_slots() {
        let Some(handle) = worker.store.find_anywhere(slot.partition, &slot.id.head()) else {
            continue;
        };
        match worker.store.read_head(handle).await {
            Ok(Some(record)) if Head::version_of(&record.head) != Some(body.version) => {}
            Ok(Some(_)) => return 0,
            // It has been replaced this instant, perhaps by a renewal, or cannot be read.
            Ok(None) | Err(Unavailable) => {
                worker.cache.inbox.request_pass();
                return 0;
            }
        }
    }
    let Some(entries) = body.entries(&worker.store) else {
        worker.cache.inbox.request_pass();
        return 0;
    };
    entries.into_iter().map(|handle| worker.cache.store.remove_entry(handle)).sum()
}
