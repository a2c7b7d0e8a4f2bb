//! The store's background thread: the first survey, retired devices and checkpoints.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Store;
use crate::disk::Journal;

/// How soon a device is missed that was retired by something other than a record's transfer.
const TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Checkpointer {
    /// With the channel that wakes it.
    thread: Mutex<Option<(JoinHandle<()>, SyncSender<()>)>>,
    stopping: AtomicBool,
    /// Whether the last checkpoint is as good as a new one. An idle cache then spares its flash.
    unchanged: AtomicBool,
    /// Told after each checkpoint, and when no more will come.
    checkpointed: Notify,
}

impl Checkpointer {
    /// With `at_once`, the devices have no checkpoint worth relying on.
    pub fn start(store: &Arc<Store>, interval: Duration, mut at_once: bool) -> io::Result<()> {
        let (kept, (wake, woken)) = (Arc::downgrade(store), mpsc::sync_channel(1));
        let (mut last, mut verified) = (Instant::now(), None);
        let thread = thread::Builder::new().name("tenure-store".into()).spawn(move || {
            while let Some(store) = kept.upgrade().filter(|store| !store.checkpointer.is_stopping())
            {
                store.space.count_devices();
                let working = Some(store.space.working());
                if std::mem::replace(&mut verified, working) != working {
                    store.verify();
                }
                let is_due =
                    last.elapsed() >= interval && !store.checkpointer.unchanged.load(Relaxed);
                let journal = store.space.array.journal();
                let is_wanted = journal.wants_checkpoint();
                if std::mem::take(&mut at_once) || is_due || is_wanted {
                    store.checkpointer.unchanged.store(true, Relaxed);
                    let covered = store.checkpoint(|| store.checkpointer.is_stopping());
                    // Retiring voids the older checkpoints, an absent device's too, so it waits
                    // until the journal needs the room.
                    covered.filter(|_| is_wanted).inspect(|&mark| journal.retire(mark));
                    store.checkpointer.checkpointed.notify_waiters();
                    last = Instant::now();
                }
                drop(store);
                _ = woken.recv_timeout(TICK.min(interval));
            }
        })?;
        *store.checkpointer.thread.lock() = Some((thread, wake));
        Ok(())
    }

    pub fn note_change(&self) {
        if self.unchanged.load(Relaxed) {
            self.unchanged.store(false, Relaxed);
        }
    }

    /// Holds up purges that come faster than checkpoints retire them. Any client whose POST the
    /// origin accepts makes one, and a full journal would fold them into a purge of everything.
    pub async fn room_in(&self, journal: &Journal) {
        loop {
            let checkpointed = pin!(self.checkpointed.notified());
            if self.is_stopping() || !journal.awaits_checkpoint() {
                return;
            }
            self.wake();
            checkpointed.await;
        }
    }

    pub fn wake(&self) {
        self.thread.lock().iter().for_each(|(_, wake)| _ = wake.try_send(()));
    }

    /// Abandons a checkpoint in progress, and waits for the thread.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.checkpointed.notify_waiters();
        let thread = self.thread.lock().take();
        if let Some((thread, wake)) = thread {
            drop(wake);
            _ = thread.join();
        }
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
