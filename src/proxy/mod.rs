//! The tower service: route, key, look up, fill, respond.
//!
//! Start at [`serve::serve`], which is the whole life of a request.

mod body;
mod download;
mod extent;
mod fault;
mod fill;
mod inspect;
mod meters;
mod outcome;
mod permit;
mod purge;
mod read_ahead;
mod reader;
mod relay;
mod reply;
mod respond;
mod serve;
mod visit;
mod worker;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use self::fill::FillTable;
pub use self::inspect::{Inspection, Variant};
use self::meters::{Meters, RouteMeters};
use self::permit::Permits;
pub use self::purge::{PurgeError, PurgeRequest, PurgeTarget};
pub use self::worker::Worker;
use crate::cache::Cache;
use crate::config::Config;
use crate::origin::{Origins, SetupError};
pub use crate::route::Peer;
use crate::route::Router;
pub use crate::store::Plan;
use crate::store::{Store, StoreError};
use crate::telemetry::{AccessLog, Metrics};

/// Has the process that took over the cache make a purge.
pub type Forward =
    Box<dyn Fn(PurgeRequest) -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum ProxyError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Origin(#[from] SetupError),
    #[error("cannot open the access log: {0}")]
    AccessLog(#[from] std::io::Error),
}

#[derive(Clone)]
pub struct Proxy(Arc<Shared>);

/// What the workers have in common.
pub struct Shared {
    cache: Arc<Cache>,
    fills: Arc<FillTable>,
    permits: Permits,
    /// Workers keep a copy, and come back for another only when the generation has moved.
    settings: Mutex<Arc<Settings>>,
    generation: AtomicU64,
    /// Tells this process's own requests from any other proxy's, so that a loop is seen.
    node: String,
    metrics: Metrics,
    meters: Arc<Meters>,
    log: Option<AccessLog>,
    successor: OnceLock<Forward>,
}

impl Shared {
    fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }
}

/// Everything that a reload replaces.
pub struct Settings {
    generation: u64,
    config: Config,
    router: Router,
    origins: Origins,
    /// For each route.
    meters: Vec<RouteMeters>,
}

impl Settings {
    fn new(
        generation: u64,
        config: Config,
        node: &str,
        metrics: &Metrics,
        meters: &Meters,
    ) -> Result<Self, SetupError> {
        Ok(Self {
            generation,
            router: Router::new(&config, node),
            origins: Origins::new(&config, metrics)?,
            meters: config.routes.iter().map(|route| meters.route(&route.name)).collect(),
            config,
        })
    }
}

/// The disk, index and RAM that a configuration will take.
pub fn plan(config: &Config) -> Plan {
    Store::plan(config)
}

impl Proxy {
    /// Opens the devices last, so that a fault elsewhere leaves them untouched.
    pub fn open(config: Config, metrics: &Metrics) -> Result<Self, ProxyError> {
        let (node, meters) =
            (format!("{:016x}", fastrand::u64(..)), Arc::new(Meters::new(metrics)));
        let settings = Settings::new(0, config, &node, metrics, &meters)?;
        let log = settings
            .config
            .access_log
            .as_ref()
            .map(|log| AccessLog::open(log, metrics))
            .transpose()?;
        let cache = Cache::open(&settings.config, metrics)?;

        let permits = Permits::default();
        let in_progress = metrics.gauge("tenure_fills", "Origin requests in progress.", &[]);
        let scraped = (meters.clone(), permits.clone());
        metrics.before_scrape(move || {
            scraped.0.refresh_ratios();
            in_progress.set(scraped.1.taken() as f64);
        });
        Ok(Self(Arc::new(Shared {
            cache,
            fills: Arc::default(),
            permits,
            settings: Mutex::new(Arc::new(settings)),
            generation: AtomicU64::new(0),
            node,
            metrics: metrics.clone(),
            meters,
            log,
            successor: OnceLock::new(),
        })))
    }

    /// Takes new routes and origins, for the same partitions. Requests in progress finish under the old ones.
    pub fn reload(&self, config: Config) -> Result<(), ProxyError> {
        let shared = &self.0;
        let generation = shared.generation() + 1;
        let settings =
            Settings::new(generation, config, &shared.node, &shared.metrics, &shared.meters)?;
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
        self.0.meters.tick();
        if self.0.successor.get().is_none() {
            self.0.cache.tick();
        }
    }

    /// Lets a successor open the cache. From now on this process only reads it.
    pub fn release(&self, forward: Forward) {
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
