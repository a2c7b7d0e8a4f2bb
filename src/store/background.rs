//! A thread that does a task at intervals, and sooner when it is woken.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

#[derive(Default)]
pub struct BackgroundThread(Mutex<Option<(JoinHandle<()>, SyncSender<()>)>>);

impl BackgroundThread {
    /// Runs `task` at once, and then until it returns false or the thread is stopped.
    pub fn start(
        &self,
        name: &str,
        interval: Duration,
        mut task: impl FnMut() -> bool + Send + 'static,
    ) -> io::Result<()> {
        let (wake, woken) = mpsc::sync_channel(1);
        let run = move || {
            while task() && woken.recv_timeout(interval) != Err(RecvTimeoutError::Disconnected) {}
        };
        *self.0.lock() = Some((thread::Builder::new().name(name.into()).spawn(run)?, wake));
        Ok(())
    }

    pub fn wake(&self) {
        self.0.lock().iter().for_each(|(_, wake)| _ = wake.try_send(()));
    }

    /// Waits for the task in progress.
    pub fn stop(&self) {
        let thread = self.0.lock().take();
        if let Some((thread, wake)) = thread {
            drop(wake);
            _ = thread.join();
        }
    }
}
