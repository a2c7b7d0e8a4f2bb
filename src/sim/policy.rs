//! The policies that can be compared, by name.

use super::reference::{
    AdaptiveReplacement, Fifo, Lfu, Lirs, ResidentTwoQueue, S3Fifo, SampledLru, SegmentedLru,
};
use super::{Capacity, SimulatedCache};
use crate::config::PolicyKind;
use crate::disk::PAGE_SIZE;
use crate::policy::{Budget, KeyCache, MAX_SLOTS};

/// With this many shards, 17 billion entries: more than the simulator's host has memory for.
const MOST_SHARDS: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SimulatedPolicy {
    Generational,
    Lru,
    Clock,
    #[value(name = "2q")]
    TwoQueue,
    #[value(name = "tinylfu")]
    TinyLfu,
    Fifo,
    Lfu,
    Slru,
    AdaptiveReplacement,
    Lirs,
    S3Fifo,
    SampledLru,
    #[value(name = "2q-resident")]
    ResidentTwoQueue,
    Belady,
}

impl SimulatedPolicy {
    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self)
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    /// None for `belady`.
    pub(super) fn cache(self, capacity: Capacity) -> Option<Box<dyn SimulatedCache + Send>> {
        let live = |kind| Box::new(Live::new(kind, capacity));
        let amount = capacity.amount();
        Some(match self {
            SimulatedPolicy::Generational => live(PolicyKind::Generational),
            SimulatedPolicy::Lru => live(PolicyKind::Lru),
            SimulatedPolicy::Clock => live(PolicyKind::Clock),
            SimulatedPolicy::TwoQueue => live(PolicyKind::TwoQueue),
            SimulatedPolicy::TinyLfu => live(PolicyKind::TinyLfu),
            SimulatedPolicy::Fifo => Box::new(Fifo::new(amount)),
            SimulatedPolicy::Lfu => Box::new(Lfu::new(amount)),
            SimulatedPolicy::Slru => Box::new(SegmentedLru::new(amount)),
            SimulatedPolicy::AdaptiveReplacement => Box::new(AdaptiveReplacement::new(amount)),
            SimulatedPolicy::Lirs => Box::new(Lirs::new(amount)),
            SimulatedPolicy::S3Fifo => Box::new(S3Fifo::new(amount)),
            SimulatedPolicy::SampledLru => Box::new(SampledLru::new(amount)),
            SimulatedPolicy::ResidentTwoQueue => Box::new(ResidentTwoQueue::new(amount)),
            SimulatedPolicy::Belady => return None,
        })
    }
}

/// The proxy's own policy, in as few shards as can hold the entries.
struct Live {
    shards: Vec<KeyCache>,
}

impl Live {
    fn new(kind: PolicyKind, capacity: Capacity) -> Live {
        // The proxy gives no entry less than a page.
        let entries = capacity.amount() / if capacity.is_bytes() { PAGE_SIZE as u64 } else { 1 };
        let count = entries.div_ceil(u64::from(MAX_SLOTS - 1)).clamp(1, MOST_SHARDS);
        let weight = capacity.amount() / count;
        let budget = Budget {
            weight,
            entries: u32::try_from(weight).unwrap_or(u32::MAX),
            waiting_room: u64::MAX,
        };
        Live { shards: (0..count).map(|_| KeyCache::new(kind, budget)).collect() }
    }
}

impl SimulatedCache for Live {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let shard = ((key >> 32) * self.shards.len() as u64) >> 32;
        self.shards[shard as usize].request(key, weight)
    }
}
