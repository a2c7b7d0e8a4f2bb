//! Blocking calls that may never return, because a drive can hang for good.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How long a device is waited for.
#[derive(Clone, Copy)]
pub struct IoTimeouts {
    /// A read that takes longer is a miss, and its device is left alone until it answers.
    pub read: Duration,
    /// A device on which anything takes longer has failed.
    pub device: Duration,
}

impl Default for IoTimeouts {
    /// A busy drive or a network volume can stall for seconds and then be fine for years. A client
    /// should not wait that long, but neither should the stall cost the drive's whole content.
    fn default() -> Self {
        Self { read: Duration::from_secs(2), device: Duration::from_secs(15) }
    }
}

/// A call in progress on a thread of its own, which is left behind if it takes too long.
pub struct BlockingCall<T> {
    result: Receiver<T>,
    started: Instant,
}

impl<T: Send + 'static> BlockingCall<T> {
    pub fn start(call: impl FnOnce() -> T + Send + 'static) -> Self {
        let (sender, result) = mpsc::sync_channel(1);
        let job = Arc::new(Mutex::new(Some(move || _ = sender.send(call()))));
        let run = move || _ = job.lock().take().map(|job| job());
        // Having no thread to spare is no fault of the device, so the call is made without a deadline.
        if thread::Builder::new().name("tenure-device".into()).spawn(run.clone()).is_err() {
            run();
        }
        Self { result, started: Instant::now() }
    }

    /// Gives the result if the call has ended.
    pub fn poll(&self) -> Option<T> {
        self.result.try_recv().ok()
    }

    /// Waits until `timeout` after the call began.
    pub fn finish(self, timeout: Duration) -> io::Result<T> {
        let receiver = self.result;
        let result = receiver.recv_timeout(timeout.saturating_sub(self.started.elapsed()));
        // The time may have passed while the whole process was stopped, which is no fault of the disk.
        result.or_else(|_| receiver.recv_timeout(timeout / 16)).map_err(|_| timed_out(timeout))
    }
}

pub fn timed_out(timeout: Duration) -> io::Error {
    io::Error::new(ErrorKind::TimedOut, format!("no answer in {timeout:?}"))
}
