//! What a hit on an object is worth, for each byte of cache that the object takes.
//!
//! A hit saves one request and the object's bytes. Counting those bytes in mean objects makes the
//! two comparable at any scale, and `optimize` sets the mix:
//!
//! ```text
//! worth ∝ (requests × mean size + (1 − requests) × size) / space taken
//! ```
//!
//! With `requests` at 1 this is the ranking of GreedyDual-Size, and at 0 size hardly matters. In
//! between, it is the ranking that maximises a weighted sum of the hit ratio and the byte hit ratio.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::entries::{Budget, Occupancy};
use super::score::Worth;
use crate::buffer::PAGE_SIZE;
use crate::config::Optimize;
use crate::disk::Record;

/// Even an empty body comes with headers.
const SMALLEST_OBJECT: u64 = 256;

/// An object of this size always has a worth of 1, so that the scale does not move with the mean.
const TYPICAL_OBJECT: f32 = 65536.0;

/// The mean size follows about this many objects, so that one huge object hardly moves it.
const MEAN_MEMORY: u64 = 1 << 16;

/// Losing a head loses its blocks, so it ranks a little above them.
const HEAD_BONUS: f32 = 1.4;

/// What an entry is a part of. The size that decides its worth is the object's, not its own, so
/// the blocks of an object that is read whole get one score, and stay or leave together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ObjectPart {
    /// The length of the whole body, as far as it is known.
    pub object_bytes: u64,
    /// Whether other entries can be found only through this one.
    pub is_head_of_blocks: bool,
}

impl ObjectPart {
    /// An object that is stored in one entry.
    pub const fn whole(object_bytes: u64) -> ObjectPart {
        ObjectPart { object_bytes, is_head_of_blocks: false }
    }

    /// For an entry of `weight` pages, in a shard that holds `held`.
    pub(super) fn worth(
        self,
        weight: u64,
        optimize: Optimize,
        mean: MeanSize,
        held: Occupancy,
        budget: Budget,
    ) -> Worth {
        let requests = match optimize {
            Optimize::Requests => 1.0,
            Optimize::Balanced => 0.4,
            // Not quite zero: among equal savings in bytes, more hits are better.
            Optimize::Bytes => 0.02,
        };
        let size = self.size() as f32;
        let mean = mean.bytes().unwrap_or(size);
        let saving = |bytes: f32| requests * mean + (1.0 - requests) * bytes;
        let pages = (size / PAGE_SIZE as f32).max(weight as f32);
        let slots = (size / Record::MAX_BODY as f32).ceil();
        let cost = cost_in_pages(pages, slots, held, budget) * PAGE_SIZE as f32;
        let bonus = if self.is_head_of_blocks { HEAD_BONUS } else { 1.0 };
        Worth::nearest(bonus * (saving(size) / cost) / (saving(TYPICAL_OBJECT) / TYPICAL_OBJECT))
    }

    fn size(self) -> u64 {
        self.object_bytes.max(SMALLEST_OBJECT)
    }

    fn is_block(self, weight: u64) -> bool {
        !self.is_head_of_blocks && self.object_bytes > weight.saturating_mul(PAGE_SIZE as u64)
    }
}

/// An object takes pages and slots of the index, and pays for whichever runs out first. Otherwise
/// small objects would take every slot and leave the disk half empty.
fn cost_in_pages(pages: f32, slots: f32, held: Occupancy, budget: Budget) -> f32 {
    let pages_a_slot = budget.weight as f32 / budget.entries.max(1) as f32;
    let pressure = pages_a_slot * held.entries as f32 / held.weight.max(1) as f32;
    // The price of a slot, relative to its pages: nearly nothing until slots are the scarcer.
    let price = pressure.min(2.0).powi(8);
    (pages + price * slots * pages_a_slot) / (1.0 + price)
}

/// The mean size of the objects that were stored lately.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct MeanSize {
    bytes: u64,
    objects: u64,
}

impl MeanSize {
    /// Each object counts once, through its head.
    pub fn note(&mut self, part: ObjectPart, weight: u64) {
        if part.is_block(weight) {
            return;
        }
        if self.objects >= MEAN_MEMORY {
            *self = MeanSize { bytes: self.bytes / 2, objects: self.objects / 2 };
        }
        self.bytes = self.bytes.saturating_add(part.size());
        self.objects += 1;
    }

    fn bytes(self) -> Option<f32> {
        (self.objects > 0).then(|| self.bytes as f32 / self.objects as f32)
    }
}
