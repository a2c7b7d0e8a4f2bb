//! What a fill shares with its followers, on whichever workers they are.
//!
//! The fastest follower sets the pace: the fill stays a little ahead of it and no further, so a
//! lone slow client holds back the origin instead of filling memory. The fill keeps its last bytes
//! in a replay buffer. A follower that falls out of that reads from the cache until it has caught up.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::answer::{FillAnswer, SharedAnswer};
use super::replay_buffer::ReplayBuffer;
use crate::cache::Version;
use crate::proxy::error::BodyError;

/// How far a fill runs ahead of its fastest follower: enough that the origin's socket is read while
/// the client's is written.
const AHEAD: u64 = 64 << 10;

/// How far a follower may trail and still be fed from memory.
const BEHIND: u64 = 1 << 20;

/// How a fill's body ended.
#[derive(Clone)]
pub enum FillEnd {
    Complete,
    /// Nobody was left to read it.
    Stopped,
    Failed(BodyError),
}

/// What a follower gets when it asks for bytes.
pub enum FillRead {
    Bytes(Bytes),
    /// The body, whose length was not known, ends here.
    End,
    /// The fill is past them.
    Behind,
    /// The fill will not reach them.
    Beyond,
    Failed(BodyError),
}

pub struct FillChannel(Mutex<ChannelState>);

struct ChannelState {
    answer: Option<FillAnswer>,
    /// The version being fetched, and the bytes of it that are to come.
    version: Option<Version>,
    span: Range<u64>,
    buffer: ReplayBuffer,
    /// Followers see the buffer up to here. A block's last bytes are held back until it is stored,
    /// so that a client that has read an object finds it in the cache.
    published: u64,
    end: Option<FillEnd>,
    cursors: SmallVec<[Option<Cursor>; 1]>,
    producer: Option<Waker>,
}

struct Cursor {
    /// The next byte that this follower wants.
    at: u64,
    waker: Option<Waker>,
}

impl ChannelState {
    fn wake_followers(&mut self) {
        let wakers = self.cursors.iter_mut().flatten().filter_map(|cursor| cursor.waker.take());
        wakers.for_each(Waker::wake);
    }

    fn wake_producer_for(&mut self, at: u64) {
        if self.published < at.saturating_add(AHEAD)
            && let Some(producer) = self.producer.take()
        {
            producer.wake();
        }
    }

    fn positions(&self) -> impl Iterator<Item = u64> {
        self.cursors.iter().flatten().map(|cursor| cursor.at)
    }
}

impl FillChannel {
    pub fn new(version: Option<Version>, span: Range<u64>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(ChannelState {
            answer: None,
            version,
            buffer: ReplayBuffer::at(span.start),
            published: span.start,
            span,
            end: None,
            cursors: SmallVec::new(),
            producer: None,
        })))
    }

    pub fn follow(self: &Arc<Self>, at: u64) -> Follower {
        let mut state = self.0.lock();
        let cursor = state.cursors.iter().rposition(Option::is_none).unwrap_or_else(|| {
            state.cursors.push(None);
            state.cursors.len() - 1
        });
        state.cursors[cursor] = Some(Cursor { at, waker: None });
        state.wake_producer_for(at);
        Follower { channel: self.clone(), cursor }
    }

    pub fn answer(&self) -> Option<FillAnswer> {
        self.0.lock().answer.clone()
    }

    /// The bytes of `version` that a new follower could still get, and how far they have come.
    pub fn reach(&self, version: Version) -> Option<(Range<u64>, u64)> {
        let state = self.0.lock();
        let running = state.version == Some(version) && state.end.is_none();
        running.then(|| (state.buffer.start()..state.span.end, state.published))
    }

    /// Announces a body of which `span` will follow.
    pub fn begin(&self, answer: SharedAnswer, span: Range<u64>) {
        let mut state = self.0.lock();
        state.version = Some(answer.head.version);
        state.answer = Some(FillAnswer::Shared(answer));
        (state.buffer, state.published) = (ReplayBuffer::at(span.start), span.start);
        state.span = span;
        state.wake_followers();
    }

    /// Announces an answer that no body follows.
    pub fn conclude(&self, answer: FillAnswer) {
        let end = match &answer {
            FillAnswer::Failed(error) => FillEnd::Failed(error.clone().into()),
            _ => FillEnd::Stopped,
        };
        self.0.lock().answer.get_or_insert(answer);
        self.end(end);
    }

    /// The first end counts.
    pub fn end(&self, end: FillEnd) {
        let mut state = self.0.lock();
        state.end.get_or_insert(end);
        state.wake_followers();
    }

    pub fn push(&self, piece: Bytes) {
        self.0.lock().buffer.push(piece);
    }

    pub fn pieces(&self, span: Range<u64>) -> Option<SmallVec<[Bytes; 8]>> {
        self.0.lock().buffer.pieces(span)
    }

    /// Shows followers the bytes before `end`. Those before `stored` can be had from the cache.
    /// They are kept for the followers that trail only if `feeds_trailing`.
    pub fn publish(&self, end: u64, stored: u64, feeds_trailing: bool) {
        let mut state = self.0.lock();
        state.published = end;
        let reachable = state.buffer.start().max(end.saturating_sub(BEHIND));
        let slowest = state.positions().filter(|&at| feeds_trailing && at >= reachable).min();
        state.buffer.forget_before(slowest.map_or(stored, |slowest| slowest.min(stored)));
        state.wake_followers();
    }

    /// Waits until a follower wants more, and returns true; or returns false if there is none.
    pub async fn demand(&self) -> bool {
        poll_fn(|context| {
            let mut state = self.0.lock();
            let Some(fastest) = state.positions().max() else { return Poll::Ready(false) };
            if state.published < fastest.saturating_add(AHEAD) {
                return Poll::Ready(true);
            }
            state.producer = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    /// Waits until every follower has left.
    pub async fn unfollowed(&self) {
        poll_fn(|context| {
            let mut state = self.0.lock();
            if state.positions().next().is_none() {
                return Poll::Ready(());
            }
            state.producer = Some(context.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Frees the bytes that followers have yet to read.
    pub fn clear(&self) {
        self.0.lock().buffer.forget_before(u64::MAX);
    }
}

/// One client's position in a fill.
pub struct Follower {
    channel: Arc<FillChannel>,
    cursor: usize,
}

impl Follower {
    pub async fn answer(&self) -> FillAnswer {
        self.wait_for(|state| state.answer.clone()).await
    }

    /// Waits until a fill for a gap has its response, or has failed to get one.
    pub async fn started(&self) -> Result<(), BodyError> {
        self.wait_for(|state| match (&state.answer, &state.end) {
            (Some(FillAnswer::Shared(_)), _) => Some(Ok(())),
            (_, Some(FillEnd::Failed(error))) => Some(Err(error.clone())),
            _ => None,
        })
        .await
    }

    pub fn arrived(&self) -> u64 {
        self.channel.0.lock().published
    }

    pub fn will_bring(&self, offset: u64) -> bool {
        let state = self.channel.0.lock();
        (state.buffer.start()..state.span.end).contains(&offset)
    }

    /// Waits for the first bytes of `span`.
    pub async fn read(&self, span: Range<u64>) -> FillRead {
        self.wait_for(|state| {
            let piece = state.buffer.piece(span.start..span.end.min(state.published));
            let at = span.start + piece.as_ref().map_or(0, |piece| piece.len() as u64);
            state.cursors[self.cursor] = Some(Cursor { at, waker: None });
            state.wake_producer_for(at);
            match (piece, &state.end) {
                (Some(piece), _) => Some(FillRead::Bytes(piece)),
                _ if at < state.buffer.start() => Some(FillRead::Behind),
                _ if at >= state.span.end => Some(FillRead::Beyond),
                (_, None) => None,
                (_, Some(FillEnd::Complete)) if at == state.published => Some(FillRead::End),
                (_, Some(FillEnd::Complete | FillEnd::Stopped)) => Some(FillRead::Beyond),
                (_, Some(FillEnd::Failed(error))) => Some(FillRead::Failed(error.clone())),
            }
        })
        .await
    }

    async fn wait_for<T>(&self, ready: impl Fn(&mut ChannelState) -> Option<T>) -> T {
        poll_fn(|context| {
            let mut state = self.channel.0.lock();
            if let Some(outcome) = ready(&mut state) {
                return Poll::Ready(outcome);
            }
            if let Some(cursor) = &mut state.cursors[self.cursor] {
                cursor.waker = Some(context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut state = self.channel.0.lock();
        state.cursors[self.cursor] = None;
        state.wake_producer_for(u64::MAX);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const PIECE: u64 = 64 << 10;

    /// Sends the piece at `start`, as if everything up to its end were stored.
    fn send_piece(channel: &FillChannel, start: u64) {
        channel.push(vec![0; PIECE as usize].into());
        channel.publish(start + PIECE, start + PIECE, true);
    }

    #[test]
    fn a_lone_slow_follower_holds_the_fill_back_until_it_reads_or_leaves() {
        let channel = FillChannel::new(None, 0..u64::MAX);
        let follower = channel.follow(0);
        (0..AHEAD / PIECE).for_each(|number| send_piece(&channel, number * PIECE));
        assert_eq!(channel.demand().now_or_never(), None);

        assert!(matches!(follower.read(0..u64::MAX).now_or_never(), Some(FillRead::Bytes(_))));
        assert_eq!(channel.demand().now_or_never(), Some(true));
        drop(follower);
        assert_eq!(channel.demand().now_or_never(), Some(false));
    }

    #[test]
    fn a_fill_that_goes_on_alone_keeps_nothing_that_is_stored() {
        let channel = FillChannel::new(None, 0..u64::MAX);
        let stalled = channel.follow(0);
        send_piece(&channel, 0);
        assert_eq!(channel.0.lock().buffer.start(), 0);
        channel.publish(PIECE, PIECE, false);
        assert!(matches!(stalled.read(0..1).now_or_never(), Some(FillRead::Behind)));
    }

    #[test]
    fn a_stalled_follower_is_left_behind_by_a_fast_one() {
        let channel = FillChannel::new(None, 0..u64::MAX);
        let (stalled, fast) = (channel.follow(0), channel.follow(0));
        for start in (0..2 * BEHIND).step_by(PIECE as usize) {
            assert_eq!(channel.demand().now_or_never(), Some(true));
            send_piece(&channel, start);
            assert!(matches!(fast.read(start..u64::MAX).now_or_never(), Some(FillRead::Bytes(_))));
        }
        assert!(matches!(stalled.read(0..1).now_or_never(), Some(FillRead::Behind)));
        assert_eq!(channel.0.lock().buffer.start(), 2 * BEHIND - PIECE);
    }
}
