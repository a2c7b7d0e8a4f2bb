//! The devices of a running cache, and what they share.

use std::sync::Arc;

use bytes::Bytes;

use super::address::DeviceNumber;
use super::device::CacheDevice;
use super::engine::{Engine, EngineFactory};
use super::format::{Record, RecordKey};
use super::journal::Journal;

pub struct DeviceArray {
    pub(super) devices: Vec<Arc<CacheDevice>>,
    /// Whether every configured device is among them.
    pub(super) has_all: bool,
    pub(super) journal: Journal,
    pub(super) engines: Arc<EngineFactory>,
}

impl DeviceArray {
    /// In the order of their numbers. There may be none.
    pub fn devices(&self) -> &[Arc<CacheDevice>] {
        &self.devices
    }

    pub fn device(&self, number: DeviceNumber) -> Option<&Arc<CacheDevice>> {
        self.devices.get(number.index())
    }

    /// Whether every configured device is in use.
    pub fn is_complete(&self) -> bool {
        self.has_all && self.devices.iter().all(|device| device.is_up())
    }

    /// Has the failed devices probed, and those that work again rejoin. Call it about once a second.
    pub fn probe_failed_devices(&self) {
        for device in self.devices.iter().filter(|device| device.poll_probe()) {
            self.journal.rejoin(device.clone());
        }
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Makes a record, at the cost of one copy and the checksum.
    pub fn record(&self, key: RecordKey, body: &[Bytes], head: &[u8]) -> Record {
        Record::build(|pages| self.engines.pool.take(pages), self.engines.seed, key, body, head)
    }

    /// This worker's engine. Call it inside a `LocalSet`, on a runtime with I/O and time enabled.
    pub fn engine(&self) -> Engine {
        Engine::new(self.engines.clone())
    }

    /// Blocks until the journal is written, then refuses all writing and unlocks the devices. Reads
    /// go on working. The caller has waited for its own writes and checkpoints.
    pub fn release(&self) {
        self.journal.close();
        self.devices.iter().for_each(|device| device.release());
    }
}

impl Drop for DeviceArray {
    /// An idle I/O thread may hold a medium a little longer, and must not hold its lock.
    fn drop(&mut self) {
        self.release();
    }
}
