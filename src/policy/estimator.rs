//! What a smaller or larger cache would reach on this traffic.
//!
//! Four shadow caches see the same small share of the keys, each scaled down by that share.
//! Whether one very hot key falls in the sample would sway their hit ratios, but hardly their
//! misses, since a hot key seldom misses. So the estimate scales the misses up and divides by the
//! true number of requests.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::entries::Budget;
use super::hash::{HASH_MASK, spread};
use super::key_cache::KeyCache;
use super::worth::ObjectPart;
use crate::buffer::PAGE_SIZE;
use crate::config::PolicySettings;

pub const CAPACITY_FACTORS: [f64; 4] = [0.5, 1.0, 2.0, 4.0];

/// Slots in the shadow cache of factor 1. All four then take about 4 MB.
const MOST_SLOTS: u64 = 8192;
/// At most one key in this many is sampled, which bounds the cost to an average request.
const LEAST_INTERVAL: u64 = 8;
/// The counts are halved after this many sampled requests, so that they follow the traffic.
const MEMORY: u64 = 1 << 15;
const SALT: u64 = 0xa409_3822_299f_31d0;

/// Shared by all workers. None of them ever waits for it.
pub struct Estimator {
    /// One key in this many is sampled.
    sampling_interval: u64,
    threshold: u64,
    requests: AtomicU64,
    shadows: Mutex<ShadowCaches>,
}

struct ShadowCaches {
    caches: [KeyCache; 4],
    misses: [u64; 4],
    observed: u64,
}

impl Estimator {
    /// For a cache of this `weight` with this many slots, all shards together.
    pub fn new(settings: PolicySettings, weight: u64, slots: u64) -> Estimator {
        let sampling_interval = slots.div_ceil(MOST_SLOTS).max(LEAST_INTERVAL);
        let caches = CAPACITY_FACTORS.map(|factor| {
            let scale =
                |amount: u64| (amount as f64 * factor / sampling_interval as f64).ceil() as u64;
            let slots = scale(slots) as u32;
            KeyCache::new(settings, Budget::new(scale(weight), slots, u64::MAX), slots)
        });
        let shadows = Mutex::new(ShadowCaches { caches, misses: [0; 4], observed: 0 });
        Estimator {
            sampling_interval,
            threshold: u64::MAX / sampling_interval,
            requests: AtomicU64::new(0),
            shadows,
        }
    }

    #[inline]
    pub fn is_sampled(&self, hash: u64) -> bool {
        spread(hash, SALT) < self.threshold
    }

    /// Counts hits and inserts, sampled or not. Call it once for a batch.
    pub fn count(&self, requests: u64) {
        self.requests.fetch_add(requests, Relaxed);
    }

    /// A hit or insert of a sampled key. It is dropped if another worker is here.
    pub fn observe(&self, hash: u64, weight: u64) {
        let Some(mut shadows) = self.shadows.try_lock() else { return };
        let ShadowCaches { caches, misses, observed } = &mut *shadows;
        // A hit does not know its object's size, so each entry is taken for a whole object.
        let part = ObjectPart::whole(weight.saturating_mul(PAGE_SIZE as u64));
        for (cache, misses) in caches.iter_mut().zip(misses.iter_mut()) {
            *misses += u64::from(!cache.request(hash & HASH_MASK, weight, part));
        }
        *observed += 1;
        if *observed == MEMORY {
            *observed /= 2;
            *misses = misses.map(|misses| misses / 2);
            self.requests.fetch_sub(self.requests.load(Relaxed) / 2, Relaxed);
        }
    }

    /// Recent hit ratios, one for each of [`CAPACITY_FACTORS`]; zero before any traffic.
    pub fn ratios(&self) -> [f64; 4] {
        let (misses, requests) = (self.shadows.lock().misses, self.requests.load(Relaxed));
        if requests == 0 {
            return [0.0; 4];
        }
        misses.map(|misses| {
            (1.0 - misses as f64 * self.sampling_interval as f64 / requests as f64).max(0.0)
        })
    }
}
