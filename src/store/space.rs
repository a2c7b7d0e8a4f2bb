//! The devices' pages: which are free, and how many the cache may fill.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::disk::{Allocator, CacheDevice, DeviceArray, DeviceNumber, PageRuns};
use crate::index::DiskLocation;
use crate::policy::Occupancy;

/// One page in this many is kept free, so that a write seldom has to evict to find a hole.
const SLACK: u64 = 100;

/// How many of `pages` records may fill.
pub fn usable(pages: u64) -> u64 {
    pages - pages / SLACK
}

/// Records of mixed sizes need as much slack again: with 1 % free one of 8 to 100 KiB lies in two
/// runs on average, each a read, and with 2 % in one. Full blocks fit one another's holes. These
/// are the mean sizes in pages over which the second slack fades, so that a budget never jumps.
const MIXED_SIZES: Range<u64> = 32..52;

/// How many of its usable `pages` a shard with this content may fill.
pub fn fillable(pages: u64, content: Occupancy) -> u64 {
    let mean = content.weight / content.entries.max(1);
    let mixed = MIXED_SIZES.end - mean.clamp(MIXED_SIZES.start, MIXED_SIZES.end);
    pages - pages * mixed / (MIXED_SIZES.end - MIXED_SIZES.start) / SLACK
}

pub fn pages(locations: &[DiskLocation]) -> u64 {
    locations.iter().map(|location| location.pages()).sum()
}

pub fn runs(locations: &[DiskLocation]) -> PageRuns {
    locations.iter().map(|location| location.run()).collect()
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DeviceSet(u64);

impl DeviceSet {
    pub fn has(self, device: DeviceNumber) -> bool {
        self.0 >> device.0 & 1 != 0
    }

    pub fn add(&mut self, device: DeviceNumber) {
        self.0 |= 1 << device.0;
    }

    pub fn count(self) -> u32 {
        self.0.count_ones()
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// Devices, the best first.
pub type DeviceChoices<'a> = SmallVec<[&'a CacheDevice; 8]>;

pub struct DiskSpace {
    pub array: Arc<DeviceArray>,
    allocators: Vec<CachePadded<Mutex<Allocator>>>,
    /// Held while the next two are brought up to date.
    counting: Mutex<()>,
    working: AtomicU64,
    capacity: AtomicU64,
}

impl DiskSpace {
    /// Every page is free until it is claimed.
    pub fn new(array: Arc<DeviceArray>) -> Self {
        let allocator =
            |device: &Arc<CacheDevice>| Mutex::new(Allocator::new(device.data())).into();
        let allocators = array.devices().iter().map(allocator).collect();
        let space = Self {
            array,
            allocators,
            counting: Mutex::default(),
            working: 0.into(),
            capacity: 0.into(),
        };
        space.count_devices();
        space
    }

    /// Takes notice of the devices that have failed or rejoined. True if there were any.
    pub fn count_devices(&self) -> bool {
        let _counting = self.counting.lock();
        let (mut working, mut pages) = (DeviceSet::default(), 0);
        for device in self.array.devices().iter().filter(|device| device.is_up()) {
            working.add(device.number());
            pages += size(device);
        }
        let has_changed = working != self.working();
        // Shards evict down to the capacity, so it must never be too low for the devices that they see.
        if has_changed {
            self.capacity.fetch_max(usable(pages), SeqCst);
            self.working.store(working.0, SeqCst);
            self.capacity.store(usable(pages), SeqCst);
        }
        has_changed
    }

    pub fn working(&self) -> DeviceSet {
        DeviceSet(self.working.load(Relaxed))
    }

    /// In pages.
    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// The bytes of RAM that the free maps take.
    pub fn memory(&self) -> u64 {
        self.array.devices().iter().map(|device| Allocator::memory(size(device))).sum()
    }

    /// The working devices that have `pages` free, by the share of them that is free. A stalled
    /// one counts only if all are: evicting from another is better than waiting for it.
    pub fn choices(&self, pages: u64, except: DeviceSet) -> DeviceChoices<'_> {
        let mut ranked = SmallVec::<[_; 8]>::new();
        let devices = self.array.devices();
        let all_stalled = devices.iter().all(|device| device.is_stalled());
        for (device, allocator) in devices.iter().zip(&self.allocators) {
            if !all_stalled && device.is_stalled() {
                continue;
            }
            let free = allocator.lock().free_pages();
            if free >= pages && self.working().has(device.number()) && !except.has(device.number())
            {
                ranked.push((free as f64 / size(device) as f64, &**device));
            }
        }
        ranked.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        ranked.into_iter().map(|(_, device)| device).collect()
    }

    pub fn allocate(
        &self,
        device: DeviceNumber,
        pages: usize,
        most_runs: usize,
    ) -> Option<PageRuns> {
        self.allocators.get(device.index())?.lock().allocate(pages, most_runs)
    }

    /// Marks a stored record's pages as used, if they exist and are free.
    pub fn claim(&self, locations: &[DiskLocation]) -> bool {
        self.allocator(locations).is_some_and(|allocator| allocator.lock().claim(&runs(locations)))
    }

    pub fn free(&self, locations: &[DiskLocation]) {
        if let Some(allocator) = self.allocator(locations) {
            allocator.lock().free(&runs(locations));
        }
    }

    #[cfg(test)]
    pub fn used_pages(&self) -> u64 {
        let devices = self.array.devices().iter().zip(&self.allocators);
        devices.map(|(device, allocator)| size(device) - allocator.lock().free_pages()).sum()
    }

    fn allocator(&self, locations: &[DiskLocation]) -> Option<&Mutex<Allocator>> {
        let first = locations.first().filter(|first| !first.is_waiting())?;
        self.allocators.get(first.device().index()).map(|allocator| &**allocator)
    }
}

fn size(device: &CacheDevice) -> u64 {
    device.data().end.0 - device.data().start.0
}
