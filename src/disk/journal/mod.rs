//! The purges that must outlive any crash.
//!
//! Every device gets every purge, and a start takes the union of what they hold, so losing a device
//! loses none. One thread does the writing: purges that arrive during one sync share the next. When
//! the journal is full they wait, in force but unacknowledged, until older ones have left.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod rows;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{io, mem};

use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use self::rows::UNJOURNALLED_SEQUENCES;
use super::device::CacheDevice;
use super::format::{DeviceJournal, JournalBatch, JournalSequence, Purge, Truncation};

pub use self::rows::PurgeRows;
pub use self::table::PurgeTable;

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
    table: Arc<PurgeTable>,
    queue: Mutex<JournalQueue>,
    work: Condvar,
}

#[derive(Default)]
struct JournalQueue {
    /// Without a purge, only the truncation and the latest sequence number are to be written.
    requests: Vec<(Option<Purge>, Acknowledgement)>,
    rejoining: Vec<Arc<CacheDevice>>,
    /// Whether the writer may get further than when it last looked.
    has_news: bool,
    /// How many purges it found no room for.
    waiting: usize,
    is_closed: bool,
    /// The truncation's position and the latest sequence number, as the devices have them.
    durable: (JournalSequence, u64),
}

impl Journal {
    /// Each device's journal holds the snapshot of `rows`.
    pub(super) fn start(
        rows: PurgeRows,
        journals: Vec<(Arc<CacheDevice>, DeviceJournal)>,
    ) -> io::Result<Self> {
        let table = Arc::new(PurgeTable::new(rows));
        let shared =
            Arc::new(JournalShared { table, queue: Mutex::default(), work: Condvar::new() });
        let writer = JournalWriter { shared: shared.clone(), journals };
        let thread = thread::Builder::new().name("tenure-journal".into());
        Ok(Self { shared, writer: Mutex::new(Some(thread.spawn(|| writer.run())?)) })
    }

    pub fn table(&self) -> &Arc<PurgeTable> {
        &self.shared.table
    }

    /// Queues a purge at once. The future ends when it is synced on every device that is up.
    pub fn append(&self, purge: Purge) -> impl Future<Output = Result<(), NotDurable>> + use<> {
        self.request(Some(purge))
    }

    /// Acknowledges an immediate purge that the checkpoints from `position` on reflect already. It
    /// is enough to void the older ones, which takes one write for each checkpoint at most.
    pub async fn skip(&self, purge: Purge, position: JournalSequence) -> Result<(), NotDurable> {
        let (truncated, latest) = self.shared.queue.lock().durable;
        if position <= truncated && purge.sequence <= latest.saturating_add(UNJOURNALLED_SEQUENCES)
        {
            return Ok(());
        }
        self.table().write().note_sequence(purge.sequence);
        self.truncate(Truncation { position, ..Truncation::default() });
        self.request(None).await
    }

    /// To be taken before a checkpoint begins to read the index.
    pub fn next_position(&self) -> JournalSequence {
        self.table().write().next_position()
    }

    /// Lets purges leave, once every device that is up has finished a checkpoint that reflects them.
    pub fn truncate(&self, truncation: Truncation) {
        let before = self.table().read().truncation();
        if before.max(truncation) != before {
            self.table().write().truncate(truncation);
            self.notify(|_| {});
        }
    }

    /// How many purges wait for room.
    pub fn waiting(&self) -> usize {
        self.shared.queue.lock().waiting
    }

    /// Gives a failed device the purges that it has missed, and then puts it back in use.
    pub(super) fn rejoin(&self, device: Arc<CacheDevice>) {
        self.notify(|queue| queue.rejoining.push(device));
    }

    /// Writes what there is room for, and refuses the rest and whatever comes after.
    pub(super) fn close(&self) {
        self.notify(|queue| queue.is_closed = true);
        if let Some(writer) = self.writer.lock().take() {
            _ = writer.join();
        }
    }

    fn request(
        &self,
        purge: Option<Purge>,
    ) -> impl Future<Output = Result<(), NotDurable>> + use<> {
        let (acknowledgement, acknowledged) = oneshot::channel();
        self.notify(|queue| {
            queue.requests.extend((!queue.is_closed).then_some((purge, acknowledgement)))
        });
        async { acknowledged.await.unwrap_or(Err(NotDurable::Released)) }
    }

    fn notify(&self, change: impl FnOnce(&mut JournalQueue)) {
        let mut queue = self.shared.queue.lock();
        change(&mut queue);
        queue.has_news = true;
        self.shared.work.notify_one();
    }
}

struct JournalWriter {
    shared: Arc<JournalShared>,
    journals: Vec<(Arc<CacheDevice>, DeviceJournal)>,
}

impl JournalWriter {
    fn run(mut self) {
        let mut requests = Vec::new();
        loop {
            let mut queue = self.shared.queue.lock();
            queue.waiting = requests.len();
            self.shared.work.wait_while(&mut queue, |queue| !mem::take(&mut queue.has_news));
            requests.append(&mut queue.requests);
            let (rejoining, is_closed) = (mem::take(&mut queue.rejoining), queue.is_closed);
            drop(queue);

            self.journals.retain(|(device, _)| device.is_up());
            self.write(&mut requests);
            if is_closed {
                return;
            }
            rejoining.into_iter().for_each(|device| self.rejoin(device));
        }
    }

    /// Writes and acknowledges the requests that there is room for.
    fn write(&mut self, requests: &mut Vec<(Option<Purge>, Acknowledgement)>) {
        let (mut rows, mut entries) = (self.shared.table.write(), Vec::new());
        let admit = |(purge, _): &mut (Option<Purge>, _)| {
            let purge = purge.filter(|purge| !rows.has_outlived(purge));
            let has_room = purge.is_none_or(|purge| rows.has_room_for(&purge));
            entries.extend(purge.filter(|_| has_room).map(|purge| rows.admit(purge)));
            has_room
        };
        let admitted: Vec<_> = requests.extract_if(.., admit).collect();
        let batch = rows.batch(entries);
        drop(rows);
        if admitted.is_empty() {
            return;
        }

        let durable = (batch.truncation.position, batch.latest_sequence);
        self.write_everywhere(Arc::new(batch));
        let outcome = if self.journals.is_empty() { Err(NotDurable::NoDevice) } else { Ok(()) };
        if outcome.is_ok() {
            self.shared.queue.lock().durable = durable;
        }
        admitted.into_iter().for_each(|(_, acknowledgement)| _ = acknowledgement.send(outcome));
    }

    /// A device that misses a purge has failed, so those that remain have them all.
    fn write_everywhere(&mut self, batch: Arc<JournalBatch>) {
        let (mut snapshot, mut calls) = (None, Vec::new());
        for (device, mut journal) in self.journals.drain(..) {
            let has_room = journal.has_room_for(batch.entries.len());
            let (write, batch): (fn(&mut _, &_, &_) -> _, _) = match has_room {
                true => (DeviceJournal::append, batch.clone()),
                false => (
                    DeviceJournal::rewrite,
                    snapshot
                        .get_or_insert_with(|| Arc::new(self.shared.table.read().snapshot()))
                        .clone(),
                ),
            };
            let call = device
                .start_call(move |medium| write(&mut journal, medium, &batch).map(|()| journal));
            calls.push((device, call));
        }
        for (device, call) in calls {
            match call.finish(device.timeouts.device).flatten() {
                Ok(journal) => self.journals.push((device, journal)),
                Err(cause) => device.health.fail(&cause),
            }
        }
    }

    fn rejoin(&mut self, device: Arc<CacheDevice>) {
        if device.is_up() {
            return;
        }
        self.journals.retain(|(other, _)| other.number() != device.number());
        let snapshot = Arc::new(self.shared.table.read().snapshot());
        match device.join_run(snapshot).finish(device.timeouts.device).flatten() {
            Ok(journal) => {
                device.health.recover();
                self.journals.push((device, journal));
            }
            Err(cause) => device.health.fail(&cause),
        }
    }
}
