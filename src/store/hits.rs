//! One worker's hits, on their way to the policy.
//!
//! A hit is noted in the worker's own buffer for its shard. A full batch is applied if the shard's
//! lock happens to be free; if it stays taken the buffer fills and hits go uncounted, which a
//! policy that works on frequencies hardly notices. This is BP-Wrapper (Ding, Jiang and Zhang).

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::handle::EntryHandle;
use super::shard::LockedShard;
use super::state::Store;
use crate::index::Insertion;

/// Hits that share one taking of the lock. More would save little, and age them.
pub const BATCH: usize = 64;

/// Covers the time for which another worker holds the lock to apply its own batch.
const BUFFER: usize = 4 * BATCH;

/// Batches that are not full are applied anyway, those of this many shards after each pause. So in
/// a large index a batch has longer to fill, and a flush still holds up the worker only briefly.
const FLUSHED_SHARDS: usize = 64;
const FLUSH_PAUSE: Duration = Duration::from_millis(100);

pub struct HitBuffer {
    store: Arc<Store>,
    buffers: RefCell<Vec<Vec<Insertion>>>,
    flush_is_planned: Cell<bool>,
    noted: Notify,
}

impl HitBuffer {
    pub fn new(store: Arc<Store>) -> Rc<Self> {
        let buffers = RefCell::new(vec![Vec::new(); store.shards.len()]);
        Rc::new(Self { store, buffers, flush_is_planned: Cell::new(false), noted: Notify::new() })
    }

    #[inline]
    pub fn note(&self, handle: EntryHandle) {
        let buffer = &mut self.buffers.borrow_mut()[handle.shard as usize];
        if buffer.len() < BUFFER {
            buffer.push(handle.insertion);
        }
        if buffer.len().is_multiple_of(BATCH) {
            self.try_apply(handle.shard as usize, buffer);
        }
        self.plan_flush();
    }

    /// Applies the shard's buffer, so that the policy decides with all that this worker knows.
    pub fn apply(&self, shard: &mut LockedShard<'_>) {
        let buffer = &mut self.buffers.borrow_mut()[shard.shard.number];
        if !buffer.is_empty() {
            shard.hit(buffer);
            self.estimate(shard.shard.number, buffer);
        }
    }

    pub fn flush(&self) {
        self.flush_shards(0, usize::MAX);
    }

    fn flush_shards(&self, first: usize, count: usize) {
        for (number, buffer) in
            self.buffers.borrow_mut().iter_mut().enumerate().skip(first).take(count)
        {
            // A released store takes no hits, and there is no use in trying again.
            if !buffer.is_empty() && !self.try_apply(number, buffer) && self.store.barrier.is_open()
            {
                self.plan_flush();
            }
        }
    }

    /// Sleeps while there are no hits, so an idle worker is never woken.
    pub async fn flush_when_due(self: Rc<Self>) {
        loop {
            self.noted.notified().await;
            for first in (0..self.store.shards.len()).step_by(FLUSHED_SHARDS) {
                tokio::time::sleep(FLUSH_PAUSE).await;
                if first == 0 {
                    self.flush_is_planned.set(false);
                }
                self.flush_shards(first, FLUSHED_SHARDS);
            }
        }
    }

    #[inline]
    fn plan_flush(&self) {
        if !self.flush_is_planned.replace(true) {
            self.noted.notify_one();
        }
    }

    fn try_apply(&self, number: usize, buffer: &mut Vec<Insertion>) -> bool {
        let Some(mut shard) = self.store.shards[number].try_lock() else { return false };
        shard.hit(buffer);
        drop(shard);
        self.estimate(number, buffer);
        true
    }

    /// Empties the buffer into the shadow caches.
    fn estimate(&self, number: usize, buffer: &mut Vec<Insertion>) {
        let (estimator, table) = (&self.store.estimator, &self.store.shards[number].table);
        estimator.count(buffer.len() as u64);
        for hit in buffer.drain(..).filter(|hit| estimator.is_sampled(hit.fingerprint.popularity()))
        {
            if let Some(entry) = table.location(hit).and_then(|_| table.entry(hit.slot)) {
                estimator.observe(hit.fingerprint.popularity(), table.pages(entry));
            }
        }
    }
}
