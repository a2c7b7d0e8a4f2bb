//! Well-known policies that the proxy does not run, to measure its own against.
//!
//! Each follows its paper, with weights in place of counts. An entry keeps the weight that it
//! entered with, and one that is heavier than the whole cache does not enter.

mod arc;
mod belady;
mod gdsf;
mod lfu;
mod lirs;
mod lists;
mod map;
mod queued;
mod sampled_lru;
mod sieve;

pub use arc::AdaptiveReplacement;
pub use belady::NextUses;
pub use gdsf::Gdsf;
pub use lfu::Lfu;
pub use lirs::Lirs;
pub use queued::{Fifo, ResidentTwoQueue, S3Fifo, SegmentedLru};
pub use sampled_lru::SampledLru;
pub use sieve::Sieve;
