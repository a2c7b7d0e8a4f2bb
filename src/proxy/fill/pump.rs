//! Moves an origin's body into a fill's feed and into the cache, across as many cuts as it takes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;

use super::CARRY_ON;
use super::feed::Ending;
use super::hole::{Stretch, fetch_stretch};
use super::table::Fill;
use crate::cache::{Access, BLOCK_SIZE, BlockNumber, Head};
use crate::proxy::fault::{Fault, Setback};
use crate::proxy::visit::Visit;

/// The pauses before each attempt to resume at the same byte. Any progress starts them afresh.
const RESUME_AFTER: [Duration; 2] = [Duration::ZERO, Duration::from_millis(200)];

pub struct Pump<'a> {
    visit: &'a Visit,
    fill: &'a Fill,
    head: Arc<Head>,
    /// The body's length. A resumed response may tell it when the first did not.
    length: Option<u64>,
    /// The bytes yet to come.
    rest: Range<u64>,
    /// The first block that is not stored yet and whose first byte this fill has or will have.
    unstored: BlockNumber,
    /// Where to give up, set while nobody follows.
    give_up_at: Option<u64>,
}

impl<'a> Pump<'a> {
    /// `span` ends at `u64::MAX` when the body's length is unknown.
    pub fn new(visit: &'a Visit, fill: &'a Fill, head: Arc<Head>, span: Range<u64>) -> Self {
        let unstored = BlockNumber::holding(span.start.saturating_add(BLOCK_SIZE - 1));
        Self { visit, fill, length: head.length, head, rest: span, unstored, give_up_at: None }
    }

    pub async fn run(mut self, mut stretch: Stretch) {
        if self.rest.is_empty() {
            self.advance(Bytes::new()).await;
        }
        self.fill.feed.begin(&self.head, self.rest.clone());
        let ending = self.pump(&mut stretch).await.unwrap_or_else(Ending::Failed);
        let complete = matches!(ending, Ending::Complete);
        self.fill.feed.end(ending);
        if complete && stretch.end == Some(self.rest.end) {
            // Seeing a chunked body's end is what returns the connection to the pool.
            stretch.body.frame().await;
        }
    }

    async fn pump(&mut self, stretch: &mut Stretch) -> Result<Ending, Setback> {
        let mut pauses = RESUME_AFTER.iter();
        while !self.rest.is_empty() {
            if !self.is_wanted().await {
                return Ok(Ending::Stopped);
            }
            let cut = match stretch.body.frame().await {
                Some(Ok(_)) if stretch.end == Some(stretch.offset) => Fault::WRONG_LENGTH,
                Some(Ok(frame)) => {
                    let piece = self.trim(stretch, frame.into_data().unwrap_or_default());
                    if !piece.is_empty() {
                        self.advance(piece).await;
                        pauses = RESUME_AFTER.iter();
                    }
                    continue;
                }
                None if self.length.is_none() && stretch.offset == self.rest.start => {
                    (self.length, self.rest.end) = (Some(self.rest.start), self.rest.start);
                    self.advance(Bytes::new()).await;
                    continue;
                }
                None => Fault::WRONG_LENGTH,
                Some(Err(error)) => error.into(),
            };
            *stretch = self.resume(cut, &mut pauses).await?;
            if let (None, Some(length)) = (self.length, stretch.length) {
                (self.length, self.rest.end) = (Some(length), length);
            }
        }
        Ok(Ending::Complete)
    }

    async fn resume(
        &self,
        mut fault: Fault,
        pauses: &mut impl Iterator<Item = &Duration>,
    ) -> Result<Stretch, Setback> {
        for &pause in pauses.take_while(|_| self.head.has_strong_validator) {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            match fetch_stretch(self.visit, &self.head, self.rest.clone()).await {
                Err(Setback::Failed(again)) => fault = again,
                outcome => return outcome,
            }
        }
        Err(Setback::Failed(fault))
    }

    /// Waits for a follower to want more. With none left, a short remainder is still finished, and
    /// of a long one the current block.
    async fn is_wanted(&mut self) -> bool {
        if self.fill.feed.demand().await {
            self.give_up_at = None;
            return true;
        }
        let Range { start, end } = self.rest;
        let give_up_at = *self.give_up_at.get_or_insert(match self.length {
            _ if self.visit.access == Access::ReadOnly => start,
            None => start + CARRY_ON,
            Some(_) if end - start <= CARRY_ON => end,
            Some(_) => start.next_multiple_of(BLOCK_SIZE),
        });
        start < give_up_at
    }

    /// The part of a response's next piece that is still to come.
    fn trim(&self, stretch: &mut Stretch, mut piece: Bytes) -> Bytes {
        let size = piece.len() as u64;
        let end = self.rest.end.min(stretch.end.unwrap_or(u64::MAX));
        piece.truncate(end.saturating_sub(stretch.offset).min(size) as usize);
        let taken = piece.len() as u64;
        piece.advance(self.rest.start.saturating_sub(stretch.offset).min(taken) as usize);
        stretch.offset += taken;
        piece
    }

    /// Stores what a piece completes, and then lets the followers have it.
    async fn advance(&mut self, piece: Bytes) {
        let feed = &self.fill.feed;
        self.rest.start += piece.len() as u64;
        if !piece.is_empty() {
            feed.push(piece);
        }
        let arrived = self.rest.start;
        let is_whole = self.length == Some(arrived);
        // A body that may yet prove to be one block long would share its head's record.
        if self.length.unwrap_or(arrived) > BLOCK_SIZE {
            let length = self.length.unwrap_or(u64::MAX);
            while self.unstored.start() < arrived && self.unstored.end(length) <= arrived {
                self.store_block(self.unstored.start()..self.unstored.end(length)).await;
                self.unstored = self.unstored.next();
            }
            if is_whole && self.head.length.is_none() {
                self.store_head(&[]).await;
            }
        } else if is_whole && let Some(body) = feed.pieces(0..arrived) {
            self.store_head(&body).await;
        }
        feed.publish(arrived, self.unstored.start());
    }

    async fn store_block(&self, span: Range<u64>) {
        let cache = self.visit.cache();
        if self.visit.access == Access::Counted
            && let Some(body) = self.fill.feed.pieces(span)
        {
            cache.wait_for_room().await;
            cache.store_block(self.fill.address.partition, &self.head, self.unstored, &body);
        }
    }

    async fn store_head(&self, inline: &[Bytes]) {
        if self.head.length == self.length {
            store_head(self.visit, self.fill, &self.head, inline).await;
        } else {
            let head = Head { length: self.length, ..Head::clone(&self.head) };
            store_head(self.visit, self.fill, &head, inline).await;
        }
    }
}

/// Stores a fill's head, unless the object was purged or fetched again since the fill began.
pub async fn store_head(visit: &Visit, fill: &Fill, head: &Head, inline: &[Bytes]) {
    let cache = visit.cache();
    if visit.access == Access::Counted {
        cache.wait_for_room().await;
        let slot = cache.slot_for(fill.address, head).await;
        let shard = visit.fills().lock(fill.address.id);
        if !fill.is_revoked() && !fill.is_overtaken(slot) {
            cache.store_head(slot, fill.address.id, head, inline);
            // An answer to HEAD serves no GET, so it must not keep a body out.
            if head.has_body {
                shard.overtake(fill, slot);
            }
        }
    }
}
