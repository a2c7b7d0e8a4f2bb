//! Ends the workers' writing, and waits for what they have begun.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct WriteBarrier {
    closed: AtomicBool,
    permits: CachePadded<Mutex<usize>>,
    returned: Condvar,
}

/// Held for as long as a write is in progress.
pub struct WritePermit(Arc<WriteBarrier>);

impl WriteBarrier {
    pub fn is_open(&self) -> bool {
        !self.closed.load(SeqCst)
    }

    pub fn enter(self: &Arc<Self>) -> Option<WritePermit> {
        let mut permits = self.permits.lock();
        self.is_open().then(|| {
            *permits += 1;
            WritePermit(self.clone())
        })
    }

    /// False if it was closed already.
    pub fn close(&self, timeout: Duration) -> bool {
        let was_open = !self.closed.swap(true, SeqCst);
        self.returned.wait_while_for(&mut self.permits.lock(), |permits| *permits > 0, timeout);
        was_open
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        *self.0.permits.lock() -= 1;
        self.0.returned.notify_all();
    }
}
