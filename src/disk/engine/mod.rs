//! A worker's way to the devices, over io_uring or the thread pool.
//!
//! Each worker has one driver task. Starting a transfer wakes it, which puts it behind every task
//! that is ready to run, so it submits in one batch all that those tasks ask for. It also collects
//! completions and keeps the one timer that finds transfers that have hung.

mod driver;
mod factory;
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

use self::driver::{IoDriver, TransferOutcome};
use super::address::{DeviceNumber, PageRun};
use super::allocator::Allocator;
use super::format::{Record, RecordKey};

pub use self::factory::EngineFactory;
pub use self::transfer::{Placement, Transfer};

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
pub struct Engine(Rc<EngineState>);

struct EngineState {
    factory: Arc<EngineFactory>,
    driver: Rc<RefCell<IoDriver>>,
}

impl Drop for EngineState {
    fn drop(&mut self) {
        self.driver.borrow_mut().close();
    }
}

impl Engine {
    pub(super) fn new(factory: Arc<EngineFactory>) -> Self {
        let driver = Rc::new(RefCell::new(IoDriver::new(factory.clone())));
        let driven = driver.clone();
        tokio::task::spawn_local(poll_fn(move |cx| driven.borrow_mut().poll(cx)));
        Self(Rc::new(EngineState { factory, driver }))
    }

    /// Reads the record in `runs`, and verifies it against `key` and its checksum. It may be dropped
    /// at any point.
    pub async fn read(
        &self,
        device: DeviceNumber,
        runs: &[PageRun],
        key: &RecordKey,
    ) -> Result<Record, ReadFault> {
        let factory = &self.0.factory;
        let device = factory.devices.get(device.index()).ok_or(ReadFault::Mismatch)?;
        if !device.is_responsive() {
            return Err(ReadFault::Unavailable);
        }
        let pages = transfer::pages_within(device, runs)
            .filter(|pages| (1..=Record::MAX_PAGES).contains(pages))
            .filter(|_| runs.len() <= Allocator::MAX_RUNS)
            .ok_or(ReadFault::Mismatch)?;
        let transfer = Transfer::Read { buffer: factory.pool.take(pages), runs: runs.into() };
        match self.start(device.number(), transfer).await {
            TransferOutcome::Read(buffer) => {
                Record::verify(buffer, factory.seed, key).ok_or(ReadFault::Mismatch)
            }
            TransferOutcome::Failed(_) => Err(ReadFault::Failed),
            TransferOutcome::Written | TransferOutcome::Overdue => Err(ReadFault::Unavailable),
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
            let found =
                self.0.factory.devices.get(device.index()).ok_or(io::ErrorKind::NotFound)?;
            found.check_writable()?;
            let transfer = Transfer::write(found, placements)?;
            io::Result::Ok((!placements.is_empty()).then(|| self.start(device, transfer)))
        })();
        async {
            let Some(pending) = started? else { return Ok(()) };
            match pending.await {
                TransferOutcome::Written | TransferOutcome::Read(_) => Ok(()),
                TransferOutcome::Failed(cause) => Err(cause),
                TransferOutcome::Overdue => Err(io::ErrorKind::TimedOut.into()),
            }
        }
    }

    fn start(&self, device: DeviceNumber, transfer: Transfer) -> PendingTransfer {
        let slot = self.0.driver.borrow_mut().start(device, transfer);
        PendingTransfer { driver: self.0.driver.clone(), slot }
    }
}

/// The claim on a transfer's outcome.
struct PendingTransfer {
    driver: Rc<RefCell<IoDriver>>,
    slot: usize,
}

impl Future for PendingTransfer {
    type Output = TransferOutcome;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransferOutcome> {
        self.driver.borrow_mut().poll_outcome(self.slot, cx)
    }
}

impl Drop for PendingTransfer {
    fn drop(&mut self) {
        self.driver.borrow_mut().forget(self.slot);
    }
}
