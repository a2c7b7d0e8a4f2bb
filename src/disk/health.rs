//! Whether a device is fit for use, and its metrics.
//!
//! Workers only read the flags here while all is well, so they share no contended cache line.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};

use parking_lot::Mutex;

use crate::telemetry::{Counter, Gauge, Histogram, Metrics};

/// A bad sector fails one record, which is then dropped. This many failures in a row are the drive.
const ERRORS_IN_A_ROW: u32 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoDirection {
    Read,
    Write,
}

pub struct DeviceHealth {
    name: String,
    failed: AtomicBool,
    /// Reads past their deadline that the device has yet to answer.
    overdue: AtomicU32,
    /// For reads and for writes: a drive that has turned read-only fails only the second kind.
    streaks: [AtomicU32; 2],
    /// Locked while it is set, so that the last change of state is the one that shows.
    up: Mutex<Gauge>,
    errors: Counter,
    engines: [Gauge; 2],
    pub checksum_failures: Counter,
    pub read_bytes: Counter,
    pub written_bytes: Counter,
    pub read_latency: Histogram,
}

impl DeviceHealth {
    pub fn new(path: &Path, metrics: &Metrics) -> Self {
        let name = path.display().to_string();
        let labels = [("device", name.as_str())];
        let counter = |name, help| metrics.counter(name, help, &labels);
        let up = metrics.gauge("tenure_device_up", "Whether the device is in use.", &labels);
        up.set(1.0);
        Self {
            failed: AtomicBool::new(false),
            overdue: AtomicU32::new(0),
            streaks: Default::default(),
            up: Mutex::new(up),
            errors: counter("tenure_device_errors_total", "Transfers that failed or timed out."),
            engines: ["uring", "threads"].map(|engine| {
                let help = "Whether this I/O engine drives the device.";
                metrics.gauge("tenure_device_engine", help, &[labels[0], ("engine", engine)])
            }),
            checksum_failures: counter(
                "tenure_device_checksum_failures_total",
                "Records and checkpoint chunks that were not as they had been written.",
            ),
            read_bytes: counter("tenure_device_read_bytes_total", "Bytes of records read."),
            written_bytes: counter(
                "tenure_device_written_bytes_total",
                "Bytes of records and checkpoints written.",
            ),
            read_latency: metrics.histogram(
                "tenure_device_read_seconds",
                "Time from asking for a record to having its bytes.",
                &labels,
            ),
            name,
        }
    }

    pub fn is_up(&self) -> bool {
        !self.failed.load(Relaxed)
    }

    pub fn is_responsive(&self) -> bool {
        self.is_up() && !self.has_overdue_reads()
    }

    pub fn show_engine(&self, is_ring: bool) {
        self.engines[usize::from(!is_ring)].set(1.0);
    }

    pub fn transfer_succeeded(&self, direction: IoDirection) {
        let streak = &self.streaks[direction as usize];
        if streak.load(Relaxed) != 0 {
            streak.store(0, Relaxed);
        }
    }

    pub fn transfer_failed(&self, direction: IoDirection, cause: &io::Error) {
        use libc::{EDQUOT, ENODEV, ENOSPC, ENXIO, EROFS};
        let lasting =
            matches!(cause.raw_os_error(), Some(ENOSPC | EDQUOT | EROFS | ENODEV | ENXIO));
        let streak = self.streaks[direction as usize].fetch_add(1, Relaxed).saturating_add(1);
        if lasting || streak >= ERRORS_IN_A_ROW {
            self.fail(cause);
        } else {
            self.errors.inc();
        }
    }

    /// Takes the device out of use until it passes a probe.
    pub fn fail(&self, cause: &io::Error) {
        self.errors.inc();
        if !self.failed.swap(true, Relaxed) {
            tracing::error!(device = %self.name, %cause, "device failed; going on without it");
            self.show();
        }
    }

    pub fn recover(&self) {
        self.streaks.iter().for_each(|streak| streak.store(0, Relaxed));
        self.failed.store(false, Relaxed);
        tracing::info!(device = %self.name, "device works again, and is back in use");
        self.show();
    }

    pub fn has_overdue_reads(&self) -> bool {
        self.overdue.load(Relaxed) > 0
    }

    pub fn read_is_overdue(&self) {
        self.errors.inc();
        if self.overdue.fetch_add(1, Relaxed) == 0 && self.is_up() {
            tracing::warn!(device = %self.name, "device is not answering; its reads are misses");
        }
        self.show();
    }

    pub fn overdue_read_ended(&self) {
        if self.overdue.fetch_sub(1, Relaxed) == 1 && self.is_up() {
            tracing::info!(device = %self.name, "device is answering again");
        }
        self.show();
    }

    fn show(&self) {
        let up = self.up.lock();
        up.set(f64::from(u8::from(self.is_responsive())));
    }
}
