//! The body of an origin's response.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::connection::OriginConnection;
use super::error::OriginError;
use super::pool::ConnectionPool;
use super::slow_clients::MonitoredPermit;

/// The length of an error document or a redirect's body that is worth reading.
const SHORT_BODY: usize = 16 << 10;
/// Opening another connection is quicker than waiting longer for a body that nobody wants.
const DISCARD_TIMEOUT: Duration = Duration::from_millis(100);

/// Dropping it before its end closes the connection.
///
/// Its pieces, like the response's header values, share the connection's read buffer: copy
/// whatever is to be kept for long.
pub struct OriginBody {
    /// Read ahead by [`Self::preview`], and still to be handed out.
    ahead: Bytes,
    incoming: Incoming,
    state: BodyState,
    pool: Rc<ConnectionPool>,
    /// Released when the body ends, fails or is dropped, or when its reader proves slow.
    permit: Option<Rc<MonitoredPermit>>,
}

enum BodyState {
    Reading(OriginConnection),
    Ended,
    /// Kept, so that polling again can never make a cut body look whole.
    Failed(OriginError),
}

impl OriginBody {
    pub(super) fn new(
        incoming: Incoming,
        connection: OriginConnection,
        pool: Rc<ConnectionPool>,
    ) -> Self {
        let state = BodyState::Reading(connection);
        let mut body = Self { ahead: Bytes::new(), incoming, state, pool, permit: None };
        if body.incoming.is_end_stream() {
            body.end();
        }
        body
    }

    pub(super) fn hold(&mut self, permit: Rc<MonitoredPermit>) {
        permit.set_awaits_client(true);
        self.permit = matches!(self.state, BodyState::Reading(_)).then_some(permit);
    }

    /// The pool of the server that sent it.
    pub(super) fn pool(&self) -> &Rc<ConnectionPool> {
        &self.pool
    }

    /// Gives `content` in place of what the origin sent.
    pub(super) fn replace(&mut self, content: Bytes) {
        (self.ahead, self.state) = (content, BodyState::Ended);
    }

    /// Reads a short body to its end, so that its connection can be used again.
    pub(super) async fn discard(mut self) {
        drop(tokio::time::timeout(DISCARD_TIMEOUT, self.preview()).await);
    }

    /// Reads to the end, or at least [`SHORT_BODY`] bytes, without consuming anything.
    pub(super) async fn preview(&mut self) -> Result<&[u8], OriginError> {
        let mut seen = Vec::new();
        while seen.len() < SHORT_BODY
            && let Some(frame) = self.frame().await
        {
            seen.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        self.ahead = seen.into();
        Ok(&self.ahead)
    }

    fn end(&mut self) {
        self.permit = None;
        if let BodyState::Reading(connection) = std::mem::replace(&mut self.state, BodyState::Ended)
        {
            self.pool.put(connection);
        }
    }
}

impl Body for OriginBody {
    type Data = Bytes;
    type Error = OriginError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, OriginError>>> {
        let this = self.get_mut();
        if !this.ahead.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut this.ahead)))));
        }
        let connection = match &mut this.state {
            BodyState::Reading(connection) => connection,
            BodyState::Ended => return Poll::Ready(None),
            BodyState::Failed(error) => return Poll::Ready(Some(Err(error.clone()))),
        };
        let server = &this.pool.server;
        let polled = connection.poll_data(cx, &mut this.incoming, server.read_timeout);
        match &this.permit {
            Some(permit) if polled.is_pending() => permit.set_awaits_body(cx.waker()),
            Some(permit) => permit.set_awaits_client(true),
            None => {}
        }
        let Poll::Ready(piece) = polled else { return Poll::Pending };
        match &piece {
            Some(Ok(data)) => {
                server.metrics.bytes.add(data.len() as u64);
                // A reader that knows the length need not poll again.
                if this.incoming.is_end_stream() {
                    this.end();
                }
            }
            Some(Err(error)) => {
                server.metrics.failure(error, &server.url);
                this.permit = None;
                this.state = BodyState::Failed(error.clone());
            }
            None => this.end(),
        }
        Poll::Ready(piece.map(|piece| piece.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.ahead.is_empty() && matches!(self.state, BodyState::Ended)
    }

    fn size_hint(&self) -> SizeHint {
        let has_ended = matches!(self.state, BodyState::Ended);
        let rest = if has_ended { Some(0) } else { self.incoming.size_hint().exact() };
        let exact = |rest: u64| SizeHint::with_exact(rest.saturating_add(self.ahead.len() as u64));
        rest.map_or_else(SizeHint::default, exact)
    }
}
