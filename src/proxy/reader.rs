//! The bytes of one version, from wherever they are: a fill, the cache, or a new fetch.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::fault::Setback;
use super::fill::{self, Answer, Follower, Hole, Next};
use super::read_ahead::ReadAhead;
use super::respond::Payload;
use super::visit::Visit;
use crate::cache::{BlockNumber, Head, Source};

/// How many blocks are checked before a reply begins: 4 GiB, at well under a millisecond. A hole
/// further on is found when the reader gets there.
const SURVEYED_BLOCKS: usize = 16_384;

/// How often a byte is looked for. Twice is rare: the fill that was bringing it stopped or failed.
const TRIES: usize = 4;

pub struct Reader {
    pub visit: Rc<Visit>,
    pub head: Arc<Head>,
    inline: Option<(Bytes, Source)>,
    following: Option<Following>,
    blocks: ReadAhead,
}

struct Following {
    follower: Follower,
    /// Whether the fill is another request's, whose failure need not be ours.
    joined: bool,
}

pub enum Survey {
    Stored,
    Fetching { collapsed: bool },
}

impl Reader {
    pub fn new(visit: &Rc<Visit>, head: &Arc<Head>, payload: Payload<'_>) -> Self {
        let (inline, following) = match payload {
            Payload::Stored(inline, source) => {
                (head.is_inline().then(|| (inline.clone(), source)), None)
            }
            Payload::Arriving(follower) => (None, Some(Following { follower, joined: false })),
        };
        Self {
            visit: visit.clone(),
            head: head.clone(),
            inline,
            following,
            blocks: ReadAhead::default(),
        }
    }

    /// Looks for the first hole in `spans`, and has the origin confirm the version by starting to
    /// fill it. An object that has been replaced is thus found out before any of it is sent.
    pub async fn survey(&mut self, spans: &[Range<u64>]) -> Result<Survey, Setback> {
        if self.inline.is_some() || self.head.length.is_none() {
            return Ok(Survey::Stored);
        }
        let blocks = spans
            .iter()
            .flat_map(|span| BlockNumber::covering(span).map(move |block| (span, block)));
        let can_fill = self.head.has_strong_validator && !self.visit.wishes.only_if_cached;
        let mut survey = Survey::Stored;
        for (span, block) in blocks.take(SURVEYED_BLOCKS) {
            let wanted = span.start.max(block.start())..span.end;
            if self
                .following
                .as_ref()
                .is_some_and(|following| following.follower.will_bring(wanted.start))
            {
                // Any further hole can be filled when its turn comes, or else must be known now.
                if can_fill {
                    break;
                }
            } else if !self.visit.cache().has_block(self.visit.address.partition, &self.head, block)
            {
                if self.following.is_some() {
                    return if can_fill { Ok(survey) } else { Err(Setback::Incomplete) };
                }
                self.follow(wanted, false)?;
                if let Some(Following { follower, joined }) = &self.following {
                    survey = Survey::Fetching { collapsed: *joined };
                    if let Answer::Failed(setback) = follower.answer().await {
                        return Err(setback);
                    }
                }
            }
        }
        Ok(survey)
    }

    /// The first bytes of `span`, or `None` at the end of a body whose length was unknown.
    pub async fn read(&mut self, span: Range<u64>) -> Result<Option<(Bytes, Source)>, Setback> {
        if let Some((inline, source)) = &self.inline {
            return Ok(Some((inline.slice(span.start as usize..span.end as usize), *source)));
        }
        for tries in 0..TRIES {
            if let Some(Following { follower, joined }) = &self.following {
                match follower.next(span.clone()).await {
                    Next::Bytes(piece) => return Ok(Some((piece, Source::Origin))),
                    Next::End => return Ok(None),
                    Next::Behind => {}
                    Next::Failed(setback) if !joined || !self.head.has_strong_validator => {
                        return Err(setback);
                    }
                    Next::Beyond | Next::Failed(_) => self.following = None,
                }
            }
            if let Some(piece) = self.stored(&span).await {
                return Ok(Some(piece));
            }
            self.follow(span.clone(), tries > 0)?;
        }
        Err(Setback::Incomplete)
    }

    async fn stored(&mut self, span: &Range<u64>) -> Option<(Bytes, Source)> {
        let block = BlockNumber::holding(span.start);
        let (body, source) = self.blocks.read(&self.visit, &self.head, block, span.end).await?;
        let from = (span.start - block.start()) as usize;
        let to = (span.end - block.start()).min(body.len() as u64) as usize;
        (from < to).then(|| (body.slice(from..to), source))
    }

    fn follow(&mut self, wanted: Range<u64>, distrust: bool) -> Result<(), Setback> {
        self.following = match fill::follow(&self.visit, &self.head, wanted, distrust) {
            Hole::Filled => return Ok(()),
            Hole::Joined(follower) => Some(Following { follower, joined: true }),
            Hole::Started(follower) => Some(Following { follower, joined: false }),
            Hole::Unfillable => return Err(Setback::Incomplete),
        };
        Ok(())
    }
}
