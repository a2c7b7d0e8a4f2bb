//! Records that are in the index but only in RAM.
//!
//! A record is either deferred or due. It is deferred while it is young in a full cache, where most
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
    /// Its turn among the deferred; none once it is due.
    turn: Option<u64>,
}

/// One shard's waiting records.
pub struct WaitingRecords {
    records: HashMap<u32, WaitingRecord>,
    turns: BTreeMap<u64, u32>,
    next_turn: u64,
    /// Every waiting record of the store.
    held: Arc<MemoryBudget>,
    /// The deferred records of this shard's partition.
    deferred: Arc<MemoryBudget>,
}

impl WaitingRecords {
    pub fn new(held: Arc<MemoryBudget>, deferred: Arc<MemoryBudget>) -> Self {
        Self { records: HashMap::default(), turns: BTreeMap::new(), next_turn: 0, held, deferred }
    }

    /// Returns the record that the slot had before.
    pub fn insert(
        &mut self,
        insertion: Insertion,
        record: Record,
        is_deferred: bool,
    ) -> Option<Record> {
        let former = self.remove(insertion.slot);
        self.held.charge(&record);
        let turn = is_deferred.then(|| {
            self.deferred.charge(&record);
            self.next_turn += 1;
            self.turns.insert(self.next_turn, insertion.slot);
            self.next_turn
        });
        self.records.insert(insertion.slot, WaitingRecord { insertion, record, turn });
        former
    }

    pub fn is_deferred(&self, slot: u32) -> bool {
        self.records.get(&slot).is_some_and(|waiting| waiting.turn.is_some())
    }

    pub fn record(&self, insertion: Insertion) -> Option<Record> {
        let waiting = self.records.get(&insertion.slot)?;
        (waiting.insertion == insertion).then(|| waiting.record.clone())
    }

    /// Makes a deferred record due.
    pub fn make_due(&mut self, slot: u32) -> Option<Insertion> {
        let waiting = self.records.get_mut(&slot)?;
        self.turns.remove(&waiting.turn.take()?);
        self.deferred.refund(&waiting.record);
        Some(waiting.insertion)
    }

    /// Makes the record that has been deferred longest due, if too many are.
    pub fn overflow(&mut self) -> Option<Insertion> {
        let oldest = self.turns.first_key_value().map(|(_, &slot)| slot);
        self.make_due(oldest.filter(|_| self.deferred.used() > self.deferred.limit)?)
    }

    pub fn remove(&mut self, slot: u32) -> Option<Record> {
        self.make_due(slot);
        self.records
            .remove(&slot)
            .map(|waiting| waiting.record)
            .inspect(|record| self.held.refund(record))
    }

    pub fn insertions(&self) -> impl Iterator<Item = Insertion> {
        self.records.values().map(|waiting| waiting.insertion)
    }
}
