//! The limit on origin requests in progress.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::fault::Fault;

/// A count rather than a semaphore: nothing queues, and a reload may change the limit.
#[derive(Clone, Default)]
pub struct Permits(Arc<AtomicUsize>);

pub struct Permit(Permits);

impl Permits {
    pub fn take(&self, limit: usize) -> Result<Permit, Fault> {
        let (before, permit) = (self.0.fetch_add(1, Relaxed), Permit(self.clone()));
        if before < limit { Ok(permit) } else { Err(Fault::BUSY) }
    }

    pub fn taken(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
