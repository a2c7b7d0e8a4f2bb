//! Ends the workers' writing, and waits for what they have begun.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Gate {
    closed: AtomicBool,
    passes: CachePadded<Mutex<usize>>,
    returned: Condvar,
}

/// Held for as long as a write is in progress.
pub struct Pass(Arc<Gate>);

impl Gate {
    pub fn is_open(&self) -> bool {
        !self.closed.load(SeqCst)
    }

    pub fn enter(self: &Arc<Self>) -> Option<Pass> {
        let mut passes = self.passes.lock();
        self.is_open().then(|| {
            *passes += 1;
            Pass(self.clone())
        })
    }

    /// False if it was closed already.
    pub fn close(&self, patience: Duration) -> bool {
        let was_open = !self.closed.swap(true, SeqCst);
        self.returned.wait_while_for(&mut self.passes.lock(), |passes| *passes > 0, patience);
        was_open
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        *self.0.passes.lock() -= 1;
        self.0.returned.notify_all();
    }
}
