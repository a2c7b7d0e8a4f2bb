//! Limits the origin requests in progress, over all workers, and queues the rest.
//!
//! Half of `limits.fills` is reserved for the origins in equal shares, so that one which stalls
//! cannot starve the others. The other half is common. An origin's `concurrency` caps its total.
//!
//! Each origin's queue is first in, first out. A permit that comes free goes straight to a queued
//! request, so an origin with room has an empty queue and a newcomer can never overtake.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::error::OriginError;
use super::metrics::OriginMetrics;
use crate::config;

/// Outlives reloads, so that requests begun under the old settings still count.
#[derive(Clone, Default)]
pub struct FillLimiter(Arc<Mutex<LimiterState>>);

#[derive(Default)]
struct LimiterState {
    /// Every origin that has been configured, so that a position stays valid.
    origins: Vec<OriginQueue>,
    common: usize,
    common_used: usize,
    queued: usize,
    next_ticket: u64,
}

#[derive(Default)]
struct OriginQueue {
    name: String,
    concurrency: usize,
    reserved: usize,
    active: usize,
    /// By ticket, which is the order of arrival.
    waiters: BTreeMap<u64, oneshot::Sender<()>>,
}

/// One origin's handle on the limiter.
pub struct OriginLimiter {
    limiter: FillLimiter,
    position: usize,
    queue_size: usize,
    queue_timeout: Duration,
    metrics: Arc<OriginMetrics>,
}

/// The right to have one request in progress. Dropping it passes that right on.
pub struct FillPermit {
    limiter: FillLimiter,
    position: usize,
    /// Set if the request had to queue. While the ticket is in the queue, nothing is granted yet.
    ticket: Option<u64>,
}

impl FillLimiter {
    /// The handle admits nothing new until [`Self::configure`] has named its origin.
    pub fn origin(&self, settings: &config::Origin, metrics: Arc<OriginMetrics>) -> OriginLimiter {
        OriginLimiter {
            limiter: self.clone(),
            position: self.0.lock().position_of(&settings.name),
            queue_size: settings.queue_size,
            queue_timeout: settings.queue_timeout,
            metrics,
        }
    }

    /// Applies new limits. An origin that is no longer named keeps its old ones while it drains.
    pub fn configure(&self, origins: &[config::Origin], fills: usize) {
        let state = &mut *self.0.lock();
        let share = (fills / 2 / origins.len().max(1)).max(1);
        state.common = fills;
        for settings in origins {
            let position = state.position_of(&settings.name);
            let origin = &mut state.origins[position];
            origin.concurrency = settings.concurrency.unwrap_or(usize::MAX);
            origin.reserved = share.min(origin.concurrency);
            state.common = state.common.saturating_sub(origin.reserved);
        }
        let beyond_share = |origin: &OriginQueue| origin.active.saturating_sub(origin.reserved);
        state.common_used = state.origins.iter().map(beyond_share).sum();
        state.admit_waiters();
    }

    /// The requests in progress to all origins.
    pub fn active(&self) -> usize {
        self.0.lock().origins.iter().map(|origin| origin.active).sum()
    }
}

impl OriginLimiter {
    pub async fn acquire(&self) -> Result<FillPermit, OriginError> {
        match self.try_acquire() {
            Some(permit) => Ok(permit),
            // Boxed, so that the timer does not enlarge the task of every miss.
            None => Box::pin(self.queue()).await.inspect_err(|error| self.metrics.overload(error)),
        }
    }

    pub fn try_acquire(&self) -> Option<FillPermit> {
        let admitted = self.limiter.0.lock().try_admit(self.position);
        admitted.then(|| self.permit(None))
    }

    /// Whether a permit is free, outside the last quarter of `concurrency`. That quarter is kept
    /// for requests that a client is waiting for.
    pub fn has_spare_capacity(&self) -> bool {
        let state = self.limiter.0.lock();
        let origin = &state.origins[self.position];
        state.has_room(origin) && origin.active < origin.concurrency - origin.concurrency / 4
    }

    /// The requests in progress and the requests queued.
    pub fn load(&self) -> (usize, usize) {
        let origin = &self.limiter.0.lock().origins[self.position];
        (origin.active, origin.waiters.len())
    }

    async fn queue(&self) -> Result<FillPermit, OriginError> {
        let (sender, granted) = oneshot::channel();
        let ticket = self.limiter.0.lock().enqueue(self.position, self.queue_size, sender)?;
        let (permit, started) = (self.permit(Some(ticket)), Instant::now());
        let outcome = timeout(self.queue_timeout, granted).await;
        self.metrics.queue_wait.observe(started.elapsed());
        outcome.map(|_| permit).map_err(|_| OriginError::QueueTimeout)
    }

    fn permit(&self, ticket: Option<u64>) -> FillPermit {
        FillPermit { limiter: self.limiter.clone(), position: self.position, ticket }
    }
}

impl Drop for FillPermit {
    fn drop(&mut self) {
        let state = &mut *self.limiter.0.lock();
        let origin = &mut state.origins[self.position];
        if self.ticket.and_then(|ticket| origin.waiters.remove(&ticket)).is_some() {
            state.queued -= 1;
            return;
        }
        state.common_used -= usize::from(origin.active > origin.reserved);
        origin.active -= 1;
        state.admit_waiters();
    }
}

impl LimiterState {
    fn position_of(&mut self, name: &str) -> usize {
        self.origins.iter().position(|origin| origin.name == name).unwrap_or_else(|| {
            self.origins.push(OriginQueue { name: name.to_owned(), ..OriginQueue::default() });
            self.origins.len() - 1
        })
    }

    fn has_room(&self, origin: &OriginQueue) -> bool {
        origin.active < origin.concurrency
            && (origin.active < origin.reserved || self.common_used < self.common)
    }

    fn try_admit(&mut self, position: usize) -> bool {
        let has_room = self.has_room(&self.origins[position]);
        if has_room {
            let origin = &mut self.origins[position];
            origin.active += 1;
            self.common_used += usize::from(origin.active > origin.reserved);
        }
        has_room
    }

    fn enqueue(
        &mut self,
        position: usize,
        queue_size: usize,
        waiter: oneshot::Sender<()>,
    ) -> Result<u64, OriginError> {
        let origin = &self.origins[position];
        if origin.waiters.len() >= queue_size && !self.has_room(origin) {
            return Err(OriginError::QueueFull);
        }
        self.next_ticket += 1;
        self.queued += 1;
        self.origins[position].waiters.insert(self.next_ticket, waiter);
        // A permit may have come free since the caller found none.
        self.admit_waiters();
        Ok(self.next_ticket)
    }

    /// Grants what is free. Of several origins, the one with the fewest in progress goes first.
    fn admit_waiters(&mut self) {
        while self.queued > 0 {
            let ready = (self.origins.iter().enumerate())
                .filter(|(_, origin)| !origin.waiters.is_empty() && self.has_room(origin));
            let Some((position, _)) = ready.min_by_key(|(_, origin)| origin.active) else { return };
            self.try_admit(position);
            self.queued -= 1;
            if let Some((_, waiter)) = self.origins[position].waiters.pop_first() {
                // If the request has just been dropped, its permit is about to be released.
                _ = waiter.send(());
            }
        }
    }
}
