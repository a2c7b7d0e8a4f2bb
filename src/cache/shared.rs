//! What the workers and the sweeper share.

use std::sync::Arc;

use super::body::BodyPins;
use super::inbox::SweeperInbox;
use super::names::KeyHasher;
use super::purges::Purges;
use super::ram::RamTier;
use crate::config::Config;
use crate::store::Store;
use crate::telemetry::Metrics;

pub struct SharedCache {
    pub store: Arc<Store>,
    pub hasher: KeyHasher,
    pub ram: RamTier,
    pub purges: Purges,
    pub pins: BodyPins,
    pub inbox: SweeperInbox,
    /// How much of the RAM tier one worker's parsed heads may pin.
    pub worker_memory: u64,
}

impl SharedCache {
    pub fn new(store: Arc<Store>, config: &Config, metrics: &Metrics) -> Arc<Self> {
        let hasher = KeyHasher::new(store.secret());
        let cache = Arc::new(Self {
            purges: Purges::new(hasher, store.purges().clone()),
            ram: RamTier::new(config.storage.memory),
            pins: BodyPins::default(),
            inbox: SweeperInbox::default(),
            // The store may take half, and the shared layer needs room of its own to move in.
            worker_memory: config.storage.memory / 4 / config.workers.max(1) as u64,
            hasher,
            store,
        });

        let help = "Bytes of hot records in the RAM tier.";
        let (used, scraped) =
            (metrics.gauge("tenure_ram_tier_bytes", help, &[]), Arc::downgrade(&cache));
        metrics.before_scrape(move || {
            used.set(scraped.upgrade().map_or(0, |cache| cache.ram.used()) as f64);
        });
        cache
    }
}
