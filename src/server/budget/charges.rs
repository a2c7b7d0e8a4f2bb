//! The budgets of a worker and of a connection, and the connection's slot.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout};

use crate::server::activity::Activity;

/// Shared among the workers, so that nothing is read twice until many streams are waiting.
pub const PROCESS_BUDGET: usize = 16 << 20;

/// Two blocks: enough that a connection does not depend on the worker's budget for its speed.
pub const CONNECTION_BUDGET: usize = 512 << 10;

/// How long the slot's stream may go without sending a piece before another may take the slot.
const STALLED: Duration = Duration::from_millis(20);

/// How often a stream that waits for the slot checks whether the socket takes data again.
const BLOCKED_INTERVAL: Duration = Duration::from_millis(250);

/// The bytes that one worker's streams may still hold.
#[derive(Clone)]
pub struct WorkerBudget(pub(super) Rc<Cell<usize>>);

impl WorkerBudget {
    pub fn one_of(workers: usize) -> Self {
        Self(Rc::new(Cell::new(PROCESS_BUDGET / workers)))
    }
}

/// Bytes on their way to the socket. hyper drops this when it has sent them.
pub struct ChargedBytes {
    pub(super) bytes: Bytes,
    pub(super) _charge: BudgetCharge,
}

pub enum BudgetCharge {
    Worker { budget: WorkerBudget, size: usize },
    Connection { _permit: OwnedSemaphorePermit },
    Over { _until_sent: oneshot::Sender<()> },
}

impl Drop for BudgetCharge {
    fn drop(&mut self) {
        if let Self::Worker { budget, size } = self {
            budget.0.update(|free| free + *size);
        }
    }
}

impl Buf for ChargedBytes {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}

pub struct ConnectionBudget {
    worker: WorkerBudget,
    own: Arc<Semaphore>,
    slot: RefCell<Weak<SlotContent>>,
    /// Only the stream at the head of this queue watches the slot.
    slot_queue: Mutex<()>,
    slot_freed: Rc<Notify>,
    activity: Rc<Activity>,
}

/// Owned by the stream that has the slot. Another takes the slot by emptying `frame`.
pub struct SlotContent {
    pub frame: Cell<Option<Bytes>>,
    pub last_used: Cell<Instant>,
    freed: Rc<Notify>,
}

impl Drop for SlotContent {
    fn drop(&mut self) {
        self.freed.notify_waiters();
    }
}

impl ConnectionBudget {
    pub fn new(worker: WorkerBudget, activity: Rc<Activity>) -> Rc<Self> {
        Rc::new(Self {
            worker,
            own: Arc::new(Semaphore::new(CONNECTION_BUDGET)),
            slot: RefCell::default(),
            slot_queue: Mutex::default(),
            slot_freed: Rc::default(),
            activity,
        })
    }

    pub fn try_charge(&self, size: usize) -> Option<BudgetCharge> {
        if let Some(left) = self.worker.0.get().checked_sub(size) {
            self.worker.0.set(left);
            return Some(BudgetCharge::Worker { budget: self.worker.clone(), size });
        }
        let _permit = self.own.clone().try_acquire_many_owned(permits(size)).ok()?;
        Some(BudgetCharge::Connection { _permit })
    }

    pub async fn charge(&self, size: usize) -> Option<BudgetCharge> {
        if let Some(charge) = self.try_charge(size) {
            return Some(charge);
        }
        let _permit = self.own.clone().acquire_many_owned(permits(size)).await.ok()?;
        Some(BudgetCharge::Connection { _permit })
    }

    fn try_take_slot(&self) -> Option<Rc<SlotContent>> {
        if let Some(holder) = self.slot.borrow().upgrade() {
            // While the socket is full no stream can send, so the holder is not to blame.
            if holder.last_used.get().elapsed() < STALLED || self.activity.is_blocked() {
                return None;
            }
            holder.frame.take();
        }
        let (last_used, freed) = (Cell::new(Instant::now()), self.slot_freed.clone());
        let content = Rc::new(SlotContent { frame: Cell::default(), last_used, freed });
        self.slot.replace(Rc::downgrade(&content));
        Some(content)
    }

    pub async fn take_slot(&self) -> Rc<SlotContent> {
        let _first = self.slot_queue.lock().await;
        loop {
            if let Some(content) = self.try_take_slot() {
                return content;
            }
            let interval = if self.activity.is_blocked() { BLOCKED_INTERVAL } else { STALLED };
            let _ = timeout(interval, self.slot_freed.notified()).await;
        }
    }

    pub fn has_slot(&self, content: &Rc<SlotContent>) -> bool {
        self.slot.borrow().as_ptr() == Rc::as_ptr(content)
    }
}

fn permits(size: usize) -> u32 {
    size.min(CONNECTION_BUDGET) as u32
}
