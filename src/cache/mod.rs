//! Objects made of blocks: heads, versions, variants, the RAM tier, purges and the sweeper.
//!
//! An object is a head and, when its body is longer than one block, blocks filed under the head's
//! version. Only the head leads to them, so replacing or dropping it does the same to all of them;
//! the sweeper then frees their room. A shorter body shares the head's record until it is detached.

use std::sync::Arc;

use self::shared::SharedCache;
use self::sweeper::SweeperThread;
use crate::config::Config;
use crate::store::{Store, StoreError};
use crate::telemetry::Metrics;

mod blocks;
mod body;
mod clock;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod head;
mod inbox;
mod names;
mod object;
mod purges;
mod purging;
mod ram;
mod recent_reads;
mod shared;
mod storing;
mod sweeper;
#[cfg(test)]
mod tests;
mod variants;
mod worker;

pub use self::body::BodyPin;
pub use self::head::Head;
pub use self::names::{
    BLOCK_SIZE, BlockNumber, LARGEST_OBJECT, ObjectAddress, ObjectId, PurgeSequence, Version,
};
pub use self::object::StoredObject;
pub use self::purges::{PurgeScope, PurgeStatus};
pub use self::ram::Source;
pub use self::variants::Lookup;
pub use self::worker::{Access, CacheWorker};

pub struct Cache {
    shared: Arc<SharedCache>,
    sweeper: SweeperThread,
}

impl Cache {
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Arc<Self>, StoreError> {
        let shared = SharedCache::new(Store::open(config, metrics)?, config, metrics);
        let sweeper = SweeperThread::start(shared.clone(), metrics).map_err(StoreError::System)?;
        Ok(Arc::new(Self { shared, sweeper }))
    }

    /// Makes the cache read-only, so that a successor can open it.
    pub fn release(&self) {
        self.sweeper.stop();
        self.shared.store.release();
    }

    pub fn close(&self) {
        self.sweeper.stop();
        self.shared.store.close();
    }
}

impl CacheWorker {
    /// Must be made, and used, inside the worker's `LocalSet`.
    pub fn new(cache: Arc<Cache>) -> Self {
        Self::of(cache.shared.clone())
    }
}
