//! The proxy as the process sees it: opened, reloaded, handed over and closed.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::metrics::ProxyMetrics;
use super::settings::Settings;
use super::state::{ProxyState, PurgeForwarder};
use super::worker::Worker;
use crate::cache::Cache;
use crate::config::Config;
use crate::origin::{Origins, SetupError};
use crate::route::Router;
use crate::store::{Plan, Store, StoreError};
use crate::telemetry::{AccessLog, Metrics};

#[derive(Debug, thiserror::Error)]
pub enum ProxyError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Origin(#[from] SetupError),
    #[error("{0}")]
    ClientKeys(String),
    #[error("cannot open the access log: {0}")]
    AccessLog(#[from] std::io::Error),
}

#[derive(Clone)]
pub struct Proxy(Arc<ProxyState>);

/// The disk, index and RAM that a configuration will take.
pub fn plan(config: &Config) -> Plan {
    Store::plan(config)
}

fn router(config: &Config, node: &str) -> Result<Router, ProxyError> {
    let router = Router::new(config, node);
    router.load_client_keys().map_err(ProxyError::ClientKeys)?;
    Ok(router)
}

impl Proxy {
    /// Opens the devices last, so that a fault elsewhere leaves them untouched.
    pub fn open(config: Config, registry: &Metrics) -> Result<Self, ProxyError> {
        let node = format!("{:016x}", fastrand::u64(..));
        let metrics = Arc::new(ProxyMetrics::new(registry));
        let routing = (router(&config, &node)?, Origins::new(&config, registry)?);
        let log =
            config.access_log.as_ref().map(|log| AccessLog::open(log, registry)).transpose()?;
        let cache = Cache::open(&config, registry)?;

        let scraped = metrics.clone();
        registry.before_scrape(move || scraped.refresh_ratios());
        Ok(Self(Arc::new(ProxyState {
            cache,
            fills: Arc::default(),
            settings: Mutex::new(Arc::new(Settings::new(0, config, routing, &metrics))),
            generation: AtomicU64::new(0),
            node,
            registry: registry.clone(),
            metrics,
            log,
            successor: OnceLock::new(),
        })))
    }

    /// Takes new routes and origins, for the same partitions. Requests in progress finish under the
    /// old ones.
    pub fn reload(&self, config: Config) -> Result<(), ProxyError> {
        let shared = &self.0;
        let old = shared.settings.lock().clone();
        let router = router(&config, &shared.node)?;
        let origins = old.origins.reload(&config, &shared.registry)?;
        let generation = old.generation + 1;
        let settings = Settings::new(generation, config, (router, origins), &shared.metrics);
        *shared.settings.lock() = Arc::new(settings);
        shared.generation.store(generation, Ordering::Release);
        Ok(())
    }

    /// Must be made, and used, inside a `LocalSet`.
    pub fn worker(&self) -> Worker {
        Worker::new(self.0.clone())
    }

    pub fn reopen_log(&self) {
        self.0.log.iter().for_each(AccessLog::reopen);
    }

    /// Housekeeping, for once a second.
    pub fn tick(&self) {
        self.0.metrics.tick();
        let settings = self.0.settings.lock().clone();
        settings.router.reload_client_keys();
    }

    /// Lets a successor open the cache. From now on this process only reads it.
    pub fn release(&self, forward: PurgeForwarder) {
        if self.0.successor.set(forward).is_ok() {
            self.0.cache.release();
        }
    }

    /// For when the workers have ended.
    pub fn close(&self) {
        self.0.cache.close();
        self.0.log.iter().for_each(AccessLog::flush);
    }
}
