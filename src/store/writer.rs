//! One worker's writing: a task that turns its backlog into batches as fast as the devices allow.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_all;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::handle::EntryHandle;
use super::state::Store;
use super::write_queue::WriteQueue;
use crate::disk::{CacheDevice, Engine};

/// The longest that a fill is held up for the devices. A healthy one makes room in milliseconds.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

/// After waiting in vain, fills go at their own pace for this long and their records are shed.
const SHEDDING: Duration = Duration::from_secs(1);

/// What a worker has not written in this time, closing the store writes without pacing.
const LONGEST_DRAIN: Duration = Duration::from_secs(1);

pub struct RecordWriter {
    store: Arc<Store>,
    engine: Engine,
    write_queue: RefCell<WriteQueue>,
    work: Notify,
    in_flight: Cell<usize>,
    ended: Cell<bool>,
    shedding_until: Cell<Option<Instant>>,
}

impl RecordWriter {
    pub fn start(store: Arc<Store>, engine: Engine) -> Rc<Self> {
        let writer = Rc::new(Self {
            store,
            engine,
            write_queue: RefCell::default(),
            work: Notify::new(),
            in_flight: Cell::new(0),
            ended: Cell::new(false),
            shedding_until: Cell::new(None),
        });
        tokio::task::spawn_local(writer.clone().run());
        writer
    }

    /// The task runs behind those that are ready now, so what they insert joins the same batch.
    pub fn queue(&self, handles: impl Iterator<Item = EntryHandle>) {
        let mut write_queue = self.write_queue.borrow_mut();
        write_queue.extend(handles);
        if !write_queue.is_empty() {
            self.work.notify_one();
        }
    }

    /// Lets the task end once the backlog is empty.
    pub fn end(&self) {
        self.ended.set(true);
        self.work.notify_one();
    }

    pub async fn room(&self) {
        let has_room = || self.store.has_room_in_ram();
        if has_room() || self.shedding_until.get().is_some_and(|until| Instant::now() < until) {
            return;
        }
        if !Box::pin(self.until(has_room, LONGEST_WAIT)).await {
            self.shedding_until.set(Some(Instant::now() + SHEDDING));
        }
    }

    pub async fn drain(&self) {
        self.until(|| self.is_idle(), LONGEST_DRAIN).await;
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.get() == 0 && self.write_queue.borrow().is_empty()
    }

    async fn until(&self, is_done: impl Fn() -> bool, longest: Duration) -> bool {
        let done = async {
            loop {
                let progress = pin!(self.store.progress.notified());
                if is_done() {
                    return;
                }
                progress.await;
            }
        };
        timeout(longest, done).await.is_ok()
    }

    async fn run(self: Rc<Self>) {
        self.store.verified.wait().await;
        loop {
            while self.begin_batch().await.is_some() {}
            if !self.store.barrier.is_open() {
                // Whoever closed it writes what waits.
                self.write_queue.take();
            }
            self.store.progress.notify_waiters();
            if self.ended.get() {
                return;
            }
            self.work.notified().await;
        }
    }

    /// None when there is nothing more to write.
    async fn begin_batch(self: &Rc<Self>) -> Option<()> {
        let store = &*self.store;
        let choices =
            self.write_queue.borrow_mut().choices(store).filter(|_| store.barrier.is_open())?;
        // The best device that is ready, so that a slow one holds up nothing but itself.
        let ready = async |device: &CacheDevice| (device.number(), device.write_room().await);
        let first = select_all(choices.into_iter().map(|device| Box::pin(ready(device))));
        // They may have stalled since they were chosen.
        let Ok(((device, room), ..)) = timeout(LONGEST_WAIT, first).await else { return Some(()) };
        let permit = store.barrier.enter()?;
        let Some(bytes) = room else {
            store.notice_faults();
            self.write_queue.borrow_mut().pass_over(device);
            return Some(());
        };
        let batch = self.write_queue.borrow_mut().batch(store, device, bytes);
        if !batch.placements.is_empty() {
            let (writer, write) = (self.clone(), self.engine.write(device, &batch.placements));
            self.in_flight.set(self.in_flight.get() + 1);
            tokio::task::spawn_local(async move {
                let written = write.await.is_ok();
                writer.write_queue.borrow_mut().settle(&writer.store, batch, written);
                drop(permit);
                writer.in_flight.set(writer.in_flight.get() - 1);
                writer.queue(std::iter::empty());
                writer.store.progress.notify_waiters();
            });
        }
        Some(())
    }
}
