//! Records that are in the index but only in RAM.
//!
//! A record is either resting or due. It rests while it is young in a full cache, where most
//! newcomers are refused before they ever cost a write. It is due once a worker is to write it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use foldhash::HashMap;

use crate::disk::Record;
use crate::index::Insertion;

/// A count of bytes that several shards add to, and its limit.
pub struct MemoryBudget {
    used: CachePadded<AtomicU64>,
    pub limit: u64,
}

impl MemoryBudget {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { used: CachePadded::default(), limit })
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn left(&self) -> u64 {
        self.limit.saturating_sub(self.used())
    }

    fn charge(&self, record: &Record) {
        self.used.fetch_add(record.footprint() as u64, Relaxed);
    }

    fn refund(&self, record: &Record) {
        self.used.fetch_sub(record.footprint() as u64, Relaxed);
    }
}

struct WaitingRecord {
    insertion: Insertion,
    record: Record,
    /// Its turn among the resting; none once it is due.
    turn: Option<u64>,
}

/// One shard's waiting records.
pub struct WaitingRecords {
    waiters: HashMap<u32, WaitingRecord>,
    turns: BTreeMap<u64, u32>,
    next_turn: u64,
    /// Every waiting record of the store.
    held: Arc<MemoryBudget>,
    /// The resting records of this shard's partition.
    deferred: Arc<MemoryBudget>,
}

impl WaitingRecords {
    pub fn new(held: Arc<MemoryBudget>, deferred: Arc<MemoryBudget>) -> Self {
        Self { waiters: HashMap::default(), turns: BTreeMap::new(), next_turn: 0, held, deferred }
    }

    pub fn enter(&mut self, insertion: Insertion, record: Record, is_deferred: bool) {
        self.leave(insertion.slot);
        self.held.charge(&record);
        let turn = is_deferred.then(|| {
            self.deferred.charge(&record);
            self.next_turn += 1;
            self.turns.insert(self.next_turn, insertion.slot);
            self.next_turn
        });
        self.waiters.insert(insertion.slot, WaitingRecord { insertion, record, turn });
    }

    pub fn record(&self, insertion: Insertion) -> Option<Record> {
        let waiter = self.waiters.get(&insertion.slot)?;
        (waiter.insertion == insertion).then(|| waiter.record.clone())
    }

    /// Makes a resting record due.
    pub fn wake(&mut self, slot: u32) -> Option<Insertion> {
        let waiter = self.waiters.get_mut(&slot)?;
        self.turns.remove(&waiter.turn.take()?);
        self.deferred.refund(&waiter.record);
        Some(waiter.insertion)
    }

    /// Makes the record that has rested longest due, if too many rest.
    pub fn overflow(&mut self) -> Option<Insertion> {
        let oldest = self.turns.first_key_value().map(|(_, &slot)| slot);
        self.wake(oldest.filter(|_| self.deferred.used() > self.deferred.limit)?)
    }

    pub fn leave(&mut self, slot: u32) {
        self.wake(slot);
        if let Some(waiter) = self.waiters.remove(&slot) {
            self.held.refund(&waiter.record);
        }
    }

    pub fn insertions(&self) -> impl Iterator<Item = Insertion> {
        self.waiters.values().map(|waiter| waiter.insertion)
    }
}
