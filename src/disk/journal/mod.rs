//! The purges that must outlive any crash.
//!
//! Every device gets every purge, and a start takes the union of what they hold, so losing a device
//! loses none. One thread does the writing: purges that arrive during one sync share the next.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod ledger;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::{io, mem};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::device::CacheDevice;
use super::format::{DeviceJournal, JournalBatch, JournalEntry, JournalSequence, Purge};
use super::timeout::BlockingCall;

pub(super) use self::ledger::Ledger;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NotDurable {
    #[error("no device could record the purge")]
    NoDevice,
    #[error("this process has handed its devices over")]
    Released,
}

type Acknowledgement = oneshot::Sender<Result<(), NotDurable>>;

pub struct Journal {
    shared: Arc<JournalShared>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

struct JournalShared {
    state: Mutex<JournalState>,
    work: Condvar,
    epoch: AtomicU64,
}

struct JournalState {
    ledger: Ledger,
    waiting: Vec<(JournalEntry, Acknowledgement)>,
    closed: bool,
}

impl Journal {
    /// Each log holds the ledger's snapshot.
    pub(super) fn start(
        ledger: Ledger,
        logs: Vec<(Arc<CacheDevice>, DeviceJournal)>,
    ) -> io::Result<Self> {
        let written = ledger.len();
        let state = Mutex::new(JournalState { ledger, waiting: Vec::new(), closed: false });
        let shared =
            Arc::new(JournalShared { state, work: Condvar::new(), epoch: AtomicU64::new(0) });
        let writer = JournalWriter { shared: shared.clone(), logs, written };
        let thread = thread::Builder::new().name("tenure-journal".into());
        Ok(Self { shared, writer: Mutex::new(Some(thread.spawn(|| writer.run())?)) })
    }

    /// Records a purge at once. The future ends when it is synced on every device that is up.
    pub fn append(&self, purge: Purge) -> impl Future<Output = Result<(), NotDurable>> + use<> {
        let (acknowledgement, acknowledged) = oneshot::channel();
        let mut state = self.shared.state.lock();
        if !state.closed {
            let entry = state.ledger.add(purge);
            state.waiting.push((entry, acknowledgement));
            self.shared.work.notify_one();
        }
        async { acknowledged.await.unwrap_or(Err(NotDurable::Released)) }
    }

    /// All that still stand.
    pub fn purges(&self) -> Vec<Purge> {
        self.shared.state.lock().ledger.purges()
    }

    /// The highest stamp ever journalled, on a purge since retired or not.
    pub fn latest_purge_sequence(&self) -> u64 {
        self.shared.state.lock().ledger.latest_purge_sequence()
    }

    /// Changes whenever purges were retired or folded.
    pub fn epoch(&self) -> u64 {
        self.shared.epoch.load(Ordering::Acquire)
    }

    /// Whether a checkpoint is due, lest purges that it could retire overflow the journal.
    pub fn wants_checkpoint(&self) -> bool {
        self.shared.state.lock().ledger.wants_checkpoint()
    }

    /// Whether purges should wait for that checkpoint, or they may be folded.
    pub fn awaits_checkpoint(&self) -> bool {
        self.shared.state.lock().ledger.awaits_checkpoint()
    }

    /// To be taken before a checkpoint begins to read the index.
    pub fn mark(&self) -> JournalSequence {
        self.shared.state.lock().ledger.mark()
    }

    /// Forgets the hard URL purges up to `mark`, once every device that is up has finished a
    /// checkpoint with it. Older checkpoints, which may hold what they purged, are never read again.
    pub fn retire(&self, mark: JournalSequence) {
        if self.shared.state.lock().ledger.retire(mark) {
            self.shared.epoch.fetch_add(1, Ordering::Release);
        }
    }

    /// Writes what waits, and refuses whatever comes after.
    pub(super) fn close(&self) {
        self.shared.state.lock().closed = true;
        self.shared.work.notify_one();
        if let Some(writer) = self.writer.lock().take() {
            _ = writer.join();
        }
    }
}

struct JournalWriter {
    shared: Arc<JournalShared>,
    logs: Vec<(Arc<CacheDevice>, DeviceJournal)>,
    /// Entries in the current half of each log.
    written: usize,
}

impl JournalWriter {
    fn run(mut self) {
        loop {
            let mut state = self.shared.state.lock();
            self.shared.work.wait_while(&mut state, |s| s.waiting.is_empty() && !s.closed);
            let (entries, waiting): (Vec<_>, Vec<_>) =
                mem::take(&mut state.waiting).into_iter().unzip();
            if entries.is_empty() {
                return;
            }
            self.written += entries.len();
            let rewrites = self.written > state.ledger.capacity();
            let batch = if rewrites {
                state.ledger.compact();
                self.shared.epoch.fetch_add(1, Ordering::Release);
                self.written = state.ledger.len();
                state.ledger.snapshot()
            } else {
                state.ledger.batch(entries)
            };
            drop(state);

            self.write_everywhere(Arc::new(batch), rewrites);
            let outcome = if self.logs.is_empty() { Err(NotDurable::NoDevice) } else { Ok(()) };
            waiting.into_iter().for_each(|acknowledgement| _ = acknowledgement.send(outcome));
        }
    }

    /// A device that misses a purge is retired, so those that remain have them all.
    fn write_everywhere(&mut self, batch: Arc<JournalBatch>, rewrites: bool) {
        let up = self.logs.drain(..).filter(|(device, _)| device.is_up());
        let start = |(device, mut log): (Arc<CacheDevice>, DeviceJournal)| {
            let (medium, batch) = (device.medium.clone(), batch.clone());
            let write = if rewrites { DeviceJournal::rewrite } else { DeviceJournal::append };
            (device, BlockingCall::start(move || write(&mut log, &*medium, &batch).map(|()| log)))
        };
        for (device, call) in up.map(start).collect::<Vec<_>>() {
            match call.finish(device.timeouts.device).flatten() {
                Ok(log) => self.logs.push((device, log)),
                Err(cause) => device.health.fail(&cause),
            }
        }
    }
}
