//! Records that are due, from their turn in the queue to their place in the index.
//!
//! Pages are given out as late as possible, to a batch at a time, so that its records are adjacent
//! and become one write. The queue holds only tickets: a record that is evicted, removed or
//! replaced while it waits is skipped, and one that was already on its way is never published.

use std::collections::VecDeque;

use super::space::{self, Choices, DeviceSet};
use super::{EntryHandle, Store};
use crate::disk::{DeviceNumber, Placement};
use crate::index::{Place, Places};

/// Long enough that the cost of a write is in its bytes, and short enough to take turns between
/// the devices.
const LARGEST_BATCH: u64 = 1 << 20;

/// Times that a record's own size is evicted to find it a hole, before it is shed instead.
const MOST_EVICTIONS: u32 = 64;

#[derive(Default)]
pub struct Backlog {
    tickets: VecDeque<EntryHandle>,
    /// The devices that had no hole for the first record.
    tried: DeviceSet,
    evictions: u32,
}

/// Records that have been given pages on one device.
pub struct Batch {
    pub device: DeviceNumber,
    pub placements: Vec<Placement>,
    tickets: Vec<EntryHandle>,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.tickets.is_empty()
    }

    pub fn extend(&mut self, tickets: impl Iterator<Item = EntryHandle>) {
        self.tickets.extend(tickets);
    }

    /// The devices that may take the first record, evicting if there is none. None once the queue
    /// is empty.
    pub fn choices<'a>(&mut self, store: &'a Store) -> Option<Choices<'a>> {
        loop {
            let ticket = *self.tickets.front()?;
            let Some(place) = store.place(ticket).filter(|place| place.is_waiting()) else {
                self.advance();
                continue;
            };
            let choices = store.space.choices(place.pages(), self.tried);
            if !choices.is_empty() {
                return Some(choices);
            }
            (self.tried, self.evictions) = (DeviceSet::default(), self.evictions + 1);
            let Some(mut shard) = store.shard(ticket).lock(store) else {
                self.advance();
                continue;
            };
            let hopeless = self.evictions > MOST_EVICTIONS || store.space.working().is_empty();
            if hopeless || !shard.evict(place.pages()) {
                store.meters.shed.inc();
                shard.remove_from(ticket.insertion, place);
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
    pub fn batch(&mut self, store: &Store, device: DeviceNumber, bytes: u64) -> Batch {
        let mut batch = Batch { device, placements: Vec::new(), tickets: Vec::new() };
        let mut left = bytes.min(LARGEST_BATCH);
        while let Some(&ticket) = self.tickets.front().filter(|_| left > 0) {
            let record = store.shard(ticket).waiting.lock().record(ticket.insertion);
            if let Some(record) = record {
                let Some(runs) = store.space.allocate(device, record.pages()) else {
                    self.pass_over(device);
                    break;
                };
                left = left.saturating_sub(record.footprint() as u64);
                batch.placements.push(Placement { record, runs });
                batch.tickets.push(ticket);
            }
            self.advance();
        }
        batch
    }

    /// Publishes a batch's records, or drops them if their write has failed.
    pub fn settle(&mut self, store: &Store, batch: Batch, written: bool) {
        if !written {
            store.notice_faults();
        }
        for (ticket, Placement { record, runs }) in batch.tickets.into_iter().zip(batch.placements)
        {
            let place = |&run| Place::on_disk(batch.device, run, space::seal(&record));
            let places: Places = runs.iter().map(place).collect();
            let Some(mut shard) = store.shard(ticket).lock(store) else { continue };
            let stored = written && store.space.working().has(batch.device);
            if !(stored && shard.publish(ticket.insertion, &places)) {
                store.space.free(&places);
                if let Some(waiting) = store.place(ticket).filter(|place| place.is_waiting()) {
                    store.meters.shed.inc();
                    shard.remove_from(ticket.insertion, waiting);
                }
            }
            self.extend(shard.take_due());
        }
    }

    fn advance(&mut self) {
        self.tickets.pop_front();
        (self.tried, self.evictions) = (DeviceSet::default(), 0);
    }
}
