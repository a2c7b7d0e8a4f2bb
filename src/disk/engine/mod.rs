//! A worker's access to the devices, over io_uring or the thread pool.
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
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::Semaphore;

use self::driver::{IoDriver, TransferOutcome};
use super::address::{DeviceNumber, PageRun};
use super::format::{PartChecksums, Record, RecordHead, RecordKey, RecordPart};
use crate::buffer::Buffer;

pub use self::factory::EngineFactory;
pub use self::transfer::{Placement, Transfer};

/// The buffers of one worker's reads take about 8 MiB at most; further reads wait their turn. With
/// many devices each still gets a quarter of that, which keeps it busy.
const READ_PAGES: usize = 2048;

const FIRST_PAGE: Range<usize> = 0..1;
const ALL_PAGES: Range<usize> = 0..Record::MAX_PAGES;

/// Why a read gave no record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadFault {
    /// The device has failed or did not answer in time. The record may well be intact.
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
    /// By device, so that one that hangs holds up no other. A permit is a page of buffer.
    reading: Vec<Semaphore>,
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
        let pages = (READ_PAGES / factory.devices.len().max(1)).max(READ_PAGES / 4);
        let reading = factory.devices.iter().map(|_| Semaphore::new(pages)).collect();
        Self(Rc::new(EngineState { factory, driver, reading }))
    }

    /// Reads the record in `runs`, and verifies it against `key` and its checksum. It may be dropped
    /// at any point.
    pub async fn read(
        &self,
        device: DeviceNumber,
        runs: &[PageRun],
        key: &RecordKey,
    ) -> Result<Record, ReadFault> {
        let buffer = self.read_pages(device, runs, &[ALL_PAGES]).await?;
        Record::verify(buffer, self.0.factory.seed, key).ok_or(ReadFault::Mismatch)
    }

    /// Reads and verifies no more of the record in `runs` than its head needs.
    pub async fn read_head(
        &self,
        device: DeviceNumber,
        runs: &[PageRun],
    ) -> Result<RecordHead, ReadFault> {
        let mut leading = self.read_pages(device, runs, &[FIRST_PAGE]).await?;
        let needed = 0..RecordHead::pages_needed(&leading).ok_or(ReadFault::Mismatch)?;
        if needed.len() > 1 {
            leading = self.read_pages(device, runs, &[needed]).await?;
        }
        RecordHead::verify(&leading, self.0.factory.seed).ok_or(ReadFault::Mismatch)
    }

    /// Reads and verifies only the parts of a block that hold the `wanted` bytes of its body. A record
    /// of format version 1 is a mismatch here, and must be read whole.
    pub async fn read_part(
        &self,
        device: DeviceNumber,
        runs: &[PageRun],
        key: &RecordKey,
        wanted: &Range<usize>,
        known: Option<&PartChecksums>,
    ) -> Result<RecordPart, ReadFault> {
        let buffer =
            self.read_pages(device, runs, &RecordPart::pages_needed(wanted, known)).await?;
        RecordPart::verify(buffer, self.0.factory.seed, key, wanted, known)
            .ok_or(ReadFault::Mismatch)
    }

    /// Reads these spans of the pages of the record in `runs` into one buffer.
    async fn read_pages(
        &self,
        device: DeviceNumber,
        runs: &[PageRun],
        spans: &[Range<usize>],
    ) -> Result<Buffer, ReadFault> {
        let factory = &self.0.factory;
        let device = factory.devices.get(device.index()).ok_or(ReadFault::Mismatch)?;

        if !transfer::pages_within(device, runs)
            .is_some_and(|pages| (1..=Record::MAX_PAGES).contains(&pages))
        {
            return Err(ReadFault::Mismatch);
        }
        let runs = transfer::select_pages(runs, spans);
        if runs.is_empty() {
            return Err(ReadFault::Mismatch);
        }
        let (pages, reading) = (
            runs.iter().map(|run| u32::from(run.pages)).sum(),
            &self.0.reading[device.number().index()],
        );
        let permit = match reading.try_acquire_many(pages) {
            Ok(permit) => Ok(permit),
            Err(_) => Box::pin(reading.acquire_many(pages)).await,
        };
        if permit.is_err() || !device.is_responsive() {
            return Err(ReadFault::Unavailable);
        }
        let buffer = factory.pool.take(pages as usize);
        match self.start(device.number(), Transfer::Read { buffer, runs }).await {
            TransferOutcome::Read(buffer) => Ok(buffer),
            TransferOutcome::Failed(_) => Err(ReadFault::Failed),
            TransferOutcome::Written | TransferOutcome::Overdue => Err(ReadFault::Unavailable),
        }
    }

    /// Starts writing records, with one operation for each stretch of adjacent pages. They are
    /// written whether or not the future is awaited. When it ends, with an error or not, their pages
    /// may be reused, unless the device has failed.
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

/// A transfer's outcome, to be awaited.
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
