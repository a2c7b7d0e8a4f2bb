//! The bytes of one version, from wherever they are: a fill, the cache, or a new fetch.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::read_ahead::ReadAhead;
use crate::cache::{BLOCK_SIZE, BlockNumber, BodyPin, Head, Source};
use crate::proxy::error::BodyError;
use crate::proxy::fill::{FillRead, Follower, GapFill, fill_gap};
use crate::proxy::request::RequestContext;

/// How many blocks are checked before a reply begins: 4 GiB, at well under a millisecond. A gap
/// further on is found when the reader gets there.
const CHECKED_BLOCKS: usize = 16_384;

/// A stored start this long is sent without waiting for the gap behind it. The price is that the
/// connection is cut, should the object prove to have been replaced.
const LONG_START: u64 = 2 << 20;

/// How often a byte is looked for. Twice is rare: the fill that was bringing it stopped or failed.
const TRIES: usize = 4;

pub struct VersionReader {
    pub request: Rc<RequestContext>,
    pub head: Arc<Head>,
    following: Option<FollowedFill>,
    /// Keeps the fetches of later gaps waiting until the reader gets there.
    upcoming: Vec<Follower>,
    blocks: ReadAhead,
    _pin: BodyPin,
}

struct FollowedFill {
    follower: Follower,
    /// Whether the fill is another request's, whose failure need not be ours.
    collapsed: bool,
}

/// How much of a response is stored.
pub enum Coverage {
    Complete,
    Partial { collapsed: bool },
}

impl VersionReader {
    /// `follower` is on the fill that brought `head`, if the body is to be taken from that.
    pub fn new(request: &Rc<RequestContext>, head: Arc<Head>, follower: Option<Follower>) -> Self {
        Self {
            _pin: request.cache().pin_body(request.address.partition, &head),
            request: request.clone(),
            head,
            following: follower.map(|follower| FollowedFill { follower, collapsed: false }),
            upcoming: Vec::new(),
            blocks: ReadAhead::default(),
        }
    }

    /// Looks for the first gap in `spans`. If that is near their start, it has the origin confirm the
    /// version by starting to fill it, so that a replaced object is found out before any of it is sent.
    pub async fn check_coverage(
        &mut self,
        spans: impl Iterator<Item = &Range<u64>>,
    ) -> Result<Coverage, BodyError> {
        let Some(length) = self.head.length else { return Ok(Coverage::Complete) };
        let blocks =
            spans.flat_map(|span| BlockNumber::covering(span).map(move |block| (span, block)));
        let (can_fill, partition) =
            (self.request.can_fetch_ranges(&self.head), self.request.address.partition);
        let (mut coverage, mut stored) = (Coverage::Complete, 0);
        for (span, block) in blocks.take(CHECKED_BLOCKS) {
            let wanted = span.start.max(block.start())..span.end;
            if self.following.as_ref().is_some_and(|fill| fill.follower.will_bring(wanted.start)) {
                // Any further gap can be filled when its turn comes, or else must be known now.
                if can_fill {
                    break;
                }
            } else if self.request.cache().has_block(partition, &self.head, block) {
                stored += block.end(length).min(span.end) - wanted.start;
            } else if self.following.is_some() {
                return if can_fill { Ok(coverage) } else { Err(BodyError::BlockLost) };
            } else if can_fill && stored >= LONG_START {
                return Ok(Coverage::Partial { collapsed: false });
            } else {
                self.follow(wanted, false)?;
                if let Some(FollowedFill { follower, collapsed }) = &self.following {
                    coverage = Coverage::Partial { collapsed: *collapsed };
                    follower.started().await?;
                }
            }
        }
        Ok(coverage)
    }

    /// The first bytes of `span`, or `None` at the end of a body whose length was unknown.
    pub async fn read(&mut self, span: Range<u64>) -> Result<Option<(Bytes, Source)>, BodyError> {
        for tries in 0..TRIES {
            if let Some(FollowedFill { follower, collapsed }) = &self.following {
                match follower.read(span.clone()).await {
                    FillRead::Bytes(piece) => return Ok(Some((piece, Source::Origin))),
                    FillRead::End => return Ok(None),
                    FillRead::Behind => {}
                    FillRead::Failed(error) if !collapsed || !self.head.has_strong_validator => {
                        return Err(error);
                    }
                    FillRead::Beyond | FillRead::Failed(_) => self.following = None,
                }
            }
            if let Some(piece) = self.blocks.read(&self.request, &self.head, &span).await {
                return Ok(Some(piece));
            }
            if self.head.length.is_none_or(|length| length <= BLOCK_SIZE)
                && let Some(piece) = Box::pin(self.request.read_inline(&self.head, &span)).await
            {
                return Ok(Some(piece));
            }
            self.follow(span.clone(), tries > 0)?;
        }
        Err(BodyError::BlockLost)
    }

    fn follow(&mut self, wanted: Range<u64>, is_unreadable: bool) -> Result<(), BodyError> {
        let (spec, start) = (self.request.fetch_spec()?, wanted.start);
        // A short body is stored only with its head, which a fetch of the gap must not store again.
        let may_fetch = self.request.can_fetch_ranges(&self.head) && !self.head.is_inline();
        let (follower, collapsed) =
            match fill_gap(&spec, &self.head, wanted, is_unreadable, may_fetch) {
                GapFill::AlreadyStored => return Ok(()),
                GapFill::Impossible => return Err(BodyError::BlockLost),
                GapFill::Joined(follower) => (follower, true),
                GapFill::Started(follower, later) => {
                    self.upcoming.extend(later);
                    (follower, false)
                }
            };
        self.following = Some(FollowedFill { follower, collapsed });
        self.upcoming.retain(|later| later.arrived() > start);
        Ok(())
    }
}
