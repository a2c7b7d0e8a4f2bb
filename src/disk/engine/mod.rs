//! A worker's way to the devices, over io_uring or the thread pool.
//!
//! Each worker has one driver task. Starting a transfer wakes it, which puts it behind every task
//! that is ready to run, so it submits in one batch all that those tasks ask for. It also collects
//! completions and keeps the one timer that finds transfers that have hung.

mod choice;
mod driver;
mod ring;
#[cfg(test)]
mod tests;
mod threads;
mod transfer;

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

pub use self::choice::Drivers;
use self::driver::{Driver, Outcome};
pub use self::transfer::{Placement, Transfer};
use super::{Allocator, Array, DeviceNumber, Record, RecordKey, Run};

/// Why a read gave no record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFault {
    /// The device is retired or did not answer in time. The record may well be intact.
    Unavailable,
    /// The device reported an error for these pages.
    Failed,
    /// The pages do not hold that record: they are damaged, or were reused.
    Mismatch,
}

#[derive(Clone)]
pub struct Engine(Rc<Handle>);

struct Handle {
    array: Arc<Array>,
    driver: Rc<RefCell<Driver>>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.driver.borrow_mut().close();
    }
}

impl Engine {
    pub(super) fn new(array: Arc<Array>) -> Self {
        let driver = Rc::new(RefCell::new(Driver::new(array.clone())));
        let driven = driver.clone();
        tokio::task::spawn_local(poll_fn(move |cx| driven.borrow_mut().poll(cx)));
        Self(Rc::new(Handle { array, driver }))
    }

    /// Reads the record in `runs`, and verifies it against `key` and its checksum. It may be dropped
    /// at any point.
    pub async fn read(
        &self,
        device: DeviceNumber,
        runs: &[Run],
        key: &RecordKey,
    ) -> Result<Record, ReadFault> {
        let array = &self.0.array;
        let device = array.device(device).ok_or(ReadFault::Mismatch)?;
        if !device.is_responsive() {
            return Err(ReadFault::Unavailable);
        }
        let pages = transfer::pages_within(device, runs)
            .filter(|pages| (1..=Record::MAX_PAGES).contains(pages))
            .filter(|_| runs.len() <= Allocator::MAX_RUNS)
            .ok_or(ReadFault::Mismatch)?;
        let transfer = Transfer::Read { buffer: array.pool.take(pages), runs: runs.into() };
        match self.start(device.number(), transfer).await {
            Outcome::Read(buffer) => {
                Record::verify(buffer, array.seed, key).ok_or(ReadFault::Mismatch)
            }
            Outcome::Failed(_) => Err(ReadFault::Failed),
            Outcome::Written | Outcome::Overdue => Err(ReadFault::Unavailable),
        }
    }

    /// Starts writing records, with one operation for each stretch of adjacent pages. They are
    /// written whether or not the future is awaited. When it ends, with an error or not, their pages
    /// may be reused, unless the device has been retired.
    pub fn write(
        &self,
        device: DeviceNumber,
        placements: &[Placement],
    ) -> impl Future<Output = io::Result<()>> + use<> {
        let started = (|| {
            let found = self.0.array.device(device).ok_or(io::ErrorKind::NotFound)?;
            found.check_writable()?;
            let transfer = Transfer::write(found, placements)?;
            io::Result::Ok((!placements.is_empty()).then(|| self.start(device, transfer)))
        })();
        async {
            let Some(pending) = started? else { return Ok(()) };
            match pending.await {
                Outcome::Written | Outcome::Read(_) => Ok(()),
                Outcome::Failed(cause) => Err(cause),
                Outcome::Overdue => Err(io::ErrorKind::TimedOut.into()),
            }
        }
    }

    fn start(&self, device: DeviceNumber, transfer: Transfer) -> Pending {
        let slot = self.0.driver.borrow_mut().start(device, transfer);
        Pending { driver: self.0.driver.clone(), slot }
    }
}

/// The claim on a transfer's outcome.
struct Pending {
    driver: Rc<RefCell<Driver>>,
    slot: usize,
}

impl Future for Pending {
    type Output = Outcome;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        self.driver.borrow_mut().poll_outcome(self.slot, cx)
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.driver.borrow_mut().forget(self.slot);
    }
}
