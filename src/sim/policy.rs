//! The policies that can be compared, by name.

use super::cache::SimulatedCache;
use super::capacity::Capacity;
use super::live::{CachedPart, LiveEntries, LiveObjects};
use super::reference::{
    AdaptiveReplacement, Fifo, Gdsf, Lfu, Lirs, ResidentTwoQueue, S3Fifo, SampledLru, SegmentedLru,
    Sieve,
};
use super::request::TraceRequest;
use crate::config::{Optimize, PolicyKind, PolicySettings};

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
    Arc,
    Lirs,
    S3Fifo,
    Sieve,
    Gdsf,
    SampledLru,
    #[value(name = "2q-resident")]
    ResidentTwoQueue,
    Belady,
}

/// A cache at one capacity.
pub(super) enum CacheModel<'a> {
    /// Holds each response whole or not at all.
    Responses(Box<dyn SimulatedCache + Send + 'a>, Capacity),
    Blocks(LiveObjects),
}

impl CacheModel<'_> {
    #[inline]
    pub fn serve(&mut self, request: &TraceRequest) -> CachedPart {
        match self {
            CacheModel::Responses(cache, capacity) => {
                let is_hit = cache.request(request.response_key(), capacity.weight(request));
                CachedPart::all_or_nothing(is_hit, request)
            }
            CacheModel::Blocks(cache) => cache.serve(request),
        }
    }
}

impl SimulatedPolicy {
    pub fn name(self) -> String {
        clap::ValueEnum::to_possible_value(&self)
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    /// None for `belady`, which cannot start until it knows the whole trace.
    pub(super) fn model(
        self,
        capacity: Capacity,
        optimize: Optimize,
    ) -> Option<CacheModel<'static>> {
        fn whole(
            cache: impl SimulatedCache + Send + 'static,
            capacity: Capacity,
        ) -> CacheModel<'static> {
            CacheModel::Responses(Box::new(cache), capacity)
        }
        let amount = capacity.amount();
        let live = |kind| match (PolicySettings { kind, optimize }, capacity) {
            (settings, Capacity::Entries(_)) => whole(LiveEntries::new(settings, amount), capacity),
            (settings, Capacity::Bytes(_)) => {
                CacheModel::Blocks(LiveObjects::new(settings, capacity))
            }
        };
        Some(match self {
            Self::Generational => live(PolicyKind::Generational),
            Self::Lru => live(PolicyKind::Lru),
            Self::Clock => live(PolicyKind::Clock),
            Self::TwoQueue => live(PolicyKind::TwoQueue),
            Self::TinyLfu => live(PolicyKind::TinyLfu),
            Self::Fifo => whole(Fifo::new(amount), capacity),
            Self::Lfu => whole(Lfu::new(amount), capacity),
            Self::Slru => whole(SegmentedLru::new(amount), capacity),
            Self::Arc => whole(AdaptiveReplacement::new(amount), capacity),
            Self::Lirs => whole(Lirs::new(amount), capacity),
            Self::S3Fifo => whole(S3Fifo::new(amount), capacity),
            Self::Sieve => whole(Sieve::new(amount), capacity),
            Self::Gdsf => whole(Gdsf::new(amount), capacity),
            Self::SampledLru => whole(SampledLru::new(amount), capacity),
            Self::ResidentTwoQueue => whole(ResidentTwoQueue::new(amount), capacity),
            Self::Belady => return None,
        })
    }
}
