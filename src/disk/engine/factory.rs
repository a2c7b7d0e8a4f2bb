//! Chooses the I/O engine by trying it, since io_uring can be denied at any step.

use std::io;
use std::sync::{Arc, Once};

use super::ring::{PolledRing, UringQueue};
use super::threads::{CompletionQueue, IoThreads};
use super::transfer::{Placement, Transfer};
use crate::buffer::{Buffer, Pool};
use crate::config::{Io, Storage};
use crate::disk::address::{PageRun, PageRuns};
use crate::disk::device::CacheDevice;
use crate::disk::error::DiskError;
use crate::disk::format::{ChecksumSeed, Record, RecordKey};
use crate::disk::timeout::BlockingCall;

/// What the workers' engines are made from.
pub struct EngineFactory {
    pub(super) devices: Vec<Arc<CacheDevice>>,
    pub pool: Pool,
    /// Of the records' checksums.
    pub seed: ChecksumSeed,
    uses_rings: bool,
    /// By device. Threads are started when they are first needed.
    pub(super) threads: Vec<IoThreads>,
    fallback_logged: Once,
}

pub(super) enum IoBackend {
    Ring(Box<PolledRing>),
    Threads(Arc<CompletionQueue>),
}

impl EngineFactory {
    /// Refuses a demand for io_uring that plainly cannot be met, before any device is touched.
    pub fn check(wanted: Io) -> Result<(), DiskError> {
        match wanted {
            Io::Uring => UringQueue::new(&[]).map(drop).map_err(DiskError::NoRing),
            Io::Auto | Io::Threads => Ok(()),
        }
    }

    pub fn new(
        storage: &Storage,
        devices: &[Arc<CacheDevice>],
        seed: ChecksumSeed,
    ) -> Result<Self, DiskError> {
        let threads = devices.iter().map(|device| IoThreads::new(device)).collect();
        let wanted = storage.io;
        let mut engines = Self {
            devices: devices.to_vec(),
            pool: Pool::new(storage.memory),
            seed,
            uses_rings: false,
            threads,
            fallback_logged: Once::new(),
        };
        if wanted != Io::Threads {
            match probe(devices) {
                Ok(()) => engines.uses_rings = true,
                Err(cause) if wanted == Io::Uring => return Err(DiskError::NoRing(cause)),
                Err(cause) => engines.log_fallback(&cause),
            }
        }
        devices.iter().for_each(|device| device.health.show_engine(engines.uses_rings));
        Ok(engines)
    }

    /// A worker can still be denied its ring, when the others have used up the locked memory.
    pub(super) fn backend(&self) -> IoBackend {
        let devices = &self.devices;
        if self.uses_rings {
            match PolledRing::new(devices) {
                Ok(ring) => return IoBackend::Ring(Box::new(ring)),
                Err(cause) => self.log_fallback(&cause),
            }
            devices.iter().for_each(|device| device.health.show_engine(false));
        }
        IoBackend::Threads(Arc::default())
    }

    fn log_fallback(&self, cause: &io::Error) {
        self.fallback_logged.call_once(|| {
            tracing::warn!(%cause, "io_uring is not available; using the thread pool");
        });
    }
}

/// Writes a device's probe page through a ring and reads it back.
fn probe(devices: &[Arc<CacheDevice>]) -> io::Result<()> {
    let Some(device) = devices.iter().find(|device| device.is_up()) else { return Ok(()) };
    let (devices, number, start) =
        (devices.to_vec(), device.number(), device.superblock.layout.probe_page());
    let call = BlockingCall::start(move || {
        let mut ring = UringQueue::new(&devices)?;
        let runs = PageRuns::from_slice(&[PageRun { start, pages: 1 }]);
        let key = RecordKey { object: fastrand::u128(..), block: 0, version: 0 };
        let record = Record::build(Buffer::zeroed, ChecksumSeed::new(&[]), key, &[], &[]);
        let sample = Placement { record, runs: runs.clone() };
        ring.perform(number, Transfer::merge(std::slice::from_ref(&sample)))?;
        match ring.perform(number, Transfer::Read { buffer: Buffer::zeroed(1), runs })? {
            Transfer::Read { buffer, .. } if *buffer == *sample.record.image() => Ok(()),
            _ => Err(io::Error::other("a page came back changed")),
        }
    });
    call.finish(device.timeouts.device).flatten()
}
