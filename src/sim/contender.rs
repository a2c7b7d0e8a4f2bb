//! The policies that can be compared, by name.

use super::reference::{Arc, Fifo, Lfu, Lirs, ResidentTwoQueue, S3Fifo, SampledLru, SegmentedLru};
use super::{Cache, Capacity};
use crate::config::PolicyKind;
use crate::disk::PAGE_SIZE;
use crate::policy::{Budget, KeyCache, MAX_SLOTS};

/// With this many shards, 17 billion entries: more than the simulator's host has memory for.
const MOST_SHARDS: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Contender {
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
    Arc,
    Lirs,
    S3Fifo,
    SampledLru,
    #[value(name = "2q-resident")]
    ResidentTwoQueue,
    Belady,
}

impl Contender {
    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self)
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    /// None for `belady`.
    pub(super) fn cache(self, capacity: Capacity) -> Option<Box<dyn Cache + Send>> {
        let live = |kind| Box::new(Live::new(kind, capacity));
        let amount = capacity.amount();
        Some(match self {
            Contender::Generational => live(PolicyKind::Generational),
            Contender::Lru => live(PolicyKind::Lru),
            Contender::Clock => live(PolicyKind::Clock),
            Contender::TwoQueue => live(PolicyKind::TwoQueue),
            Contender::TinyLfu => live(PolicyKind::TinyLfu),
            Contender::Fifo => Box::new(Fifo::new(amount)),
            Contender::Lfu => Box::new(Lfu::new(amount)),
            Contender::Slru => Box::new(SegmentedLru::new(amount)),
            Contender::Arc => Box::new(Arc::new(amount)),
            Contender::Lirs => Box::new(Lirs::new(amount)),
            Contender::S3Fifo => Box::new(S3Fifo::new(amount)),
            Contender::SampledLru => Box::new(SampledLru::new(amount)),
            Contender::ResidentTwoQueue => Box::new(ResidentTwoQueue::new(amount)),
            Contender::Belady => return None,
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

impl Cache for Live {
    fn request(&mut self, key: u64, weight: u64) -> bool {
        let shard = ((key >> 32) * self.shards.len() as u64) >> 32;
        self.shards[shard as usize].request(key, weight)
    }
}
