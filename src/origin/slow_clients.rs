//! Takes the permit from a request that waits for its client rather than for its origin.
//!
//! Such a request, a slow download or a slow upload, goes on without a permit. A timer on each
//! worker samples what its requests are waiting for, so the requests themselves read no clock.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::task::Waker;
use std::time::Duration;

use super::limiter::FillPermit;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// A request loses its permit once this many more samples found it waiting for the client than
/// for the origin. So a client that reads steadily but slowly counts, and a short pause does not.
const SLOW_SAMPLES: u32 = 3;

#[derive(Default)]
pub struct SlowClientMonitor {
    /// The timer runs for as long as this is not empty.
    permits: RefCell<Vec<Weak<MonitoredPermit>>>,
}

pub struct MonitoredPermit {
    permit: Cell<Option<FillPermit>>,
    awaits_client: Cell<bool>,
    /// The reader of a body that had nothing to give.
    reader: Cell<Option<Waker>>,
    slow_samples: Cell<u32>,
}

impl SlowClientMonitor {
    pub fn watch(self: &Rc<Self>, permit: FillPermit) -> Rc<MonitoredPermit> {
        let (awaits_client, reader, slow_samples) = Default::default();
        let permit = Cell::new(Some(permit));
        let permit = Rc::new(MonitoredPermit { permit, awaits_client, reader, slow_samples });
        let mut permits = self.permits.borrow_mut();
        if permits.is_empty() {
            tokio::task::spawn_local(self.clone().run());
        }
        if permits.len() == permits.capacity() {
            // A finished request's memory is reused while it is still in the CPU's cache.
            permits.retain(|permit| permit.strong_count() > 0);
            let alive = permits.len();
            permits.reserve(alive);
        }
        permits.push(Rc::downgrade(&permit));
        permit
    }

    async fn run(self: Rc<Self>) {
        while !self.permits.borrow().is_empty() {
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            self.permits.borrow_mut().retain(|permit| permit.upgrade().is_some_and(|p| p.sample()));
        }
    }
}

impl MonitoredPermit {
    pub fn set_awaits_client(&self, awaits_client: bool) {
        self.awaits_client.set(awaits_client);
    }

    /// Notes that `reader` is waiting for the origin to send more of the body.
    pub fn set_awaits_body(&self, reader: &Waker) {
        self.awaits_client.set(false);
        self.reader.set(Some(reader.clone()));
    }

    /// Returns whether the permit is still held.
    fn sample(&self) -> bool {
        let slow_samples = if self.awaits_client.get() {
            self.slow_samples.get() + 1
        } else {
            // The reader may have stopped waiting. If it has not, it polls again and says so.
            if let Some(reader) = self.reader.take() {
                self.awaits_client.set(true);
                reader.wake();
            }
            self.slow_samples.get().saturating_sub(1)
        };
        self.slow_samples.set(slow_samples);
        if slow_samples == SLOW_SAMPLES {
            drop(self.permit.take());
        }
        slow_samples < SLOW_SAMPLES
    }
}
