//! A response's body that knows where it lies in its object.

use std::ops::Range;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;

use super::extent::BodyExtent;
use crate::origin::OriginBody;
use crate::proxy::error::RequestError;

pub struct RangedBody {
    body: OriginBody,
    /// Of the body's next byte.
    pub offset: u64,
    pub end: Option<u64>,
    /// Of the whole object.
    pub length: Option<u64>,
}

impl RangedBody {
    pub fn new(body: OriginBody, extent: &BodyExtent) -> Self {
        Self { body, offset: extent.start, end: extent.end, length: extent.length }
    }

    /// The next bytes that lie within `wanted`, skipping any before it. `None` when the body ends,
    /// or has passed the end of `wanted`.
    pub async fn next_within(
        &mut self,
        wanted: &Range<u64>,
    ) -> Result<Option<Bytes>, RequestError> {
        while self.offset < wanted.end {
            let Some(frame) = self.body.frame().await.transpose()? else { break };
            if self.end == Some(self.offset) {
                return Err(RequestError::WRONG_LENGTH);
            }
            let mut piece = frame.into_data().unwrap_or_default();
            let room = wanted.end.min(self.end.unwrap_or(u64::MAX)) - self.offset;
            let taken = room.min(piece.len() as u64);
            piece.truncate(taken as usize);
            piece.advance(wanted.start.saturating_sub(self.offset).min(taken) as usize);
            self.offset += taken;
            if !piece.is_empty() {
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    /// Reads the end of a body whose bytes have all come, which lets its connection be used again.
    pub async fn finish(mut self) {
        if self.end == Some(self.offset) {
            self.body.frame().await;
        }
    }
}
