//! One device in use: its medium, its health and the pace of its writes.

use std::io;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::checksum::Seed;
use super::deadline::{Call, Patience};
use super::engine::{Placement, Transfer};
use super::governor::{Allowance, Governor, Sample};
use super::health::{Direction, Health};
use super::medium::Medium;
use super::superblock::Superblock;
use super::{CheckpointWriter, DeviceNumber, Layout, Mark, Page};
use crate::config::Storage;

/// How often a writer that is held up looks whether the device has recovered or been retired.
const RECHECK: Duration = Duration::from_millis(100);

/// What the other devices have in flight is at most this fraction of the memory, which is half of
/// the store's write queues. So devices that hang leave room for the records of one that does not.
const IN_FLIGHT_SHARE: u64 = 16;

pub struct Device {
    number: DeviceNumber,
    pub(super) layout: Layout,
    pub(super) seed: Seed,
    pub(super) medium: Arc<dyn Medium>,
    pub(super) health: Health,
    pub(super) patience: Patience,
    data: Range<Page>,
    released: AtomicBool,
    /// Boxed, to keep what writers change off the cache lines that every read loads.
    pace: Box<Pace>,
}

#[repr(align(128))]
struct Pace {
    governor: Mutex<Governor>,
    in_flight: AtomicU64,
    most_in_flight: u64,
    /// When a write last ended, or began with no other in flight.
    last_progress: Mutex<Instant>,
    write_ended: Notify,
}

impl Device {
    pub(super) fn new(
        number: DeviceNumber,
        superblock: &Superblock,
        medium: Arc<dyn Medium>,
        health: Health,
        storage: &Storage,
        patience: Patience,
    ) -> Self {
        let (now, others) = (Instant::now(), storage.devices.len().saturating_sub(1) as u64);
        let pace = Pace {
            governor: Mutex::new(Governor::new(storage.write_budget, now)),
            in_flight: 0.into(),
            most_in_flight: (storage.memory / IN_FLIGHT_SHARE)
                .checked_div(others)
                .unwrap_or(u64::MAX),
            last_progress: Mutex::new(now),
            write_ended: Notify::new(),
        };
        Self {
            number,
            layout: superblock.layout,
            seed: superblock.seed(),
            medium,
            health,
            patience,
            data: superblock.layout.data(),
            released: AtomicBool::new(false),
            pace: Box::new(pace),
        }
    }

    pub fn number(&self) -> DeviceNumber {
        self.number
    }

    /// The pages for records.
    pub fn data(&self) -> Range<Page> {
        self.data.clone()
    }

    /// False once it has been retired, which lasts until the next start.
    pub fn is_up(&self) -> bool {
        self.health.is_up()
    }

    /// False also while a read is overdue, which may pass.
    pub(super) fn is_responsive(&self) -> bool {
        self.health.is_responsive()
    }

    /// Whether a read is overdue, or its writes have stood still for as long. New records are better
    /// off elsewhere.
    pub fn is_stalled(&self) -> bool {
        let stands_still = || self.pace.last_progress.lock().elapsed() > self.patience.read;
        !self.is_responsive() || self.is_being_written() && stands_still()
    }

    /// Counts a record that failed verification although the index still pointed at it.
    pub fn count_damage(&self) {
        self.health.checksum_failures.inc();
    }

    /// Waits until writes may start, and says how many bytes of them; the last record may go beyond
    /// that. `None` means never: the device is retired or released.
    pub async fn write_room(&self) -> Option<u64> {
        loop {
            let write_ended = pin!(self.pace.write_ended.notified());
            self.check_writable().ok()?;
            let in_flight = self.pace.in_flight.load(Relaxed);
            let allowance = self.pace.governor.lock().allowance(in_flight, Instant::now());
            let share = self.pace.most_in_flight.saturating_sub(in_flight);
            let wait = match allowance {
                Allowance::Bytes(bytes) if share > 0 && self.is_responsive() => {
                    return Some(bytes.min(share));
                }
                Allowance::After(wait) => wait.min(RECHECK),
                _ => RECHECK,
            };
            _ = tokio::time::timeout(wait, write_ended).await;
        }
    }

    /// Writes records without an engine and without pacing, for a thread that is not a worker.
    pub fn write_blocking(&self, placements: &[Placement]) -> io::Result<()> {
        self.check_writable()?;
        let mut transfer = Transfer::write(self, placements)?;
        let bytes = transfer.bytes();
        let result = self.call(move |medium| transfer.perform(medium))?;
        self.account(Direction::Write, bytes, &result);
        result
    }

    /// Begins a checkpoint, which covers the purges up to `mark`. One at a time on each device.
    pub fn checkpoint(&self, mark: Mark) -> io::Result<CheckpointWriter<'_>> {
        CheckpointWriter::new(self, mark)
    }

    pub(super) fn check_writable(&self) -> io::Result<()> {
        match (self.is_up(), self.released.load(Relaxed)) {
            (true, false) => Ok(()),
            (false, _) => Err(io::Error::other("the device is retired")),
            (_, true) => Err(io::Error::other("the device was handed to another process")),
        }
    }

    pub(super) fn release(&self) {
        self.released.store(true, Relaxed);
        self.medium.unlock();
    }

    /// Makes a blocking call on the medium, and retires the device if the call hangs.
    pub(super) fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&(dyn Medium + 'static)) -> T + Send + 'static,
    ) -> io::Result<T> {
        let medium = self.medium.clone();
        let result = Call::start(move || call(&*medium)).finish(self.patience.device);
        result.inspect_err(|cause| self.health.retire(cause))
    }

    pub(super) fn account(&self, direction: Direction, bytes: u64, result: &io::Result<()>) {
        if let Err(cause) = result {
            return self.health.failed(direction, cause);
        }
        self.health.succeeded(direction);
        match direction {
            Direction::Read => self.health.read_bytes.add(bytes),
            Direction::Write => self.health.written_bytes.add(bytes),
        }
    }

    pub(super) fn is_being_written(&self) -> bool {
        self.pace.in_flight.load(Relaxed) > 0
    }

    pub(super) fn write_began(&self, bytes: u64, now: Instant) {
        if !self.is_being_written() {
            *self.pace.last_progress.lock() = now;
        }
        self.pace.in_flight.fetch_add(bytes, Relaxed);
        self.pace.governor.lock().charge(bytes, now);
    }

    pub(super) fn write_ended(&self, bytes: u64) {
        *self.pace.last_progress.lock() = Instant::now();
        self.pace.in_flight.fetch_sub(bytes, Relaxed);
        self.pace.write_ended.notify_waiters();
    }

    pub(super) fn observe(&self, sample: Sample, now: Instant) {
        self.pace.governor.lock().observe(sample, now);
    }
}
