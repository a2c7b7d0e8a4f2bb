//! The engine for where io_uring is denied: blocking calls on threads.
//!
//! Each device has threads of its own, so one that hangs holds up no other, and its reads and writes
//! have separate ones, so a read never queues behind a write. They are started as load needs them.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::thread;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::transfer::{Finished, Transfer};
use crate::disk::Device;
use crate::disk::medium::Medium;

/// An NVMe drive needs about this many reads at once to near its rated speed.
const READERS: usize = 32;
/// Writes are few and large.
const WRITERS: usize = 4;
/// These threads call nothing deep.
const STACK_SIZE: usize = 256 << 10;

/// One device's threads, shared by all workers.
pub struct Crew {
    readers: Arc<Lane>,
    writers: Arc<Lane>,
}

impl Crew {
    pub fn new(device: &Device) -> Self {
        let lane = |most_threads| {
            let (medium, work) = (device.medium.clone(), Condvar::new());
            Arc::new(Lane { medium, most_threads, queue: Mutex::default(), work })
        };
        Self { readers: lane(READERS), writers: lane(WRITERS) }
    }

    pub fn start(&self, slot: usize, transfer: Transfer, mailbox: Arc<Mailbox>) {
        let is_read = matches!(transfer, Transfer::Read { .. });
        let lane = if is_read { &self.readers } else { &self.writers };
        lane.push(Job { slot, transfer, mailbox });
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        for lane in [&self.readers, &self.writers] {
            lane.queue.lock().closed = true;
            lane.work.notify_all();
        }
    }
}

struct Lane {
    medium: Arc<dyn Medium>,
    most_threads: usize,
    queue: Mutex<Queue>,
    work: Condvar,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    threads: usize,
    closed: bool,
}

struct Job {
    slot: usize,
    transfer: Transfer,
    mailbox: Arc<Mailbox>,
}

impl Job {
    fn finish(self, result: io::Result<()>) {
        self.mailbox.deliver(Finished { slot: self.slot, transfer: self.transfer, result });
    }
}

impl Lane {
    fn push(self: &Arc<Self>, job: Job) {
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        if self.work.notify_one() || queue.threads == self.most_threads {
            return;
        }
        let lane = self.clone();
        let thread = thread::Builder::new().name("tenure-io".into()).stack_size(STACK_SIZE);
        match thread.spawn(move || lane.serve()) {
            Ok(_) => queue.threads += 1,
            Err(_) if queue.threads > 0 => {}
            Err(cause) => {
                if let Some(job) = queue.jobs.pop_back() {
                    job.finish(Err(cause));
                }
            }
        }
    }

    fn serve(&self) {
        let mut queue = self.queue.lock();
        loop {
            self.work.wait_while(&mut queue, |queue| queue.jobs.is_empty() && !queue.closed);
            let Some(mut job) = queue.jobs.pop_front() else { return };
            MutexGuard::unlocked(&mut queue, || {
                let result = job.transfer.perform(&*self.medium);
                job.finish(result);
            });
        }
    }
}

/// Where one worker's finished transfers wait for it.
#[derive(Default)]
pub struct Mailbox(Mutex<(Vec<Finished>, Option<Waker>)>);

impl Mailbox {
    fn deliver(&self, finished: Finished) {
        let waker = {
            let (waiting, waker) = &mut *self.0.lock();
            waiting.push(finished);
            waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub fn poll(&self, cx: &Context<'_>, finished: &mut Vec<Finished>) {
        let (waiting, waker) = &mut *self.0.lock();
        finished.append(waiting);
        *waker = Some(cx.waker().clone());
    }
}
