//! The body of an origin's response.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::OriginError;
use super::connection::OriginConnection;
use super::pool::ConnectionPool;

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
        let mut body = Self { ahead: Bytes::new(), incoming, state, pool };
        if body.incoming.is_end_stream() {
            body.end();
        }
        body
    }

    /// Reads to the end, or until it has `enough`, without consuming anything.
    pub(super) async fn preview(&mut self, enough: usize) -> Result<&[u8], OriginError> {
        let mut seen = Vec::new();
        while seen.len() < enough
            && let Some(frame) = self.frame().await
        {
            seen.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        self.ahead = seen.into();
        Ok(&self.ahead)
    }

    fn end(&mut self) {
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
        let origin = &this.pool.origin;
        let piece = ready!(connection.poll_data(cx, &mut this.incoming, origin.read_timeout));
        match &piece {
            Some(Ok(data)) => {
                origin.metrics.bytes.add(data.len() as u64);
                // A reader that knows the length need not poll again.
                if this.incoming.is_end_stream() {
                    this.end();
                }
            }
            Some(Err(error)) => {
                origin.metrics.failure(error, &this.pool.server().url);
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
        let rest = self.incoming.size_hint().exact();
        let exact = |rest: u64| SizeHint::with_exact(rest.saturating_add(self.ahead.len() as u64));
        rest.map_or_else(SizeHint::default, exact)
    }
}
