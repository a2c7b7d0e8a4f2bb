//! Records that are due, from their turn in the queue to their location in the index.
//!
//! Pages are given out as late as possible, to a batch at a time, so that its records are adjacent
//! and become one write. The queue holds only handles: a record that is evicted, removed or
//! replaced while it waits is skipped, and one that was already on its way is never published.

use std::collections::VecDeque;

use super::handle::EntryHandle;
use super::space::{DeviceChoices, DeviceSet};
use super::state::Store;
use crate::disk::{Allocator, DeviceNumber, Placement};
use crate::index::{DiskLocation, DiskLocations};

/// Long enough that the cost of a write is in its bytes, and short enough to take turns between
/// the devices.
const LARGEST_BATCH: u64 = 1 << 20;

/// Times that a record's own size is evicted to find it a hole, before it is shed instead.
const MOST_EVICTIONS: u32 = 64;

/// When the free pages lie in holes too small for a record, this fraction of its size is evicted in
/// the hope of larger ones. Then it takes what there is: among thumbnails, finding a few long holes
/// by chance would cost several times its size.
const DEFRAGMENTING_SHARE: u64 = 4;

#[derive(Default)]
pub struct WriteQueue {
    handles: VecDeque<EntryHandle>,
    /// The devices that had no hole for the first record.
    tried: DeviceSet,
    evictions: u32,
    /// Whether the first record may be cut into any number of runs.
    scatters: bool,
}

/// Records that have been given pages on one device.
pub struct WriteBatch {
    pub device: DeviceNumber,
    pub placements: Vec<Placement>,
    handles: Vec<EntryHandle>,
}

impl WriteQueue {
    pub fn is_empty(&self) -> bool {
        self.handles.is_empty()
    }

    pub fn extend(&mut self, handles: impl Iterator<Item = EntryHandle>) {
        self.handles.extend(handles);
    }

    /// The devices that may take the first record, evicting if there is none. None once the queue
    /// is empty.
    pub fn choices<'a>(&mut self, store: &'a Store) -> Option<DeviceChoices<'a>> {
        loop {
            let handle = *self.handles.front()?;
            let Some(location) = store.location(handle).filter(|location| location.is_waiting())
            else {
                self.advance();
                continue;
            };
            let choices = store.space().choices(location.pages(), self.tried);
            if !choices.is_empty() {
                return Some(choices);
            }
            let is_fragmented = !std::mem::take(&mut self.tried).is_empty() && !self.scatters;
            if is_fragmented && self.evictions > 0 {
                self.scatters = true;
                continue;
            }
            self.evictions += 1;
            let pages = if is_fragmented {
                location.pages().div_ceil(DEFRAGMENTING_SHARE)
            } else {
                location.pages()
            };
            let Some(mut shard) = store.shard(handle).lock() else {
                self.advance();
                continue;
            };
            let hopeless = self.evictions > MOST_EVICTIONS || store.space().working().is_empty();
            if hopeless || !shard.evict(pages) && !is_fragmented {
                store.context.metrics.shed.inc();
                shard.remove_from(handle.insertion, location);
                self.advance();
            }
            self.extend(shard.take_due());
        }
    }

    /// Leaves a device out of the first record's choices.
    pub fn pass_over(&mut self, device: DeviceNumber) {
        self.tried.add(device);
    }

    /// Gives pages to the first records, about `bytes` of them. It may be to none.
    pub fn batch(&mut self, store: &Store, device: DeviceNumber, bytes: u64) -> WriteBatch {
        let mut batch = WriteBatch { device, placements: Vec::new(), handles: Vec::new() };
        let mut left = bytes.min(LARGEST_BATCH);
        while let Some(&handle) = self.handles.front().filter(|_| left > 0) {
            let record = store.shard(handle).waiting.lock().record(handle.insertion);
            if let Some(record) = record {
                let pages = record.pages();
                let most_runs = if self.scatters { pages } else { Allocator::most_runs(pages) };
                let Some(runs) = store.space().allocate(device, pages, most_runs) else {
                    self.pass_over(device);
                    break;
                };
                left = left.saturating_sub(record.footprint() as u64);
                batch.placements.push(Placement { record, runs });
                batch.handles.push(handle);
            }
            self.advance();
        }
        batch
    }

    /// Publishes a batch's records, or drops them if their write has failed.
    pub fn settle(&mut self, store: &Store, batch: WriteBatch, written: bool) {
        if !written {
            store.notice_faults();
        }
        for (handle, Placement { runs, .. }) in batch.handles.into_iter().zip(batch.placements) {
            let location =
                |&run| DiskLocation::on_disk(batch.device, run, handle.insertion.short_checksum);
            let locations: DiskLocations = runs.iter().map(location).collect();
            let Some(mut shard) = store.shard(handle).lock() else { continue };
            let stored = written && store.space().working().has(batch.device);
            if !(stored && shard.publish(handle.insertion, &locations)) {
                store.space().free(&locations);
                if let Some(waiting) =
                    store.location(handle).filter(|location| location.is_waiting())
                {
                    store.context.metrics.shed.inc();
                    shard.remove_from(handle.insertion, waiting);
                }
            }
            self.extend(shard.take_due());
        }
    }

    fn advance(&mut self) {
        self.handles.pop_front();
        (self.tried, self.evictions, self.scatters) = (DeviceSet::default(), 0, false);
    }
}
