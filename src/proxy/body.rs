//! The body that hyper polls, which also counts what it hands over.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::LocalBoxStream;
use http::StatusCode;
use http_body::{Body, Frame, SizeHint};

use super::fault::{Fault, Setback};
use super::outcome::Outcome;
use super::permit::Permit;
use super::visit::Visit;
use crate::cache::Source;
use crate::origin::OriginBody;

/// Bytes, and where they came from unless we made them up.
pub type Piece = (Bytes, Option<Source>);

type SourcedFrame = (Frame<Bytes>, Option<Source>);

pub enum Content {
    Whole(Bytes, Option<Source>),
    Pieces { pieces: LocalBoxStream<'static, Result<Piece, Setback>>, remaining: Option<u64> },
    Relayed { body: Box<OriginBody>, _permit: Permit },
}

pub struct ProxyBody {
    content: Content,
    tally: Option<Tally>,
}

/// The account of a streamed response, settled when its body is dropped.
struct Tally {
    visit: Rc<Visit>,
    status: StatusCode,
    outcome: Outcome,
    bytes: u64,
}

impl ProxyBody {
    pub fn untallied(content: Content) -> Self {
        Self { content, tally: None }
    }

    pub fn new(content: Content, visit: Rc<Visit>, status: StatusCode, outcome: Outcome) -> Self {
        let is_open = visit.account().open(status, outcome, &content, visit.started.elapsed());
        Self { content, tally: is_open.then(|| Tally { visit, status, outcome, bytes: 0 }) }
    }
}

impl Content {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<SourcedFrame, Setback>>> {
        Poll::Ready(match self {
            Self::Whole(bytes, _) if bytes.is_empty() => None,
            Self::Whole(bytes, source) => Some(Ok((Frame::data(std::mem::take(bytes)), *source))),
            Self::Relayed { body, .. } => {
                ready!(Pin::new(&mut **body).poll_frame(context)).map(|frame| {
                    Ok((
                        frame.map_err(|error| Setback::Failed(error.into()))?,
                        Some(Source::Origin),
                    ))
                })
            }
            Self::Pieces { pieces, remaining } => {
                match (ready!(pieces.poll_next_unpin(context)), remaining) {
                    (Some(Ok((bytes, source))), remaining) => {
                        *remaining =
                            remaining.map(|remaining| remaining.saturating_sub(bytes.len() as u64));
                        Some(Ok((Frame::data(bytes), source)))
                    }
                    (Some(Err(setback)), _) => Some(Err(setback)),
                    (None, Some(1..)) => Some(Err(Setback::Failed(Fault::WRONG_LENGTH))),
                    (None, _) => None,
                }
            }
        })
    }
}

impl Body for ProxyBody {
    type Data = Bytes;
    type Error = Setback;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Setback>>> {
        let polled = ready!(self.content.poll(context));
        match (&mut self.tally, &polled) {
            (Some(tally), Some(Ok((frame, source)))) => {
                let size = frame.data_ref().map_or(0, Bytes::len);
                tally.visit.account().bytes(size, *source);
                tally.bytes += size as u64;
            }
            (Some(tally), Some(Err(setback))) => {
                tracing::debug!(route = tally.visit.route().name, "a response was cut: {setback}");
                tally.outcome = Outcome::Error;
            }
            _ => {}
        }
        Poll::Ready(polled.map(|polled| polled.map(|(frame, _)| frame)))
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Whole(bytes, _) => bytes.is_empty(),
            Content::Pieces { remaining, .. } => *remaining == Some(0),
            Content::Relayed { body, .. } => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Whole(bytes, _) => SizeHint::with_exact(bytes.len() as u64),
            Content::Pieces { remaining, .. } => {
                remaining.map(SizeHint::with_exact).unwrap_or_default()
            }
            Content::Relayed { body, .. } => body.size_hint(),
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        self.visit.account().close(
            self.status,
            self.outcome,
            self.bytes,
            self.visit.started.elapsed(),
        );
    }
}
