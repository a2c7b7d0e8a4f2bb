//! A response's body, whose frames are charged to a budget or else sent in pieces.

use std::error::Error;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http::{Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::charges::{BudgetCharge, ChargedBytes, ConnectionBudget, SlotContent};
use crate::server::service::{Reread, ResponseBody};

/// Each of a connection's streams may hold one piece.
const PIECE: usize = 4 << 10;

/// A part of a range keeps its whole block in memory, so one under half a block is copied.
const COPIED_PART: usize = 128 << 10;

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
    pub fn wrap(response: Response<B>, budget: Rc<ConnectionBudget>) -> Response<Self> {
        let is_partial = response.status() == StatusCode::PARTIAL_CONTENT;
        response.map(|body| Self { body, budget, is_partial, rest: None, oversized: None })
    }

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
