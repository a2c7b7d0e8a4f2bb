//! Objects made of blocks: heads, versions, the RAM tier and purges.
//!
//! An object is a head and, when its body is longer than one block, blocks filed under the head's
//! version. Only the head leads to them, so replacing or dropping it does the same to all of them.

mod clock;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod head;
mod names;
mod purges;
mod ram;
mod variants;
mod worker;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use head::Head;
pub use names::{BLOCK_SIZE, BlockNumber, KeyHasher, LARGEST_OBJECT, ObjectId, Version};
pub use purges::{PurgeScope, PurgeSequence, PurgeStatus};
pub use ram::Source;
pub use variants::Lookup;
pub use worker::{Access, BodyPin, CacheWorker, ObjectAddress, StoredObject};

use self::purges::Purges;
use self::ram::RamTier;
use crate::config::Config;
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;

/// What every worker shares.
pub struct Cache {
    store: Arc<Store>,
    hasher: KeyHasher,
    ram: RamTier,
    purges: Purges,
    purge_epoch: AtomicU64,
    /// How much of the RAM tier one worker's own layer may pin.
    worker_memory: u64,
}

impl Cache {
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Arc<Self>, StoreError> {
        let store = Store::open(config, metrics)?;
        let hasher = KeyHasher::new(store.secret());
        let cache = Arc::new(Self {
            purge_epoch: AtomicU64::new(store.purge_epoch()),
            purges: Purges::new(hasher, &store.purges(), store.latest_purge_sequence()),
            ram: RamTier::new(config.storage.memory),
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
        Ok(cache)
    }

    /// Housekeeping, for about once a second.
    pub fn tick(&self) {
        let epoch = self.store.purge_epoch();
        if self.purge_epoch.swap(epoch, Relaxed) != epoch {
            self.purges.reload(|| self.store.purges());
        }
    }

    /// Makes the cache read-only, so that a successor can open it.
    pub fn release(&self) {
        self.store.release();
    }

    pub fn close(&self) {
        self.store.close();
    }
}
