//! How the settings size the index and divide it between the partitions.

use std::ops::Range;
use std::sync::Arc;

use super::slots::policy_words;
use super::space::{self, DiskSpace};
use super::waiting::MemoryBudget;
use crate::buffer::PAGE_SIZE;
use crate::config::Config;
use crate::disk::{Allocator, DeviceLayout};
use crate::index::{Fingerprint, Geometry, Index, MOST_SLOTS, PartitionGeometry};

/// Slots beyond what `average_entry_size` asks for, at a cost of 170 KB. A large cache needs no
/// more: a record takes more room than its entry's size, by its header and its last page.
const SPARE_SLOTS: u64 = 4096;

/// Enough for a record in the most runs, and the slot that is kept free.
const FEWEST_SLOTS: u64 = 32;

/// What a cache will take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub disk_bytes: u64,
    /// The shared memory and the free maps.
    pub index_bytes: u64,
    /// The most records that the index can hold.
    pub entries: u64,
}

impl Plan {
    pub(super) fn of(config: &Config) -> Self {
        let sizes = || config.storage.devices.iter().map(|device| device.size);
        let pages = || sizes().filter_map(DeviceLayout::of).map(DeviceLayout::data_pages);
        let geometry = geometry(config, pages().sum());
        let slots = |shape: &PartitionGeometry| u64::from(shape.shards) * u64::from(shape.slots);
        Self {
            disk_bytes: sizes().fold(0, u64::saturating_add),
            index_bytes: Index::bytes(&geometry) + pages().map(Allocator::memory).sum::<u64>(),
            entries: geometry.partitions.iter().map(slots).sum(),
        }
    }
}

/// The index for devices with this many data pages.
pub fn geometry(config: &Config, pages: u64) -> Geometry {
    let pages = space::usable(pages);
    let expected = pages * PAGE_SIZE as u64 / config.storage.average_entry_size.max(1);
    let total = (expected + SPARE_SLOTS).min(pages);
    let partitions = config.partitions.iter().map(|partition| {
        let slots = ((total as f64 * partition.share) as u64).max(FEWEST_SLOTS);
        let shards = slots.div_ceil(MOST_SLOTS.into());
        let slots = slots.div_ceil(shards) as u32;
        PartitionGeometry {
            name: partition.name.clone(),
            shards: shards as u32,
            slots,
            policy_words: policy_words(slots),
        }
    });
    // Without the kernel's word, no boot is taken for an earlier one.
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    let boot = boot.map_or_else(|_| fastrand::u128(..).to_string(), |boot| boot.trim().to_owned());
    Geometry { boot, partitions: partitions.collect() }
}

/// Each partition's shards, as positions among all of them.
pub fn shard_ranges(geometry: &Geometry) -> impl Iterator<Item = Range<usize>> {
    geometry.partitions.iter().scan(0, |next, shape| {
        let first = *next;
        *next += shape.shards as usize;
        Some(first..*next)
    })
}

/// A tenant: shards of its own, and a share of the devices and of the RAM for deferred records.
pub struct PartitionState {
    pub name: String,
    pub shards: Range<usize>,
    pub share: f64,
    pub deferred: Arc<MemoryBudget>,
}

impl PartitionState {
    pub fn shard_of(&self, fingerprint: Fingerprint) -> usize {
        self.shards.start + fingerprint.shard(self.shards.len())
    }

    /// The pages that it may fill.
    pub fn pages(&self, space: &DiskSpace) -> u64 {
        (space.capacity() as f64 * self.share) as u64
    }
}
