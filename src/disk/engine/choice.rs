//! Which engine runs: decided by trying, since a ring can be denied at any step.

use std::io;
use std::sync::{Arc, Once};

use super::ring::{PolledRing, Ring};
use super::threads::{Crew, Mailbox};
use super::transfer::{Placement, Transfer};
use crate::buffer::Buffer;
use crate::config::Io;
use crate::disk::checksum::Seed;
use crate::disk::deadline::Call;
use crate::disk::{Device, DiskError, Record, RecordKey, Run, Runs};

/// What the workers' engines are made from.
pub struct Drivers {
    uses_rings: bool,
    /// By device. A crew has no threads until it is used.
    pub(super) crews: Vec<Crew>,
    fallback_logged: Once,
}

pub(super) enum Backend {
    Ring(Box<PolledRing>),
    Threads(Arc<Mailbox>),
}

impl Drivers {
    /// Refuses a demand for io_uring that plainly cannot be met, before any device is touched.
    pub fn check(wanted: Io) -> Result<(), DiskError> {
        match wanted {
            Io::Uring => Ring::new(&[]).map(drop).map_err(DiskError::NoRing),
            Io::Auto | Io::Threads => Ok(()),
        }
    }

    pub fn choose(wanted: Io, devices: &[Arc<Device>]) -> Result<Self, DiskError> {
        let crews = devices.iter().map(|device| Crew::new(device)).collect();
        let mut drivers = Self { uses_rings: false, crews, fallback_logged: Once::new() };
        if wanted != Io::Threads {
            match probe(devices) {
                Ok(()) => drivers.uses_rings = true,
                Err(cause) if wanted == Io::Uring => return Err(DiskError::NoRing(cause)),
                Err(cause) => drivers.log_fallback(&cause),
            }
        }
        devices.iter().for_each(|device| device.health.show_engine(drivers.uses_rings));
        Ok(drivers)
    }

    /// A worker can still be denied its ring, when the others have used up the locked memory.
    pub(super) fn backend(&self, devices: &[Arc<Device>]) -> Backend {
        if self.uses_rings {
            match PolledRing::new(devices) {
                Ok(ring) => return Backend::Ring(Box::new(ring)),
                Err(cause) => self.log_fallback(&cause),
            }
            devices.iter().for_each(|device| device.health.show_engine(false));
        }
        Backend::Threads(Arc::default())
    }

    fn log_fallback(&self, cause: &io::Error) {
        self.fallback_logged.call_once(|| {
            tracing::warn!(%cause, "io_uring is not available; using the thread pool");
        });
    }
}

/// Writes a device's probe page through a ring and reads it back.
fn probe(devices: &[Arc<Device>]) -> io::Result<()> {
    let Some(device) = devices.iter().find(|device| device.is_up()) else { return Ok(()) };
    let (devices, number, start) = (devices.to_vec(), device.number(), device.layout.probe_page());
    let call = Call::start(move || {
        let mut ring = Ring::new(&devices)?;
        let runs = Runs::from_slice(&[Run { start, pages: 1 }]);
        let key = RecordKey { object: fastrand::u128(..), block: 0, version: 0 };
        let record = Record::build(Buffer::zeroed, Seed::new(&[]), key, &[], &[]);
        let sample = Placement { record, runs: runs.clone() };
        ring.perform(number, Transfer::merge(std::slice::from_ref(&sample)))?;
        match ring.perform(number, Transfer::Read { buffer: Buffer::zeroed(1), runs })? {
            Transfer::Read { buffer, .. } if *buffer == *sample.record.image() => Ok(()),
            _ => Err(io::Error::other("a page came back changed")),
        }
    });
    call.finish(device.patience.device).flatten()
}
