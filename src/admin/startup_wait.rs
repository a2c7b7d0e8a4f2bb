//! The time after a start in which a node takes the purges that it missed, and serves no client.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A retried purge may be one of a long list, so the wait lasts this long after each.
const EXTENSION: Duration = Duration::from_secs(1);

pub struct StartupWait {
    /// Once set, it stays set, and spares each new connection the lock.
    is_over: AtomicBool,
    state: Mutex<WaitState>,
}

struct WaitState {
    until: Instant,
    retried_purges: usize,
}

/// Keeps the wait from ending while a retried purge is in progress.
pub struct RetryGuard<'a>(&'a StartupWait);

impl StartupWait {
    pub fn new(length: Duration) -> Self {
        let state = WaitState { until: Instant::now() + length, retried_purges: 0 };
        Self { is_over: AtomicBool::new(length.is_zero()), state: Mutex::new(state) }
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(Relaxed) || self.is_over_at(Instant::now())
    }

    fn is_over_at(&self, now: Instant) -> bool {
        let state = self.state.lock();
        let ends = state.retried_purges == 0 && now >= state.until;
        self.is_over.fetch_or(ends, Relaxed) || ends
    }

    pub(super) fn retried_purge(&self) -> RetryGuard<'_> {
        // A wait whose time has passed unobserved must not begin again.
        self.is_over();
        self.state.lock().retried_purges += 1;
        RetryGuard(self)
    }
}

impl Drop for RetryGuard<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.retried_purges -= 1;
        state.until = state.until.max(Instant::now() + EXTENSION);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retried_purge_prolongs_the_wait_but_never_restarts_it() {
        let hour = Duration::from_secs(3600);
        let (wait, later) = (StartupWait::new(hour), Instant::now() + 2 * hour);
        let purge = wait.retried_purge();
        assert!(!wait.is_over_at(later));
        drop(purge);
        assert!(!wait.is_over() && wait.is_over_at(later));
        let _late = wait.retried_purge();
        assert!(wait.is_over());
    }
}
