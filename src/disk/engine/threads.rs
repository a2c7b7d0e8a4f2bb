//! The engine for where io_uring is denied: blocking calls on threads.
//!
//! Each device has threads of its own, so one that hangs holds up no other, and its reads and writes
//! have separate ones, so a read never queues behind a write. They are started as load needs them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::transfer::{FinishedTransfer, Transfer};
use crate::disk::device::CacheDevice;
use crate::disk::medium::Medium;

/// An NVMe drive needs about this many reads at once to near its rated speed.
const READERS: usize = 32;
/// Writes are few and large.
const WRITERS: usize = 4;
/// These threads call nothing deep.
const STACK_SIZE: usize = 256 << 10;

/// One device's threads, shared by all workers.
pub struct IoThreads {
    readers: Arc<ThreadPool>,
    writers: Arc<ThreadPool>,
}

impl IoThreads {
    pub fn new(device: &CacheDevice) -> Self {
        let pool = |most_threads| {
            let (medium, work) = (device.medium.clone(), Condvar::new());
            Arc::new(ThreadPool { medium, most_threads, queue: Mutex::default(), work })
        };
        Self { readers: pool(READERS), writers: pool(WRITERS) }
    }

    pub fn start(&self, slot: usize, transfer: Transfer, completions: Arc<CompletionQueue>) {
        let is_read = matches!(transfer, Transfer::Read { .. });
        let pool = if is_read { &self.readers } else { &self.writers };
        pool.push(IoJob { slot, transfer, completions });
    }
}

impl Drop for IoThreads {
    fn drop(&mut self) {
        for pool in [&self.readers, &self.writers] {
            pool.queue.lock().closed = true;
            pool.work.notify_all();
        }
    }
}

struct ThreadPool {
    medium: Arc<dyn Medium>,
    most_threads: usize,
    queue: Mutex<JobQueue>,
    work: Condvar,
}

#[derive(Default)]
struct JobQueue {
    jobs: VecDeque<IoJob>,
    threads: usize,
    closed: bool,
}

struct IoJob {
    slot: usize,
    transfer: Transfer,
    completions: Arc<CompletionQueue>,
}

impl IoJob {
    fn finish(self, result: io::Result<()>) {
        self.completions.deliver(FinishedTransfer {
            slot: self.slot,
            transfer: self.transfer,
            result,
        });
    }
}

impl ThreadPool {
    fn push(self: &Arc<Self>, job: IoJob) {
        let mut queue = self.queue.lock();
        queue.jobs.push_back(job);
        if self.work.notify_one() || queue.threads == self.most_threads {
            return;
        }
        let pool = self.clone();
        let thread = thread::Builder::new().name("tenure-io".into()).stack_size(STACK_SIZE);
        match thread.spawn(move || pool.serve()) {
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
pub struct CompletionQueue(Mutex<(Vec<FinishedTransfer>, Option<Waker>)>);

impl CompletionQueue {
    fn deliver(&self, finished: FinishedTransfer) {
        let waker = {
            let (waiting, waker) = &mut *self.0.lock();
            waiting.push(finished);
            waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub fn poll(&self, cx: &Context<'_>, finished: &mut Vec<FinishedTransfer>) {
        let (waiting, waker) = &mut *self.0.lock();
        finished.append(waiting);
        *waker = Some(cx.waker().clone());
    }
}
