//! Moves an origin's body into a fill's channel and into the cache, and resumes it when it is cut.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;

use super::answer::{Delivery, SharedAnswer};
use super::channel::FillEnd;
use super::pacing::ReceiveTurn;
use super::range_fetch::RangeAttempts;
use super::ranged_body::RangedBody;
use super::spec::FetchSpec;
use super::storing::{HeadBody, store_head};
use super::table::Fill;
use crate::cache::{BLOCK_SIZE, BlockNumber, BodyPin, Head};
use crate::proxy::error::{BodyError, RequestError};

/// How much of a body is still fetched for the cache once nobody is reading it. Whole pictures are
/// worth finishing for the next client; an abandoned film is not.
const WORTH_FINISHING: u64 = 8 << 20;

/// The same for a body that is not stored, where all there is to gain is to keep the connection.
const WORTH_DRAINING: u64 = 16 << 10;

/// A shorter body is left in memory for slow clients, since it nearly always goes in one write.
pub const WORTH_FREEING: u64 = 16 << 10;

pub struct BodyFetch<'a> {
    spec: &'a FetchSpec,
    fill: &'a Fill,
    head: Arc<Head>,
    is_stored: bool,
    /// The body's length. A resumed response may tell it when the first did not.
    length: Option<u64>,
    /// The bytes yet to come.
    rest: Range<u64>,
    /// The first block that is not complete yet and whose first byte this fill has or will have.
    incomplete: BlockNumber,
    /// Where to give up, set while nobody follows or the followers are too slow.
    give_up_at: Option<u64>,
    _pin: BodyPin,
}

impl<'a> BodyFetch<'a> {
    /// `span` ends at `u64::MAX` when the body's length is unknown.
    pub fn new(
        spec: &'a FetchSpec,
        fill: &'a Fill,
        answer: &SharedAnswer,
        span: Range<u64>,
    ) -> Self {
        Self {
            spec,
            fill,
            head: answer.head.clone(),
            is_stored: spec.access.is_counted() && matches!(answer.delivery, Delivery::Stored),
            length: answer.head.length,
            incomplete: BlockNumber::holding(span.start.saturating_add(BLOCK_SIZE - 1)),
            rest: span,
            give_up_at: None,
            _pin: spec.cache().pin_body(fill.address.partition, &answer.head),
        }
    }

    pub async fn run(mut self, answer: SharedAnswer, mut body: RangedBody) {
        if self.rest.is_empty() {
            self.advance(Bytes::new()).await;
        }
        self.fill.channel.begin(answer, self.rest.clone());
        let (channel, pacer) = (&self.fill.channel, &self.spec.context.fills.pacer);
        let is_buffered = self.head.is_inline() && self.rest.end > WORTH_FREEING;
        let mut turn = if is_buffered { pacer.turn().await } else { ReceiveTurn::default() };
        let end = self.transfer(&mut body, &mut turn).await.unwrap_or_else(FillEnd::Failed);
        let is_complete = matches!(end, FillEnd::Complete);
        channel.end(end);
        if is_complete {
            turn.during(body.finish()).await;
        } else {
            drop(body);
        }
        if !self.is_resumable() {
            // Its clients would have to fetch all of it again, so they get longer.
            turn = ReceiveTurn::default();
        }
        if self.is_dispensable()
            && self.rest.start > WORTH_FREEING
            && (self.give_up_at.is_some() || pacer.wait(turn, channel.unfollowed()).await.is_none())
        {
            channel.clear();
        }
    }

    async fn transfer(
        &mut self,
        body: &mut RangedBody,
        turn: &mut ReceiveTurn<'_>,
    ) -> Result<FillEnd, BodyError> {
        let mut attempts = RangeAttempts::default();
        while !self.rest.is_empty() {
            if !turn.during(self.is_wanted()).await {
                return Ok(FillEnd::Stopped);
            }
            let cut = match turn.during(body.next_within(&self.rest)).await {
                Ok(Some(piece)) => {
                    self.advance(piece).await;
                    attempts = RangeAttempts::default();
                    continue;
                }
                Ok(None) if self.length.is_none() && body.offset == self.rest.start => {
                    (self.length, self.rest.end) = (Some(self.rest.start), self.rest.start);
                    self.advance(Bytes::new()).await;
                    continue;
                }
                Ok(None) => RequestError::WRONG_LENGTH,
                Err(error) => error,
            };
            if !self.is_resumable() {
                return Err(cut.into());
            }
            let resumed = attempts.fetch(self.spec, &self.head, self.rest.clone(), Some(cut));
            *body = turn.during(Box::pin(resumed)).await?;
            if let (None, Some(length)) = (self.length, body.length) {
                (self.length, self.rest.end) = (Some(length), length);
            }
        }
        Ok(FillEnd::Complete)
    }

    /// Whether its clients could do without it, and get what it has not brought in another way.
    fn is_dispensable(&self) -> bool {
        let is_short = self.length.is_some_and(|length| length <= WORTH_FINISHING);
        self.is_stored && (is_short || self.is_resumable() && self.length.is_some())
    }

    fn is_resumable(&self) -> bool {
        self.head.has_strong_validator && !self.spec.routed.signs_conditions
    }

    /// Waits for a follower to want more. With none left, a short remainder is still finished, and
    /// of a long one the current block. With only slow ones, it may fetch some way ahead and stop.
    async fn is_wanted(&mut self) -> bool {
        // It will all be in memory before it is stored anyway, so waiting would save nothing.
        if self.is_stored && self.head.is_inline() {
            return true;
        }
        let (Range { start, end }, demand) = (self.rest.clone(), self.fill.channel.demand());
        let is_followed = match self.give_up_at {
            _ if !self.is_dispensable() => Some(demand.await),
            None => self.spec.context.fills.pacer.wait(ReceiveTurn::default(), demand).await,
            Some(_) => demand.now_or_never(),
        };
        if is_followed == Some(true) {
            self.give_up_at = None;
            return true;
        }
        let worth = if self.is_stored { WORTH_FINISHING } else { WORTH_DRAINING };
        let give_up_at = *self.give_up_at.get_or_insert(match self.length {
            Some(_) if end - start <= worth => end,
            _ if !self.is_stored => start,
            Some(_) if is_followed.is_some() => start.next_multiple_of(BLOCK_SIZE),
            _ => (start + worth).next_multiple_of(BLOCK_SIZE),
        });
        start < give_up_at
    }

    /// Stores what a piece completes, and then lets the followers have it.
    async fn advance(&mut self, piece: Bytes) {
        let channel = &self.fill.channel;
        self.rest.start += piece.len() as u64;
        if !piece.is_empty() {
            channel.push(piece);
        }
        let arrived = self.rest.start;
        let is_whole = self.length == Some(arrived);
        // A body that may yet prove to be one block long would share its head's record.
        if self.length.unwrap_or(arrived) > BLOCK_SIZE {
            let length = self.length.unwrap_or(u64::MAX);
            while self.incomplete.start() < arrived && self.incomplete.end(length) <= arrived {
                self.store_block(self.incomplete.start()..self.incomplete.end(length)).await;
                self.incomplete = self.incomplete.next();
            }
            if is_whole && self.head.length.is_none() {
                self.store_head(&[]).await;
            }
        } else if is_whole && let Some(body) = channel.pieces(0..arrived) {
            self.store_head(&body).await;
        }
        // A fill that goes on alone leaves its followers to the cache, if they can fetch what that lacks.
        let feeds_trailing = self.give_up_at.is_none() || !self.is_resumable();
        channel.publish(arrived, self.incomplete.start(), feeds_trailing);
    }

    async fn store_block(&self, span: Range<u64>) {
        let cache = self.spec.cache();
        if self.is_stored
            && let Some(body) = self.fill.channel.pieces(span)
        {
            cache.wait_for_room().await;
            let (partition, access) = (self.fill.address.partition, self.spec.access);
            cache.insert_block(partition, &self.head, self.incomplete, &body, access);
        }
    }

    async fn store_head(&self, inline: &[Bytes]) {
        if self.is_stored {
            let measured;
            let head = if self.head.length == self.length {
                &*self.head
            } else {
                measured = Head { length: self.length, ..Head::clone(&self.head) };
                &measured
            };
            store_head(self.spec, self.fill, head, HeadBody::Inline(inline)).await;
        }
    }
}
