//! A seeded disk in memory that fails in the ways real ones do.
//!
//! Reads see every completed write, but only synced ones are sure to survive [`FakeDisk::power_cut`]:
//! of the others each is kept, lost, or torn at sector edges.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::error::DiskError;
use super::format::Purge;
use super::journal::Journal;
use super::medium::{Descriptor, Medium};
use super::probe::DeviceCandidate;
use super::startup::LockedDevices;
use super::timeout::IoTimeouts;
use crate::buffer::PAGE_SIZE;
use crate::config::{self, Io, Storage};
use crate::telemetry::Metrics;

const SECTOR: usize = 512;

/// The chance of each fault, for each operation that can have it.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// A write reports success, but only some of its sectors land.
    pub tear: f64,
    /// A write reports success, but nothing lands.
    pub drop: f64,
    /// A write lands with one bit flipped.
    pub corrupt: f64,
    /// An operation takes up to a millisecond, so that others overtake it.
    pub delay: f64,
    /// A read or write moves only its first page.
    pub short: f64,
    /// An operation fails with EIO.
    pub error: f64,
}

#[derive(Clone)]
pub struct FakeDisk(Arc<FakeShared>);

struct FakeShared {
    state: Mutex<FakeState>,
    resumed: Condvar,
}

struct FakeState {
    random: fastrand::Rng,
    size: u64,
    visible: DiskImage,
    durable: DiskImage,
    unsynced: Vec<(u64, Vec<u8>)>,
    faults: Faults,
    failure: Option<i32>,
    hangs: bool,
    operations: u64,
    crash_at: Option<u64>,
    /// Counts restarts. What a process from before one still tries to do has no effect.
    life: u64,
}

/// Sparse, so that a large disk costs only what is written to it.
#[derive(Default)]
struct DiskImage(HashMap<u64, Vec<u8>>);

impl DiskImage {
    fn read(&self, buffer: &mut [u8], offset: u64) {
        for (piece, page) in buffer.chunks_mut(PAGE_SIZE).zip(offset / PAGE_SIZE as u64..) {
            piece.copy_from_slice(
                &self.0.get(&page).map_or(&[0; PAGE_SIZE][..], |p| p)[..piece.len()],
            );
        }
    }

    fn write(&mut self, mut bytes: &[u8], mut offset: u64) {
        while !bytes.is_empty() {
            let at = offset as usize % PAGE_SIZE;
            let (piece, rest) = bytes.split_at(bytes.len().min(PAGE_SIZE - at));
            let page =
                self.0.entry(offset / PAGE_SIZE as u64).or_insert_with(|| vec![0; PAGE_SIZE]);
            page[at..at + piece.len()].copy_from_slice(piece);
            (bytes, offset) = (rest, offset + piece.len() as u64);
        }
    }
}

impl FakeState {
    fn happens(&mut self, chance: f64) -> bool {
        self.random.f64() < chance
    }

    fn has_crashed(&self) -> bool {
        self.crash_at.is_some_and(|at| self.operations > at)
    }

    fn store(&mut self, bytes: &[u8], offset: u64) {
        self.visible.write(bytes, offset);
        self.unsynced.push((offset, bytes.to_vec()));
    }

    fn store_torn(&mut self, bytes: &[u8], offset: u64) {
        for (sector, offset) in bytes.chunks(SECTOR).zip((offset..).step_by(SECTOR)) {
            if self.random.bool() {
                self.store(sector, offset);
            }
        }
    }

    fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|(offset, bytes)| self.durable.write(&bytes, offset));
    }
}

impl FakeDisk {
    /// An empty disk, which takes the size that it is opened with.
    pub fn new(seed: u64) -> Self {
        let state = FakeState {
            random: fastrand::Rng::with_seed(seed),
            size: 0,
            visible: DiskImage::default(),
            durable: DiskImage::default(),
            unsynced: Vec::new(),
            faults: Faults::default(),
            failure: None,
            hangs: false,
            operations: 0,
            crash_at: None,
            life: 0,
        };
        Self(Arc::new(FakeShared { state: Mutex::new(state), resumed: Condvar::new() }))
    }

    pub fn set_faults(&self, faults: Faults) {
        self.0.state.lock().faults = faults;
    }

    /// Makes every operation fail with this `errno`, or work again.
    pub fn fail_with(&self, errno: Option<i32>) {
        self.0.state.lock().failure = errno;
    }

    /// Makes every operation wait, or lets them go on.
    pub fn hang(&self, hangs: bool) {
        self.0.state.lock().hangs = hangs;
        self.0.resumed.notify_all();
    }

    /// Writes and syncs so far.
    pub fn operations(&self) -> u64 {
        self.0.state.lock().operations
    }

    /// Lets this many more writes and syncs succeed. The next is torn, and from then on everything
    /// fails until [`Self::kill`] or [`Self::power_cut`].
    pub fn crash_after(&self, operations: u64) {
        let mut state = self.0.state.lock();
        state.crash_at = Some(state.operations + operations);
    }

    pub fn has_crashed(&self) -> bool {
        self.0.state.lock().has_crashed()
    }

    /// The process dies: whoever had the disk open is cut off, and completed writes stay unsynced.
    pub fn kill(&self) {
        let mut state = self.0.state.lock();
        state.life += 1;
        (state.crash_at, state.hangs) = (None, false);
        self.0.resumed.notify_all();
    }

    /// The machine dies: as [`Self::kill`], and each unsynced write is kept, lost or torn.
    pub fn power_cut(&self) {
        self.kill();
        let state = &mut *self.0.state.lock();
        state.visible = DiskImage(state.durable.0.clone());
        for (offset, bytes) in std::mem::take(&mut state.unsynced) {
            match state.random.u8(..3) {
                0 => state.store(&bytes, offset),
                1 => state.store_torn(&bytes, offset),
                _ => {}
            }
        }
        state.sync();
    }

    /// Replaces bytes behind the program's back.
    pub fn overwrite(&self, bytes: &[u8], offset: u64) {
        let state = &mut *self.0.state.lock();
        state.size = state.size.max(offset + bytes.len() as u64);
        state.store(bytes, offset);
        state.sync();
    }

    /// Flips one bit of the byte at `offset`.
    pub fn flip(&self, offset: u64) {
        let (mut page, at) = ([0; PAGE_SIZE], offset as usize % PAGE_SIZE);
        self.0.state.lock().visible.read(&mut page, offset - at as u64);
        self.overwrite(&[page[at] ^ 1], offset);
    }
}

/// Settings for fake disks of these sizes.
pub fn storage(sizes: &[u64]) -> Storage {
    let device = |(number, &size)| config::Device {
        path: format!("/fake/{number}").into(),
        size,
        overwrite: false,
    };
    Storage {
        devices: sizes.iter().enumerate().map(device).collect(),
        memory: 4 << 20,
        shared_memory: None,
        average_entry_size: 16 << 10,
        io: Io::Threads,
        write_budget: None,
        checkpoint_interval: Duration::from_secs(3600),
    }
}

impl LockedDevices {
    /// As [`LockedDevices::new`], with `disks` standing in for the configured devices, in order.
    pub fn on_fakes(
        storage: &Storage,
        disks: &[FakeDisk],
        metrics: &Metrics,
    ) -> Result<Self, DiskError> {
        Self::of(storage, candidates(storage, disks), IoTimeouts::default(), metrics)
    }
}

pub(super) fn candidates(storage: &Storage, disks: &[FakeDisk]) -> Vec<DeviceCandidate> {
    let candidate = |(settings, disk): (&config::Device, &FakeDisk)| {
        let opened = FakeMedium { disk: disk.0.clone(), life: disk.0.state.lock().life };
        DeviceCandidate { settings: settings.clone(), medium: Some(Arc::new(opened)) }
    };
    storage.devices.iter().zip(disks).map(candidate).collect()
}

/// One process's hold on a fake disk.
struct FakeMedium {
    disk: Arc<FakeShared>,
    life: u64,
}

fn io_error() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl FakeMedium {
    fn begin(&self) -> io::Result<MutexGuard<'_, FakeState>> {
        let mut state = self.disk.state.lock();
        let Faults { delay, error, .. } = state.faults;
        if state.happens(delay) {
            let pause = Duration::from_micros(state.random.u64(..1000));
            MutexGuard::unlocked(&mut state, || thread::sleep(pause));
        }
        self.disk.resumed.wait_while(&mut state, |state| state.hangs);
        if state.life != self.life || state.has_crashed() || state.happens(error) {
            return Err(io_error());
        }
        state.failure.map(io::Error::from_raw_os_error).map_or(Ok(state), Err)
    }
}

impl Medium for FakeMedium {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut state = self.begin()?;
        let short = state.faults.short;
        let most = if state.happens(short) { PAGE_SIZE } else { usize::MAX };
        let length = buffer.len().min(state.size.saturating_sub(offset) as usize).min(most);
        state.visible.read(&mut buffer[..length], offset);
        Ok(length)
    }

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let mut bytes = buffers.iter().map(|buffer| &buffer[..]).collect::<Vec<_>>().concat();
        let mut state = self.begin()?;
        assert!(offset + bytes.len() as u64 <= state.size, "a write beyond the end");
        assert!((offset as usize | bytes.len()).is_multiple_of(PAGE_SIZE), "an unaligned write");
        state.operations += 1;
        if state.has_crashed() {
            state.store_torn(&bytes, offset);
            return Err(io_error());
        }
        let faults = state.faults;
        if state.happens(faults.short) {
            bytes.truncate(PAGE_SIZE);
        }
        if state.happens(faults.corrupt) {
            let at = state.random.usize(..bytes.len());
            bytes[at] ^= 1 << state.random.u8(..8);
        }
        if state.happens(faults.tear) {
            state.store_torn(&bytes, offset);
        } else if !state.happens(faults.drop) {
            state.store(&bytes, offset);
        }
        Ok(bytes.len())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.begin()?;
        state.operations += 1;
        if state.has_crashed() {
            return Err(io_error());
        }
        state.sync();
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.begin()?.size)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let state = &mut *self.begin()?;
        state.size = size;
        state.unsynced.retain(|(offset, _)| *offset < size);
        for image in [&mut state.visible, &mut state.durable] {
            image.0.retain(|page, _| page * (PAGE_SIZE as u64) < size);
        }
        Ok(())
    }

    fn unlock(&self) {}

    fn descriptor(&self) -> Option<Descriptor<'_>> {
        None
    }
}

impl Journal {
    /// What it holds, in the order of the sequence numbers.
    pub fn purges(&self) -> Vec<Purge> {
        self.table().read().snapshot().entries.iter().map(|entry| entry.purge).collect()
    }

    /// The highest sequence number ever journalled.
    pub fn latest_sequence(&self) -> u64 {
        self.table().read().snapshot().latest_sequence
    }
}
