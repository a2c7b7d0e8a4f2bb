//! The sweeper, which frees the room of content that can never be served again.
//!
//! It has a thread of its own and two jobs. When a head leaves the index, the records that only it
//! led to are dropped at once (`suspects`). After a purge or an expiry, a paced pass reads every
//! head, drops the dead ones, and then drops the blocks that no head leads to (`pass`). Once a pass
//! has ended and been checkpointed, the purges from before it leave the journal.

mod metrics;
mod pace;
mod pass;
mod schedule;
mod suspects;

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::LocalSet;

use super::shared::SharedCache;
use super::worker::CacheWorker;
use crate::telemetry::Metrics;

pub use self::metrics::SweeperMetrics;
#[cfg(test)]
pub use self::pass::PassKind;
pub use self::schedule::Sweeper;

pub struct SweeperThread(Mutex<Option<(JoinHandle<()>, oneshot::Sender<()>)>>);

impl SweeperThread {
    pub fn start(cache: Arc<SharedCache>, metrics: &Metrics) -> io::Result<Self> {
        let (metrics, (stop, stopped)) = (SweeperMetrics::new(metrics), oneshot::channel());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let sweep = async move || {
            let mut sweeper = Sweeper::new(CacheWorker::of(cache), metrics);
            tokio::select! {
                () = sweeper.run() => {}
                _ = stopped => {}
            }
            sweeper.worker.drain().await;
        };
        let thread = thread::Builder::new()
            .name("tenure-sweeper".into())
            .spawn(move || LocalSet::new().block_on(&runtime, sweep()))?;
        Ok(Self(Mutex::new(Some((thread, stop)))))
    }

    /// Abandons a pass in progress, and waits for the thread.
    pub fn stop(&self) {
        let thread = self.0.lock().take();
        if let Some((thread, stop)) = thread {
            drop(stop);
            _ = thread.join();
        }
    }
}

impl Drop for SweeperThread {
    fn drop(&mut self) {
        self.stop();
    }
}
