//! A response body in progress.
//!
//! When a block turns out to be missing in mid-response and cannot be fetched alone, the object is
//! fetched anew. Its bytes may continue the response only if the client ends up with exactly one
//! version. A strong validator proves that. Without one, the bytes already sent are read again from
//! the new response and compared by checksum: if they match, the whole response is the new version.

use std::ops::Range;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use futures_util::{StreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED};
use smallvec::SmallVec;

use super::reader::VersionReader;
use crate::cache::{Head, Source};
use crate::proxy::content::{Content, Piece};
use crate::proxy::error::BodyError;
use crate::proxy::fill::{FetchOrder, FillAnswer};
use crate::proxy::machine::{RequestForm, Reuse};
use crate::rules;

/// How often one response may fetch its object anew.
const REFETCHES: u8 = 2;

pub enum BodyPart {
    Text(Bytes),
    /// It ends at `u64::MAX` when the body's length is unknown.
    Span(Range<u64>),
}

pub type BodyParts = SmallVec<[BodyPart; 1]>;

impl BodyPart {
    pub fn span(&self) -> Option<&Range<u64>> {
        if let Self::Span(span) = self { Some(span) } else { None }
    }
}

pub struct BodyStream {
    reader: VersionReader,
    parts: BodyParts,
    /// The part being sent, and how much of it has been.
    current: usize,
    sent: u64,
    /// Of the object's bytes sent so far. Kept only for an object without a strong validator.
    checksum: Option<Box<Digest>>,
    refetches: u8,
    /// The length that the client was told, which a new response need not state.
    length: Option<u64>,
}

impl BodyStream {
    /// Reads up to the object's first bytes, and says where those came from.
    pub async fn start(
        reader: VersionReader,
        parts: BodyParts,
    ) -> Result<(Content, Option<Source>), BodyError> {
        let size = |part: &BodyPart| match part {
            BodyPart::Text(text) => text.len() as u64,
            BodyPart::Span(span) => span.end - span.start,
        };
        let length = reader.head.length;
        let size = length.map(|_| parts.iter().map(size).sum());
        let needs_checksum = !reader.head.has_strong_validator;
        let checksum = needs_checksum.then(new_checksum);
        let mut body = Self { reader, parts, current: 0, sent: 0, checksum, refetches: 0, length };

        let (mut first, mut source) = (SmallVec::<[Piece; 2]>::new(), None);
        while source.is_none()
            && let Some(piece) = body.next().await?
        {
            source = piece.1;
            first.push(piece);
        }
        let content = match &first[..] {
            [] => Content::Whole(Bytes::new(), None),
            [(all, _)] if size == Some(all.len() as u64) => Content::Whole(all.clone(), source),
            _ => {
                body.refetches = REFETCHES;
                let rest = stream::try_unfold(Box::new(body), |mut body| async move {
                    Ok(body.next().await?.map(|piece| (piece, body)))
                });
                let pieces = stream::iter(first.into_iter().map(Ok)).chain(rest);
                Content::Pieces { pieces: pieces.boxed_local(), remaining: size }
            }
        };
        Ok((content, source))
    }

    async fn next(&mut self) -> Result<Option<Piece>, BodyError> {
        while let Some(part) = self.parts.get(self.current) {
            let rest = match part {
                BodyPart::Span(span) => span.start + self.sent..span.end,
                BodyPart::Text(text) => {
                    self.current += 1;
                    return Ok(Some((text.clone(), None)));
                }
            };
            let read = if rest.is_empty() { Ok(None) } else { self.read(rest).await };
            match read {
                Ok(Some((piece, source))) => {
                    self.sent += piece.len() as u64;
                    if let Some(checksum) = &mut self.checksum {
                        checksum.update(&piece);
                    }
                    return Ok(Some((piece, Some(source))));
                }
                Ok(None) => (self.current, self.sent) = (self.current + 1, 0),
                Err(BodyError::BlockLost) if self.refetches > 0 => {
                    self.refetches -= 1;
                    self.reader = Box::pin(self.refetch()).await?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// The last bytes are held back until a new response has proved to be as long as the old.
    async fn read(&mut self, span: Range<u64>) -> Result<Option<(Bytes, Source)>, BodyError> {
        let read = self.reader.read(span.clone()).await?;
        let Some(length) = self.length.filter(|_| self.reader.head.length.is_none()) else {
            return Ok(read);
        };
        let (piece, source) = read.ok_or(BodyError::VersionChanged)?;
        let is_last_part = self.parts[self.current + 1..].iter().all(|part| part.span().is_none());
        if is_last_part && span.start + piece.len() as u64 == span.end {
            let ends_there = self.reader.read(length - 1..length).await?.is_some()
                && self.reader.read(length..u64::MAX).await?.is_none();
            return if ends_there {
                Ok(Some((piece, source)))
            } else {
                Err(BodyError::VersionChanged)
            };
        }
        Ok(Some((piece, source)))
    }

    /// A reader of a new response, from which this one may go on.
    async fn refetch(&self) -> Result<VersionReader, BodyError> {
        let (request, old) = (&self.reader.request, &self.reader.head);
        let order = FetchOrder {
            spec: request.fetch_spec()?,
            stale: None,
            purge_sequence: request.cache().purge_sequence(),
            form: RequestForm::Whole,
            reuse: Reuse::Nothing,
        };
        let follower = order.join_or_start(&[], None).ok_or(BodyError::BlockLost)?.follower;
        let new = match follower.answer().await {
            FillAnswer::Shared(new) if looks_alike(old, &new.head) => new.head,
            FillAnswer::Failed(error) => return Err(error.into()),
            _ => return Err(BodyError::VersionChanged),
        };
        let mut reader = VersionReader::new(request, new.clone(), Some(follower));
        let is_same = match &self.checksum {
            Some(sent) => self.reread(&mut reader).await? == sent.finalize(),
            None => rules::same_version(&old.headers, &new.headers),
        };
        if is_same { Ok(reader) } else { Err(BodyError::VersionChanged) }
    }

    /// The checksum of what has been sent, as `reader` has it.
    async fn reread(&self, reader: &mut VersionReader) -> Result<u64, BodyError> {
        let mut checksum = new_checksum();
        for (number, part) in self.parts.iter().enumerate().take(self.current + 1) {
            let BodyPart::Span(span) = part else { continue };
            let mut span =
                span.start..if number == self.current { span.start + self.sent } else { span.end };
            while !span.is_empty() {
                let (piece, _) =
                    reader.read(span.clone()).await?.ok_or(BodyError::VersionChanged)?;
                checksum.update(&piece);
                span.start += piece.len() as u64;
            }
        }
        Ok(checksum.finalize())
    }
}

fn new_checksum() -> Box<Digest> {
    Box::new(Digest::new(CrcAlgorithm::Crc64Nvme))
}

/// Whether the head that the client already has describes the new response as well.
fn looks_alike(old: &Head, new: &Head) -> bool {
    let same = |name| old.headers.get(name) == new.headers.get(name);
    old.status == new.status
        && old.length.zip(new.length).is_none_or(|(old, new)| old == new)
        && [&ETAG, &LAST_MODIFIED, &CONTENT_TYPE, &CONTENT_ENCODING].into_iter().all(same)
}
