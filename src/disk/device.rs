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

use super::address::{DeviceNumber, Page};
use super::format::{Checkpoint, DeviceJournal, JournalBatch, JournalContents, Superblock};
use super::health::{DeviceHealth, IoDirection};
use super::medium::Medium;
use super::throttle::{LatencySample, WriteAllowance, WriteThrottle};
use super::timeout::{BlockingCall, IoTimeouts};
use crate::buffer::Buffer;
use crate::config::Storage;

/// How often a writer that is held up looks whether the device has recovered or failed.
const RECHECK: Duration = Duration::from_millis(100);

/// What the other devices have in flight is at most this fraction of the memory, which is half of
/// the store's write queues. So devices that hang leave room for the records of one that does not.
const IN_FLIGHT_SHARE: u64 = 16;

/// The pause between two probes of a failed device doubles within this range. It starts afresh
/// only after a long time without one, so a device that fails again and again costs little.
const PROBE_PAUSES: Range<Duration> = Duration::from_secs(1)..Duration::from_secs(30);
const PROBES_FORGOTTEN: Duration = Duration::from_secs(600);

pub struct CacheDevice {
    number: DeviceNumber,
    /// As this run writes it.
    pub(super) superblock: Superblock,
    pub(super) medium: Arc<dyn Medium>,
    pub(super) health: DeviceHealth,
    pub(super) timeouts: IoTimeouts,
    data: Range<Page>,
    released: AtomicBool,
    /// Each blocking call holds a clone, until it really ends.
    calls: Arc<()>,
    probe: Mutex<Option<DeviceProbe>>,
    /// Boxed, to keep what writers change off the cache lines that every read loads.
    pacing: Box<WritePacing>,
}

/// The last probe of a failed device.
struct DeviceProbe {
    call: BlockingCall<io::Result<()>>,
    began: Instant,
    pause: Duration,
}

#[repr(align(128))]
struct WritePacing {
    throttle: Mutex<WriteThrottle>,
    in_flight: AtomicU64,
    most_in_flight: u64,
    /// When a write last ended, or began with no other in flight.
    last_progress: Mutex<Instant>,
    write_ended: Notify,
}

impl CacheDevice {
    pub(super) fn new(
        number: DeviceNumber,
        superblock: &Superblock,
        medium: Arc<dyn Medium>,
        health: DeviceHealth,
        storage: &Storage,
        timeouts: IoTimeouts,
    ) -> Self {
        let (now, others) = (Instant::now(), storage.devices.len().saturating_sub(1) as u64);
        let pacing = WritePacing {
            throttle: Mutex::new(WriteThrottle::new(storage.write_budget, now)),
            in_flight: 0.into(),
            most_in_flight: (storage.memory / IN_FLIGHT_SHARE)
                .checked_div(others)
                .unwrap_or(u64::MAX),
            last_progress: Mutex::new(now),
            write_ended: Notify::new(),
        };
        Self {
            number,
            superblock: *superblock,
            calls: Arc::default(),
            probe: Mutex::default(),
            medium,
            health,
            timeouts,
            data: superblock.layout.data(),
            released: AtomicBool::new(false),
            pacing: Box::new(pacing),
        }
    }

    pub fn number(&self) -> DeviceNumber {
        self.number
    }

    /// The pages for records.
    pub fn data(&self) -> Range<Page> {
        self.data.clone()
    }

    /// False from when it fails until it has rejoined.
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
        let stands_still = || self.pacing.last_progress.lock().elapsed() > self.timeouts.read;
        !self.is_responsive() || self.is_being_written() && stands_still()
    }

    /// Of records and checkpoints, in this run.
    pub fn written_bytes(&self) -> u64 {
        self.health.written_bytes.get()
    }

    /// Counts a record that failed verification although the index still pointed at it.
    pub fn count_damage(&self) {
        self.health.checksum_failures.inc();
    }

    /// Waits until writes may start, and says how many bytes of them; the last record may go beyond
    /// that. `None` means never: the device has failed or been released.
    pub async fn write_room(&self) -> Option<u64> {
        loop {
            let write_ended = pin!(self.pacing.write_ended.notified());
            self.check_writable().ok()?;
            let in_flight = self.pacing.in_flight.load(Relaxed);
            let allowance = self.pacing.throttle.lock().allowance(in_flight, Instant::now());
            let share = self.pacing.most_in_flight.saturating_sub(in_flight);
            let wait = match allowance {
                WriteAllowance::Bytes(bytes) if share > 0 && self.is_responsive() => {
                    return Some(bytes.min(share));
                }
                WriteAllowance::After(wait) => wait.min(RECHECK),
                _ => RECHECK,
            };
            _ = tokio::time::timeout(wait, write_ended).await;
        }
    }

    pub(super) fn check_writable(&self) -> io::Result<()> {
        match (self.is_up(), self.released.load(Relaxed)) {
            (true, false) => Ok(()),
            (false, _) => Err(io::Error::other("the device has failed")),
            (_, true) => Err(io::Error::other("the device was handed to another process")),
        }
    }

    pub(super) fn release(&self) {
        self.released.store(true, Relaxed);
        self.medium.unlock();
    }

    /// Makes a blocking call on the medium, and fails the device if the call hangs.
    pub(super) fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&(dyn Medium + 'static)) -> T + Send + 'static,
    ) -> io::Result<T> {
        self.start_call(call)
            .finish(self.timeouts.device)
            .inspect_err(|cause| self.health.fail(cause))
    }

    pub(super) fn start_call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&(dyn Medium + 'static)) -> T + Send + 'static,
    ) -> BlockingCall<T> {
        let (medium, running) = (self.medium.clone(), self.calls.clone());
        BlockingCall::start(move || (call(&*medium), running).0)
    }

    /// Gives the device its size, all purges and this run's superblock. In this order a crash leaves
    /// either superblock with a complete journal and a checkpoint under it.
    pub(super) fn join_run(
        &self,
        purges: Arc<JournalBatch>,
    ) -> BlockingCall<io::Result<DeviceJournal>> {
        let next = self.superblock;
        self.start_call(move |medium| {
            let (former, copy) = next.reread(medium)?;
            let (contents, size) = (JournalContents::read(medium, &former), next.layout.size());
            let shrinks = medium.size()? > size;
            if !shrinks {
                medium.resize(size)?;
            }
            if former.layout != next.layout
                && let Some(checkpoint) = Checkpoint::newest(medium, &former)
            {
                checkpoint.copy_for_resize(medium, &next)?;
            }
            let journal = DeviceJournal::begin(medium, &next, &contents, &purges)?;
            next.write(medium, copy)?;
            if shrinks {
                medium.resize(size)?;
            }
            Ok(journal)
        })
    }

    /// Probes a failed device now and then, without blocking. True when a probe has succeeded.
    pub(super) fn poll_probe(&self) -> bool {
        let mut probe = self.probe.lock();
        if probe.as_ref().and_then(|probe| probe.call.poll()).is_some_and(|result| result.is_ok()) {
            return true;
        }
        // A write that hangs could still land on top of a later one.
        let is_busy = Arc::strong_count(&self.calls) > 1
            || self.is_being_written()
            || self.health.has_overdue_reads();
        let last = probe.as_ref().filter(|last| last.began.elapsed() < PROBES_FORGOTTEN);
        if !self.is_up() && !is_busy && last.is_none_or(|last| last.began.elapsed() >= last.pause) {
            let pause =
                last.map_or(PROBE_PAUSES.start, |last| PROBE_PAUSES.end.min(2 * last.pause));
            let superblock = self.superblock;
            let call = self.start_call(move |medium| test_medium(medium, &superblock));
            *probe = Some(DeviceProbe { call, began: Instant::now(), pause });
        }
        false
    }

    pub(super) fn account(&self, direction: IoDirection, bytes: u64, result: &io::Result<()>) {
        if let Err(cause) = result {
            return self.health.transfer_failed(direction, cause);
        }
        self.health.transfer_succeeded(direction);
        match direction {
            IoDirection::Read => self.health.read_bytes.add(bytes),
            IoDirection::Write => self.health.written_bytes.add(bytes),
        }
    }

    pub(super) fn is_being_written(&self) -> bool {
        self.pacing.in_flight.load(Relaxed) > 0
    }

    pub(super) fn write_began(&self, bytes: u64, now: Instant) {
        if !self.is_being_written() {
            *self.pacing.last_progress.lock() = now;
        }
        self.pacing.in_flight.fetch_add(bytes, Relaxed);
        self.pacing.throttle.lock().charge(bytes, now);
    }

    pub(super) fn write_ended(&self, bytes: u64) {
        *self.pacing.last_progress.lock() = Instant::now();
        self.pacing.in_flight.fetch_sub(bytes, Relaxed);
        self.pacing.write_ended.notify_waiters();
    }

    pub(super) fn observe(&self, sample: LatencySample, now: Instant) {
        self.pacing.throttle.lock().observe(sample, now);
    }
}

/// Succeeds if the medium is still this device at its full length, and keeps what is written to it.
fn test_medium(medium: &(dyn Medium + 'static), superblock: &Superblock) -> io::Result<()> {
    let (found, _) = superblock.reread(medium)?;
    let (mut page, probe_page) = (Buffer::zeroed(1), found.layout.probe_page());
    fastrand::fill(&mut page);
    medium.write_all(&page, probe_page)?;
    medium.sync()?;
    let works = *medium.read_pages(probe_page, 1)? == *page
        && medium.size()? >= found.layout.size().min(superblock.layout.size());
    works.then_some(()).ok_or_else(|| io::ErrorKind::InvalidData.into())
}
