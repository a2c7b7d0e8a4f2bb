//! What this module's tests share: fake and real devices, and records to put on them.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use tempfile::TempDir;

use super::fake::{self, FakeDisk};
use super::timeout::IoTimeouts;
use super::*;
use crate::buffer::PAGE_SIZE;
use crate::config::{Io, Storage};
use crate::telemetry::Metrics;

pub const SMALL: u64 = DeviceLayout::MIN_SIZE;
pub const FIRST: DeviceNumber = DeviceNumber(0);

/// Devices that outlive the runs on them.
pub struct TestDevices {
    pub storage: Storage,
    /// Empty when the devices are files.
    pub disks: Vec<FakeDisk>,
    pub metrics: Metrics,
    pub timeouts: IoTimeouts,
    _folder: Option<TempDir>,
}

impl TestDevices {
    pub fn fakes(seed: u64, sizes: &[u64]) -> Self {
        Self {
            storage: fake::storage(sizes),
            disks: (0..sizes.len() as u64).map(|n| FakeDisk::new(seed << 8 | n)).collect(),
            metrics: Metrics::new(),
            timeouts: IoTimeouts::default(),
            _folder: None,
        }
    }

    /// Files that do not exist yet, in a folder that does not either.
    pub fn files(io: Io, sizes: &[u64]) -> Self {
        let folder = TempDir::new().unwrap();
        let mut storage = Storage { io, ..fake::storage(sizes) };
        for (number, device) in storage.devices.iter_mut().enumerate() {
            device.path = folder.path().join(format!("cache/{number}.dat"));
        }
        // A busy test machine can stall a real disk for longer than a client would wait.
        let timeouts =
            IoTimeouts { read: Duration::from_secs(60), device: Duration::from_secs(60) };
        Self { storage, timeouts, _folder: Some(folder), ..Self::fakes(0, &[]) }
    }

    pub fn try_open(&self) -> Result<LockedDevices, DiskError> {
        let mut candidates = fake::candidates(&self.storage, &self.disks);
        let files = self.storage.devices[candidates.len()..].iter().cloned();
        candidates.extend(files.map(|settings| probe::DeviceCandidate { settings, medium: None }));
        LockedDevices::of(&self.storage, candidates, self.timeouts, &self.metrics)
    }

    pub fn open(&self) -> LockedDevices {
        self.try_open().unwrap()
    }

    pub fn start(&self) -> Arc<DeviceArray> {
        self.open().start().unwrap()
    }

    pub fn power_cut(&self) {
        self.disks.iter().for_each(FakeDisk::power_cut);
    }

    /// The value of `tenure_device_{name}` for the device at this place in the settings.
    pub fn metric(&self, name: &str, device: usize, more_labels: &str) -> f64 {
        let path = self.storage.devices[device].path.display();
        let series = format!("tenure_device_{name}{{device=\"{path}\"{more_labels}}} ");
        let text = self.metrics.render();
        let value = text.lines().find_map(|line| line.strip_prefix(&series));
        value.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }
}

pub fn key(object: u128) -> RecordKey {
    RecordKey { object, block: 3, version: 7 }
}

/// A record of exactly `pages` pages, whose bytes follow from `object`.
pub fn record(array: &DeviceArray, object: u128, pages: usize) -> Record {
    let mut bytes = vec![0; (pages * PAGE_SIZE - 200).min(Record::MAX_BODY + Record::MAX_HEAD)];
    fastrand::Rng::with_seed(object as u64).fill(&mut bytes);
    let head = bytes.split_off((bytes.len() - 30).min(Record::MAX_BODY));
    array.record(key(object), &[bytes.into()], &head)
}

/// Runs given as distance from the start of the data area, and length.
pub fn runs(device: &CacheDevice, spans: &[(u64, u8)]) -> PageRuns {
    spans
        .iter()
        .map(|&(at, pages)| PageRun { start: device.data().start.plus(at), pages })
        .collect()
}

pub fn purge(kind: PurgeKind, sequence: u64) -> Purge {
    Purge { kind, hash: sequence.wrapping_mul(31), soft: false, sequence }
}

pub fn save_checkpoint(
    device: &CacheDevice,
    position: JournalSequence,
    items: &[&[u8]],
) -> std::io::Result<()> {
    let mut writer = device.write_base(position)?;
    for item in items {
        assert!(writer.push(item)?);
    }
    writer.finish(0)
}

pub fn load_checkpoint(locked: &LockedDevices, device: DeviceNumber) -> Option<Vec<u8>> {
    let (reader, mut items) =
        (locked.checkpoint(device).filter(|reader| reader.read_log(|_| {}))?, Vec::new());
    reader.read_part(0, 1, |chunk| items.extend_from_slice(chunk));
    Some(items)
}

/// Runs a future as a worker would, and then its engines' tasks to their end.
pub fn on_worker<T>(future: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let tasks = tokio::task::LocalSet::new();
    let output = tasks.block_on(&runtime, future);
    runtime.block_on(tasks);
    output
}

/// Waits for a future that needs no runtime.
pub fn wait<T>(future: impl Future<Output = T>) -> T {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

/// The seeds to run: `quick` of them, unless the environment asks for more.
pub fn seeds(quick: u64) -> std::ops::Range<u64> {
    let setting = |name, usual| std::env::var(name).map_or(usual, |value| value.parse().unwrap());
    let first = setting("TENURE_CRASH_FIRST", 0);
    first..first + setting("TENURE_CRASH_SEEDS", quick)
}
