//! The body of an origin's response.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use super::OriginError;
use super::connection::Connection;
use super::pool::Pool;

/// Dropping it before its end closes the connection.
///
/// Its pieces, like the response's header values, share the connection's read buffer: copy
/// whatever is to be kept for long.
pub struct OriginBody {
    /// Read ahead by [`Self::preview`], and still to be handed out.
    ahead: Bytes,
    incoming: Incoming,
    state: State,
    pool: Rc<Pool>,
}

enum State {
    Reading(Connection),
    Ended,
    /// Kept, so that polling again can never make a cut body look whole.
    Failed(OriginError),
}

impl OriginBody {
    pub(super) fn new(incoming: Incoming, connection: Connection, pool: Rc<Pool>) -> Self {
        let state = State::Reading(connection);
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
        if let State::Reading(connection) = std::mem::replace(&mut self.state, State::Ended) {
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
            State::Reading(connection) => connection,
            State::Ended => return Poll::Ready(None),
            State::Failed(error) => return Poll::Ready(Some(Err(error.clone()))),
        };
        let origin = &this.pool.origin;
        let piece = ready!(connection.poll_data(cx, &mut this.incoming, origin.read_timeout));
        match &piece {
            Some(Ok(data)) => {
                origin.report.bytes.add(data.len() as u64);
                // A reader that knows the length need not poll again.
                if this.incoming.is_end_stream() {
                    this.end();
                }
            }
            Some(Err(error)) => {
                origin.report.failure(error, &this.pool.server().url);
                this.state = State::Failed(error.clone());
            }
            None => this.end(),
        }
        Poll::Ready(piece.map(|piece| piece.map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.ahead.is_empty() && matches!(self.state, State::Ended)
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.incoming.size_hint().exact();
        let exact = |rest: u64| SizeHint::with_exact(rest.saturating_add(self.ahead.len() as u64));
        rest.map_or_else(SizeHint::default, exact)
    }
}
