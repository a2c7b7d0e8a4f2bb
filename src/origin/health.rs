//! Whether a server should get requests, judged by its recent answers and its health check.
//!
//! A server that keeps failing rests: it is tried only after the others. When the rest ends, one
//! request tries it, so a server that hangs delays one client and not a crowd.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

/// Long enough that a dead server delays few requests, short enough to welcome a restarted one.
pub const REST: Duration = Duration::from_secs(5);
/// A single bad answer may be about its URL. This many in a row are about the server.
pub const MAX_STRIKES: u64 = 3;

pub struct ServerHealth {
    created: Instant,
    /// Bad answers since the last good one, up to [`MAX_STRIKES`].
    strikes: AtomicU64,
    /// In milliseconds after `created`.
    resting_until: AtomicU64,
    fails_check: AtomicBool,
    /// Has the health check run early.
    pub started_failing: Notify,
}

/// In the order of preference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Availability {
    /// Its rest is over, and no request has tried it yet.
    DueForTrial,
    Available,
    Resting,
    FailsCheck,
}

impl ServerHealth {
    pub fn new() -> Self {
        let (strikes, resting_until, fails_check, started_failing) = Default::default();
        Self { created: Instant::now(), strikes, resting_until, fails_check, started_failing }
    }

    pub fn availability(&self) -> Availability {
        if self.fails_check.load(Relaxed) {
            Availability::FailsCheck
        } else if self.strikes.load(Relaxed) < MAX_STRIKES {
            Availability::Available
        } else if self.created.elapsed().as_millis() < self.resting_until.load(Relaxed).into() {
            Availability::Resting
        } else {
            Availability::DueForTrial
        }
    }

    pub fn is_resting(&self) -> bool {
        self.availability() >= Availability::Resting
    }

    /// Whether it fails both its health check and real requests. Either alone can mislead: the
    /// check's path may be wrong, and the failures may be about a few URLs.
    pub fn is_down(&self) -> bool {
        self.fails_check.load(Relaxed) && self.strikes.load(Relaxed) >= MAX_STRIKES
    }

    /// Whether its last answer was good, and so was its last health check.
    pub fn is_sound(&self) -> bool {
        self.strikes.load(Relaxed) == 0 && !self.fails_check.load(Relaxed)
    }

    pub fn record_success(&self) {
        // Reading first keeps the cache line shared while all is well.
        if self.strikes.load(Relaxed) != 0 {
            self.strikes.store(0, Relaxed);
        }
    }

    /// Records a bad or late answer. Returns whether the server now rests.
    pub fn record_strike(&self) -> bool {
        let add = |strikes| (strikes + 1 < MAX_STRIKES).then_some(strikes + 1);
        let rests = self.strikes.try_update(Relaxed, Relaxed, add).is_err();
        if rests {
            self.rest();
        }
        rests
    }

    /// Starts a rest, or starts it over.
    pub fn rest(&self) {
        self.resting_until.store((self.created.elapsed() + REST).as_millis() as u64, Relaxed);
        if self.strikes.swap(MAX_STRIKES, Relaxed) < MAX_STRIKES {
            self.started_failing.notify_one();
        }
    }

    /// Returns whether the result differs from the last. A server that comes back rests no longer.
    pub fn record_check(&self, passed: bool) -> bool {
        let changed = self.fails_check.swap(!passed, Relaxed) == passed;
        if changed && passed {
            self.record_success();
        }
        changed
    }
}
