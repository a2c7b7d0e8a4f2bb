//! Bounds the response bytes that HTTP/2 streams hold while their clients do not read.
//!
//! hyper takes a frame from every stream at once and keeps it until the client's window opens, so a
//! hundred unread streams would hold a hundred blocks. Making the later streams wait would deadlock
//! a client that reads the last one first. Instead, a frame that fits no budget is dropped, and is
//! read from the cache again when there is room or when the client is seen to want it:
//!
//! 1. A frame is passed on whole if it fits the worker's budget or else the connection's.
//! 2. Otherwise hyper gets a small copy of its start. That piece is freed when it has been sent.
//! 3. Once it has been, the stream waits for room, or for the connection's one slot. The slot holds
//!    a frame that is sent piece by piece, and a stream that has stalled loses it to the next.
//!
//! A frame that cannot be read again, such as a relayed one, is passed on whole, and the next is not
//! taken until it has been sent.

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::future::LocalBoxFuture;
use http::{Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use tokio::sync::{Mutex, Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, timeout};

use super::activity::Activity;
use super::body::{Reread, ResponseBody};

/// Shared among the workers, so that nothing is read twice until many streams are waiting.
const PROCESS_BUDGET: usize = 16 << 20;

/// Four blocks: enough that a connection does not depend on the worker's budget for its speed.
const CONNECTION_BUDGET: usize = 1 << 20;

/// Each of a connection's streams may hold one piece.
const PIECE: usize = 4 << 10;

/// A part of a range keeps its whole block in memory, so one under half a block is copied.
const COPIED_PART: usize = 128 << 10;

/// How long the slot's stream may go without sending a piece before another may take the slot.
const STALLED: Duration = Duration::from_millis(20);

/// How often a stream that waits for the slot checks whether the socket takes data again.
const BLOCKED_INTERVAL: Duration = Duration::from_millis(250);

/// The bytes that one worker's streams may still hold.
#[derive(Clone)]
pub struct WorkerBudget(Rc<Cell<usize>>);

impl WorkerBudget {
    pub fn one_of(workers: usize) -> Self {
        Self(Rc::new(Cell::new(PROCESS_BUDGET / workers)))
    }
}

/// Bytes on their way to the socket. hyper drops this when it has sent them.
pub struct ChargedBytes {
    bytes: Bytes,
    _charge: BudgetCharge,
}

enum BudgetCharge {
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
struct SlotContent {
    frame: Cell<Option<Bytes>>,
    last_used: Cell<Instant>,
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

    pub fn apply<B>(self: Rc<Self>, response: Response<B>) -> Response<BudgetedBody<B>> {
        let is_partial = response.status() == StatusCode::PARTIAL_CONTENT;
        response.map(|body| BudgetedBody {
            body,
            budget: self,
            is_partial,
            rest: None,
            oversized: None,
        })
    }

    fn try_charge(&self, size: usize) -> Option<BudgetCharge> {
        if let Some(left) = self.worker.0.get().checked_sub(size) {
            self.worker.0.set(left);
            return Some(BudgetCharge::Worker { budget: self.worker.clone(), size });
        }
        let _permit = self.own.clone().try_acquire_many_owned(permits(size)).ok()?;
        Some(BudgetCharge::Connection { _permit })
    }

    async fn charge(&self, size: usize) -> Option<BudgetCharge> {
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

    async fn take_slot(&self) -> Rc<SlotContent> {
        let _first = self.slot_queue.lock().await;
        loop {
            if let Some(content) = self.try_take_slot() {
                return content;
            }
            let interval = if self.activity.is_blocked() { BLOCKED_INTERVAL } else { STALLED };
            let _ = timeout(interval, self.slot_freed.notified()).await;
        }
    }

    fn has_slot(&self, content: &Rc<SlotContent>) -> bool {
        self.slot.borrow().as_ptr() == Rc::as_ptr(content)
    }
}

fn permits(size: usize) -> u32 {
    size.min(CONNECTION_BUDGET) as u32
}

#[derive(Debug, thiserror::Error)]
#[error("the response left the cache while its client was not reading")]
struct NoLongerStored;

/// The next bytes of a frame, and what follows them in it.
struct FrameStep(ChargedBytes, Option<FrameRest>);

type FrameRest = LocalBoxFuture<'static, Result<FrameStep, NoLongerStored>>;

/// A frame that did not fit the budget.
struct SplitFrame {
    budget: Rc<ConnectionBudget>,
    reread: Reread,
    size: usize,
    sent: usize,
    slot: Option<Rc<SlotContent>>,
}

impl SplitFrame {
    /// Copies the next piece of `frame`, and keeps the frame only if this stream has the slot.
    fn send_piece(mut self, frame: Bytes) -> FrameStep {
        let end = self.size.min(self.sent + PIECE);
        let bytes = Bytes::copy_from_slice(&frame[self.sent..end]);
        self.sent = end;
        self.slot = self.slot.filter(|content| self.budget.has_slot(content));
        if let Some(content) = &self.slot {
            content.frame.set(Some(frame));
            content.last_used.set(Instant::now());
        }
        let (_until_sent, piece_sent) = oneshot::channel();
        let rest = (self.sent < self.size).then(|| -> FrameRest {
            Box::pin(async move {
                let _dropped = piece_sent.await;
                self.resume().await
            })
        });
        FrameStep(ChargedBytes { bytes, _charge: BudgetCharge::Over { _until_sent } }, rest)
    }

    async fn resume(mut self) -> Result<FrameStep, NoLongerStored> {
        let held = self.slot.as_ref().and_then(|content| content.frame.take());
        let (frame, charge) = match held {
            Some(frame) => (frame, self.budget.try_charge(self.size)),
            None => {
                let charge;
                (charge, self.slot) = tokio::select! {
                    biased;
                    charge = self.budget.charge(self.size) => (charge, None),
                    content = self.budget.take_slot() => (None, Some(content)),
                };
                let frame = (self.reread)().await.filter(|frame| frame.len() == self.size);
                (frame.ok_or(NoLongerStored)?, charge)
            }
        };
        Ok(match charge {
            Some(_charge) => {
                FrameStep(ChargedBytes { bytes: frame.slice(self.sent..), _charge }, None)
            }
            None => self.send_piece(frame),
        })
    }
}

pub struct BudgetedBody<B> {
    body: B,
    budget: Rc<ConnectionBudget>,
    is_partial: bool,
    rest: Option<FrameRest>,
    /// Closes when a frame that fitted no budget has been sent.
    oversized: Option<oneshot::Receiver<()>>,
}

impl<B: ResponseBody> BudgetedBody<B> {
    fn admit(&mut self, mut bytes: Bytes) -> ChargedBytes {
        let size = bytes.len();
        if self.is_partial && size < COPIED_PART {
            bytes = Bytes::copy_from_slice(&bytes);
        }
        if let Some(_charge) = self.budget.try_charge(size) {
            return ChargedBytes { bytes, _charge };
        }
        let Some(reread) = self.body.reread() else {
            let (_until_sent, sent) = oneshot::channel();
            self.oversized = Some(sent);
            return ChargedBytes { bytes, _charge: BudgetCharge::Over { _until_sent } };
        };
        let (budget, slot) = (self.budget.clone(), None);
        let piece;
        FrameStep(piece, self.rest) =
            SplitFrame { budget, reread, size, sent: 0, slot }.send_piece(bytes);
        piece
    }
}

impl<B: ResponseBody> Body for BudgetedBody<B> {
    type Data = ChargedBytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<ChargedBytes>, Self::Error>>> {
        if let Some(rest) = &mut self.rest {
            let step = ready!(rest.as_mut().poll(context));
            self.rest = None;
            let bytes;
            FrameStep(bytes, self.rest) = step?;
            return Poll::Ready(Some(Ok(Frame::data(bytes))));
        }
        if let Some(sent) = &mut self.oversized {
            let _dropped = ready!(Pin::new(sent).poll(context));
            self.oversized = None;
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        let admit = |frame: Frame<Bytes>| frame.map_data(|bytes| self.admit(bytes));
        Poll::Ready(frame.map(|frame| frame.map(admit).map_err(Into::into)))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.rest.is_none() { self.body.size_hint() } else { SizeHint::default() }
    }
}

#[cfg(test)]
mod tests;
