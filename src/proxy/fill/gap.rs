//! Fetching the missing blocks of a version that is partly stored.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::answer::{Delivery, SharedAnswer};
use super::body_fetch::BodyFetch;
use super::channel::{FillChannel, FillEnd, Follower};
use super::range_fetch::RangeAttempts;
use super::spec::FetchSpec;
use super::table::{FillGuard, FillShard};
use crate::cache::{BlockNumber, Head};
use crate::rules::Audience;

/// A fill this close to the wanted bytes brings them about as soon as a new request would. For the
/// same reason, scattered gaps this close to each other are fetched as one.
const NEAR: u64 = 2 << 20;

/// The same, when the only other way is to fetch the whole object anew.
const NEAR_WITHOUT_VALIDATOR: u64 = 64 << 20;

/// The most blocks in one request: 4 GiB. Finding where a gap ends costs a look-up for each.
const LONGEST_GAP: usize = 16_384;

/// How far past the first gap further ones are looked for.
const HORIZON: u64 = 64 << 20;

/// Fewer gaps than this within the horizon are fetched one by one, each when it is reached.
const SCATTERED: usize = 4;

/// The most requests that one reader starts side by side.
const MOST_AT_ONCE: usize = 8;

type Gaps = SmallVec<[Range<u64>; 2]>;

pub enum GapFill {
    /// The block has been stored in the meantime.
    AlreadyStored,
    /// A running fill is bringing it.
    Joined(Follower),
    /// A new fill is bringing it, and others may have been started for later gaps.
    Started(Follower, Vec<Follower>),
    Impossible,
}

/// Whether a fill that a request has joined would keep it waiting for `offset` longer than a fetch
/// of its own.
pub fn is_far(follower: &Follower, head: &Head, offset: u64) -> bool {
    head.has_strong_validator && offset > follower.arrived().saturating_add(NEAR)
}

/// Finds a fill for the first bytes of `wanted`, whose block was not in the cache, or else starts one
/// if `may_fetch`. `is_unreadable` says that the index lists the block, but it could not be read.
pub fn fill_gap(
    spec: &Rc<FetchSpec>,
    head: &Arc<Head>,
    wanted: Range<u64>,
    is_unreadable: bool,
    may_fetch: bool,
) -> GapFill {
    let (address, fills, first) =
        (spec.address, &spec.context.fills, BlockNumber::holding(wanted.start));
    let is_stored = |block| spec.cache().has_block(address.partition, head, block);
    let without_fetching = |shard: &FillShard| {
        let near = if may_fetch { NEAR } else { NEAR_WITHOUT_VALIDATOR };
        let coming = shard.running(address).find(|fill| {
            fill.channel.reach(head.version).is_some_and(|(reach, arrived)| {
                reach.contains(&wanted.start) && wanted.start <= arrived.saturating_add(near)
            })
        });
        // A fill stores a block before it lets go of it, so this cannot miss both.
        let stored = || (!is_unreadable && is_stored(first)).then_some(GapFill::AlreadyStored);
        coming.map(|fill| GapFill::Joined(fill.channel.follow(0))).or_else(stored)
    };

    let shard = fills.lock(address.id);
    if let Some(found) = without_fetching(&shard) {
        return found;
    }
    let Some(length) = head.length.filter(|_| may_fetch) else { return GapFill::Impossible };
    let read_ahead = shard.hints.read_ahead(address.id, head.version, first.start());
    // The scan may take thousands of look-ups, for which other objects' fills must not wait.
    drop(shard);
    let scanned = first.start()..wanted.end.max(first.start() + read_ahead).min(length);
    let gaps = worth_fetching_now(find_gaps(scanned, length, is_stored));

    let mut shard = fills.lock(address.id);
    if let Some(found) = without_fetching(&shard) {
        return found;
    }
    let mut followers = Vec::with_capacity(gaps.len());
    for mut gap in gaps {
        let others = || shard.running(address).filter_map(|fill| fill.channel.reach(head.version));
        if !followers.is_empty() && others().any(|(reach, _)| reach.contains(&gap.start)) {
            continue;
        }
        let later = others()
            .map(|(reach, _)| reach.start)
            .filter(|&other| other > wanted.start.max(gap.start));
        gap.end =
            later.map(|other| BlockNumber::holding(other - 1).end(length)).fold(gap.end, u64::min);
        if spec.access.is_counted() {
            shard.hints.note_run(address.id, head.version, gap.clone());
        }
        let channel = FillChannel::new(Some(head.version), gap.clone());
        followers.push(channel.follow(0));
        let guard = shard.register(fills, address, channel, None);
        tokio::task::spawn_local(fetch_gap(spec.clone(), guard, head.clone(), gap));
    }
    let mut followers = followers.into_iter();
    followers
        .next()
        .map_or(GapFill::Impossible, |first| GapFill::Started(first, followers.collect()))
}

/// The runs of missing blocks in `span`, whose first block counts as missing.
fn find_gaps(span: Range<u64>, length: u64, is_stored: impl Fn(BlockNumber) -> bool) -> Gaps {
    let mut gaps = Gaps::new();
    for block in BlockNumber::covering(&span).take(LONGEST_GAP) {
        let is_missing = gaps.is_empty() || !is_stored(block);
        match gaps.last_mut() {
            Some(last) if is_missing && last.end == block.start() => last.end = block.end(length),
            _ if block.start() > span.start + HORIZON => break,
            _ if is_missing => gaps.push(block.start()..block.end(length)),
            _ => {}
        }
    }
    gaps
}

/// One request after another would cost a round trip for each of many gaps, so those are merged where
/// they lie close together, and fetched side by side where they do not.
fn worth_fetching_now(mut gaps: Gaps) -> Gaps {
    if gaps.len() < SCATTERED {
        gaps.truncate(1);
    }
    gaps.dedup_by(|next, last| {
        let is_near = next.start - last.end <= NEAR;
        if is_near {
            last.end = next.end;
        }
        is_near
    });
    gaps.truncate(MOST_AT_ONCE);
    gaps
}

async fn fetch_gap(spec: Rc<FetchSpec>, guard: FillGuard, head: Arc<Head>, gap: Range<u64>) {
    let fetched = RangeAttempts::default().fetch(&spec, &head, gap.clone(), None).await;
    match fetched {
        Ok(body) => {
            // An origin that ignores Range is sending everything, so take everything.
            let span = body.offset..gap.end.max(body.end.or(head.length).unwrap_or(0));
            let (delivery, audience) = (Delivery::Stored, Audience::Everyone);
            let answer = SharedAnswer { head, delivery, audience, credentials: None };
            BodyFetch::new(&spec, &guard.fill, &answer, span).run(answer, body).await;
        }
        Err(error) => guard.fill.channel.end(FillEnd::Failed(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::BLOCK_SIZE;

    /// The requests, in blocks, for an object of which only these blocks are missing.
    fn requests(blocks: u64, missing: &[u64]) -> Vec<(u64, u64)> {
        let is_stored = |block: BlockNumber| !missing.contains(&(block.start() / BLOCK_SIZE));
        let (start, length) = (missing[0] * BLOCK_SIZE, blocks * BLOCK_SIZE);
        let gaps = worth_fetching_now(find_gaps(start..length, length, is_stored));
        gaps.iter().map(|gap| (gap.start / BLOCK_SIZE, gap.end / BLOCK_SIZE)).collect()
    }

    #[test]
    fn a_few_gaps_are_fetched_exactly_and_one_at_a_time() {
        assert_eq!(requests(100, &[3, 4, 6, 50]), [(3, 5)]);
        assert_eq!(requests(1000, &(0..1000).collect::<Vec<_>>()), [(0, 1000)]);
    }

    #[test]
    fn scattered_gaps_are_merged_where_near_and_fetched_side_by_side_where_not() {
        assert_eq!(requests(100, &[0, 2, 11, 21, 23, 90]), [(0, 12), (21, 24), (90, 91)]);
        let far_apart: Vec<_> = (0..50).map(|gap| gap * 20).collect();
        assert_eq!(requests(1000, &far_apart).len(), MOST_AT_ONCE);
    }

    #[test]
    fn gaps_beyond_the_horizon_wait_for_their_turn() {
        assert_eq!(requests(2000, &[0, 300, 600, 900, 1200]), [(0, 1)]);
    }
}
