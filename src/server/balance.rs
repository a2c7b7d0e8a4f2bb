//! Counts the open connections, and chooses the worker for a new one.
//!
//! A connection goes to the worker that has the fewest. The kernel's own spreading (SO_REUSEPORT) is
//! uneven for a few busy connections, drops those queued at a socket that closes, and lets a second
//! process share the port by accident.
//!
//! Waking another worker costs about as much as serving a hit, which is wasted on a connection that
//! lasts for one request. So a worker keeps what it accepts while its excess over the others is no
//! more than the number of short connections that it has just finished.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

/// A connection that ends sooner is short, and is remembered for between one and two such periods.
const SHORT: Duration = Duration::from_millis(20);

/// The most connections by which a worker may exceed the least busy one.
const MAX_EXCESS: usize = 64;

pub struct ConnectionCounts {
    limit: usize,
    total: CachePadded<AtomicUsize>,
    workers: Box<[CachePadded<AtomicUsize>]>,
}

/// Counts a connection for as long as it lasts.
pub struct ConnectionGuard {
    counts: Arc<ConnectionCounts>,
    pub worker: usize,
}

impl ConnectionCounts {
    pub fn new(workers: usize, limit: usize) -> Arc<Self> {
        let workers = (0..workers).map(|_| CachePadded::default()).collect();
        Arc::new(Self { limit, total: CachePadded::default(), workers })
    }

    pub fn total(&self) -> usize {
        self.total.load(Relaxed)
    }

    /// Assigns a connection that `acceptor` has accepted, or returns `None` at the limit.
    pub fn admit(self: &Arc<Self>, acceptor: usize, excess: usize) -> Option<ConnectionGuard> {
        let one_more = |total| (total < self.limit).then_some(total + 1);
        self.total.try_update(Relaxed, Relaxed, one_more).ok()?;
        let open = |worker: &usize| self.workers[*worker].load(Relaxed);
        let least_busy = open(&acceptor).checked_sub(excess).and_then(|threshold| {
            (0..self.workers.len()).min_by_key(open).filter(|worker| open(worker) < threshold)
        });
        let worker = least_busy.unwrap_or(acceptor);
        self.workers[worker].fetch_add(1, Relaxed);
        Some(ConnectionGuard { counts: self.clone(), worker })
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        self.counts.workers[self.worker].fetch_sub(1, Relaxed);
        self.counts.total.fetch_sub(1, Relaxed);
    }
}

/// The short connections that one worker has finished lately.
pub struct ShortConnections {
    period_start: Cell<Instant>,
    /// In this period and in the one before.
    finished: Cell<[usize; 2]>,
}

impl ShortConnections {
    pub fn new(now: Instant) -> Self {
        Self { period_start: Cell::new(now), finished: Cell::default() }
    }

    pub fn record(&self, opened: Instant, now: Instant) {
        if now - opened < SHORT {
            let [current, previous] = self.at(now);
            self.finished.set([current + 1, previous]);
        }
    }

    /// By how many connections this worker may exceed the least busy one.
    pub fn allowed_excess(&self, now: Instant) -> usize {
        self.at(now).iter().sum::<usize>().min(MAX_EXCESS)
    }

    fn at(&self, now: Instant) -> [usize; 2] {
        let elapsed = now - self.period_start.get();
        if elapsed >= SHORT {
            self.period_start.set(now);
            self.finished.update(|[current, _]| [0, if elapsed < 2 * SHORT { current } else { 0 }]);
        }
        self.finished.get()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workers(guards: &[ConnectionGuard]) -> Vec<usize> {
        guards.iter().map(|guard| guard.worker).collect()
    }

    #[test]
    fn a_connection_goes_to_the_worker_with_the_fewest_up_to_the_limit() {
        let counts = ConnectionCounts::new(3, 6);
        let mut guards: Vec<_> = std::iter::from_fn(|| counts.admit(0, 0)).collect();
        assert_eq!(workers(&guards), [0, 1, 2, 0, 1, 2]);
        guards.retain(|guard| guard.worker != 1);
        assert_eq!(counts.total(), 4);
        assert_eq!(workers(&[counts.admit(2, 0).unwrap(), counts.admit(0, 0).unwrap()]), [1, 1]);
    }

    #[test]
    fn a_worker_keeps_more_only_while_its_connections_are_short() {
        let (counts, start) = (ConnectionCounts::new(2, 5), Instant::now());
        let (short, now) = (ShortConnections::new(start), start + SHORT);
        [start, now, now].into_iter().for_each(|opened| short.record(opened, now));
        let guards: Vec<_> =
            std::iter::from_fn(|| counts.admit(1, short.allowed_excess(now))).collect();
        assert_eq!(workers(&guards), [1, 1, 1, 0, 1]);
        assert_eq!([1, 2].map(|periods| short.allowed_excess(now + periods * SHORT)), [2, 0]);
    }
}
