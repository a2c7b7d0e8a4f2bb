//! Everything that a reload replaces.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::metrics::{ProxyMetrics, RouteMetrics};
use crate::config::Config;
use crate::origin::Origins;
use crate::route::Router;
use crate::rules::Timestamp;

pub struct Settings {
    /// Counts the reloads.
    pub generation: u64,
    pub config: Config,
    pub router: Router,
    pub origins: Origins,
    /// For each route.
    pub metrics: Vec<RouteMetrics>,
    /// For each origin.
    pub backoffs: Vec<Backoff>,
}

impl Settings {
    pub fn new(
        generation: u64,
        config: Config,
        (router, origins): (Router, Origins),
        metrics: &ProxyMetrics,
    ) -> Self {
        Self {
            generation,
            router,
            origins,
            metrics: config.routes.iter().map(|route| metrics.route(&route.name)).collect(),
            backoffs: config.origins.iter().map(|_| Backoff::default()).collect(),
            config,
        }
    }
}

/// Until when an origin has asked, by `Retry-After`, to be left alone.
#[derive(Default)]
pub struct Backoff(AtomicU64);

impl Backoff {
    pub fn is_running(&self, now: Timestamp) -> bool {
        now.0 < self.0.load(Relaxed)
    }

    pub fn run_until(&self, end: Timestamp) {
        self.0.store(end.0, Relaxed);
    }

    /// Every successful fetch calls this, so it writes only if it must.
    pub fn end(&self) {
        if self.0.load(Relaxed) != 0 {
            self.0.store(0, Relaxed);
        }
    }
}
