//! The body of a reply, in whichever form it has.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::LocalBoxStream;
use http_body::{Body, Frame, SizeHint};

use super::error::{BodyError, RequestError};
use crate::cache::Source;
use crate::origin::OriginBody;

/// Bytes, and where they came from unless we made them up.
pub type Piece = (Bytes, Option<Source>);

type SourcedFrame = (Frame<Bytes>, Option<Source>);

pub enum Content {
    Whole(Bytes, Option<Source>),
    Pieces { pieces: LocalBoxStream<'static, Result<Piece, BodyError>>, remaining: Option<u64> },
    Relayed(Box<OriginBody>),
}

impl Content {
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<SourcedFrame, BodyError>>> {
        Poll::Ready(match self {
            Self::Whole(bytes, _) if bytes.is_empty() => None,
            Self::Whole(bytes, source) => Some(Ok((Frame::data(std::mem::take(bytes)), *source))),
            Self::Relayed(body) => ready!(Pin::new(&mut **body).poll_frame(context))
                .map(|frame| Ok((frame?, Some(Source::Origin)))),
            Self::Pieces { pieces, remaining } => {
                match (ready!(pieces.poll_next_unpin(context)), remaining) {
                    (Some(Ok((bytes, source))), remaining) => {
                        *remaining =
                            remaining.map(|remaining| remaining.saturating_sub(bytes.len() as u64));
                        Some(Ok((Frame::data(bytes), source)))
                    }
                    (Some(Err(error)), _) => Some(Err(error)),
                    (None, Some(1..)) => Some(Err(RequestError::WRONG_LENGTH.into())),
                    (None, _) => None,
                }
            }
        })
    }

    pub fn has_ended(&self) -> bool {
        match self {
            Self::Whole(bytes, _) => bytes.is_empty(),
            Self::Pieces { remaining, .. } => *remaining == Some(0),
            Self::Relayed(body) => body.is_end_stream(),
        }
    }

    pub fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes, _) => SizeHint::with_exact(bytes.len() as u64),
            Self::Pieces { remaining, .. } => {
                remaining.map(SizeHint::with_exact).unwrap_or_default()
            }
            Self::Relayed(body) => body.size_hint(),
        }
    }
}
