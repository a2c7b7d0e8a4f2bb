//! What the workers share, and what each has to itself.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::fill::{FillContext, FillTable};
use super::metrics::ProxyMetrics;
use super::purge_request::PurgeRequest;
use super::ready_hits::ReadyHits;
use super::settings::Settings;
use crate::cache::{Cache, CacheWorker};
use crate::telemetry::{AccessLog, Metrics};

/// Blocks that all of a worker's clients together may have read ahead: 8 MiB.
const READ_AHEAD_BLOCKS: usize = 32;

/// Has the process that took over the cache make a purge.
pub type PurgeForwarder =
    Box<dyn Fn(PurgeRequest) -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

pub struct ProxyState {
    pub cache: Arc<Cache>,
    pub fills: Arc<FillTable>,
    /// Workers keep a copy, and come back for another only when the generation has moved.
    pub settings: Mutex<Arc<Settings>>,
    pub generation: AtomicU64,
    /// Tells this process's own requests from any other proxy's, so that a loop is seen.
    pub node: String,
    pub registry: Metrics,
    pub metrics: Arc<ProxyMetrics>,
    pub log: Option<AccessLog>,
    pub successor: OnceLock<PurgeForwarder>,
}

pub struct WorkerState {
    pub shared: Arc<ProxyState>,
    pub cache: Rc<CacheWorker>,
    /// How many more blocks its clients may read ahead.
    pub read_ahead: Cell<usize>,
    /// Whether the last stored response that it found was a plain hit.
    pub expects_plain_hits: Cell<bool>,
    /// Under the current settings.
    pub ready_hits: ReadyHits,
    current: RefCell<Rc<FillContext>>,
}

impl WorkerState {
    pub fn new(shared: Arc<ProxyState>) -> Self {
        let cache = Rc::new(CacheWorker::new(shared.cache.clone()));
        let current = RefCell::new(latest(&shared, &cache));
        Self {
            shared,
            cache,
            read_ahead: Cell::new(READ_AHEAD_BLOCKS),
            expects_plain_hits: Cell::new(false),
            ready_hits: ReadyHits::default(),
            current,
        }
    }

    /// The latest settings, with this worker's connections to their origins.
    pub fn current(&self) -> Rc<FillContext> {
        let mut current = self.current.borrow_mut();
        if current.settings.generation != self.shared.generation.load(Ordering::Acquire) {
            self.ready_hits.clear();
            *current = latest(&self.shared, &self.cache);
        }
        current.clone()
    }
}

fn latest(shared: &ProxyState, cache: &Rc<CacheWorker>) -> Rc<FillContext> {
    let settings = shared.settings.lock().clone();
    let (cache, fills) = (cache.clone(), shared.fills.clone());
    Rc::new(FillContext { cache, fills, client: settings.origins.client(), settings })
}
