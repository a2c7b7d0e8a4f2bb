//! What a fill shares with its followers, on whichever workers they are.
//!
//! The fastest follower sets the pace: the fill stays a little ahead of it and no further, so a
//! lone slow client holds back the origin instead of filling memory. The fill keeps a short window
//! behind itself. A follower that falls out of it reads from the cache until it has caught up.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Poll, Waker};

use bytes::Bytes;
use http::StatusCode;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::window::Window;
use crate::cache::{Head, Version};
use crate::proxy::fault::Setback;

/// How far a fill runs ahead of its fastest follower: enough that the origin's socket is read while
/// the client's is written.
const AHEAD: u64 = 64 << 10;

/// How far a follower may trail and still be fed from memory.
const BEHIND: u64 = 1 << 20;

/// What the origin made of a fill's request.
#[derive(Clone)]
pub enum Answer {
    /// The body follows.
    Fetched(Arc<Head>),
    /// The stored body still stands. It comes along if it is inline.
    Revalidated(Arc<Head>, Bytes),
    /// The response is for the client that asked, and for no other.
    Unshared(StatusCode),
    Failed(Setback),
}

/// How a fill's body ended.
#[derive(Clone)]
pub enum Ending {
    Complete,
    /// Nobody was left to read it.
    Stopped,
    Failed(Setback),
}

/// What a follower gets when it asks for bytes.
pub enum Next {
    Bytes(Bytes),
    /// The body, whose length was not known, ends here.
    End,
    /// The fill is past them.
    Behind,
    /// The fill will not reach them.
    Beyond,
    Failed(Setback),
}

pub struct Feed(Mutex<State>);

struct State {
    answer: Option<Answer>,
    /// The version being fetched, and the bytes of it that are to come.
    version: Option<Version>,
    span: Range<u64>,
    window: Window,
    /// Followers see the window up to here. A block's last bytes are held back until it is stored,
    /// so that a client that has read an object finds it in the cache.
    published: u64,
    ending: Option<Ending>,
    seats: SmallVec<[Option<Seat>; 1]>,
    pump: Option<Waker>,
}

struct Seat {
    /// The next byte that this follower wants.
    at: u64,
    waker: Option<Waker>,
}

impl State {
    fn wake_followers(&mut self) {
        let wakers = self.seats.iter_mut().flatten().filter_map(|seat| seat.waker.take());
        wakers.for_each(Waker::wake);
    }

    fn wake_pump_for(&mut self, at: u64) {
        if self.published < at.saturating_add(AHEAD)
            && let Some(pump) = self.pump.take()
        {
            pump.wake();
        }
    }

    fn positions(&self) -> impl Iterator<Item = u64> {
        self.seats.iter().flatten().map(|seat| seat.at)
    }
}

impl Feed {
    pub fn new(version: Option<Version>, span: Range<u64>) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            answer: None,
            version,
            window: Window::at(span.start),
            published: span.start,
            span,
            ending: None,
            seats: SmallVec::new(),
            pump: None,
        })))
    }

    pub fn follow(self: &Arc<Self>, at: u64) -> Follower {
        let mut state = self.0.lock();
        let seat = state.seats.iter().rposition(Option::is_none).unwrap_or_else(|| {
            state.seats.push(None);
            state.seats.len() - 1
        });
        state.seats[seat] = Some(Seat { at, waker: None });
        state.wake_pump_for(at);
        Follower { feed: self.clone(), seat }
    }

    pub fn answer(&self) -> Option<Answer> {
        self.0.lock().answer.clone()
    }

    /// The bytes of `version` that a new follower could still get, and how far they have come.
    pub fn reach(&self, version: Version) -> Option<(Range<u64>, u64)> {
        let state = self.0.lock();
        let running = state.version == Some(version) && state.ending.is_none();
        running.then(|| (state.window.start()..state.span.end, state.published))
    }

    /// Announces a body of which `span` will follow.
    pub fn begin(&self, head: &Arc<Head>, span: Range<u64>) {
        let mut state = self.0.lock();
        state.answer = Some(Answer::Fetched(head.clone()));
        state.version = Some(head.version);
        (state.window, state.published) = (Window::at(span.start), span.start);
        state.span = span;
        state.wake_followers();
    }

    /// Announces an answer that no body follows.
    pub fn conclude(&self, answer: Answer) {
        let ending = match &answer {
            Answer::Failed(setback) => Ending::Failed(setback.clone()),
            _ => Ending::Stopped,
        };
        self.0.lock().answer.get_or_insert(answer);
        self.end(ending);
    }

    /// The first ending counts.
    pub fn end(&self, ending: Ending) {
        let mut state = self.0.lock();
        state.ending.get_or_insert(ending);
        state.wake_followers();
    }

    pub fn push(&self, piece: Bytes) {
        self.0.lock().window.push(piece);
    }

    pub fn pieces(&self, span: Range<u64>) -> Option<SmallVec<[Bytes; 8]>> {
        self.0.lock().window.pieces(span)
    }

    /// Shows followers the bytes before `end`. Those before `stored` can be had from the cache.
    pub fn publish(&self, end: u64, stored: u64) {
        let mut state = self.0.lock();
        state.published = end;
        let reachable = state.window.start().max(end.saturating_sub(BEHIND));
        let slowest = state.positions().filter(|&at| at >= reachable).min();
        state.window.forget_before(slowest.map_or(stored, |slowest| slowest.min(stored)));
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
            state.pump = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }
}

/// One client's place in a fill.
pub struct Follower {
    feed: Arc<Feed>,
    seat: usize,
}

impl Follower {
    pub async fn answer(&self) -> Answer {
        self.wait_for(|state| state.answer.clone()).await
    }

    pub fn arrived(&self) -> u64 {
        self.feed.0.lock().published
    }

    pub fn will_bring(&self, offset: u64) -> bool {
        let state = self.feed.0.lock();
        (state.window.start()..state.span.end).contains(&offset)
    }

    /// Waits for the first bytes of `span`.
    pub async fn next(&self, span: Range<u64>) -> Next {
        self.wait_for(|state| {
            let piece = state.window.piece(span.start..span.end.min(state.published));
            let at = span.start + piece.as_ref().map_or(0, |piece| piece.len() as u64);
            state.seats[self.seat] = Some(Seat { at, waker: None });
            state.wake_pump_for(at);
            match (piece, &state.ending) {
                (Some(piece), _) => Some(Next::Bytes(piece)),
                _ if at < state.window.start() => Some(Next::Behind),
                _ if at >= state.span.end => Some(Next::Beyond),
                (_, None) => None,
                (_, Some(Ending::Complete)) if at == state.published => Some(Next::End),
                (_, Some(Ending::Complete | Ending::Stopped)) => Some(Next::Beyond),
                (_, Some(Ending::Failed(setback))) => Some(Next::Failed(setback.clone())),
            }
        })
        .await
    }

    async fn wait_for<T>(&self, ready: impl Fn(&mut State) -> Option<T>) -> T {
        poll_fn(|context| {
            let mut state = self.feed.0.lock();
            if let Some(outcome) = ready(&mut state) {
                return Poll::Ready(outcome);
            }
            if let Some(seat) = &mut state.seats[self.seat] {
                seat.waker = Some(context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let mut state = self.feed.0.lock();
        state.seats[self.seat] = None;
        state.wake_pump_for(u64::MAX);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const PIECE: u64 = 64 << 10;

    /// Feeds the piece at `start`, as if everything up to its end were stored.
    fn feed_piece(feed: &Feed, start: u64) {
        feed.push(vec![0; PIECE as usize].into());
        feed.publish(start + PIECE, start + PIECE);
    }

    #[test]
    fn a_lone_slow_follower_holds_the_fill_back_until_it_reads_or_leaves() {
        let feed = Feed::new(None, 0..u64::MAX);
        let follower = feed.follow(0);
        (0..AHEAD / PIECE).for_each(|number| feed_piece(&feed, number * PIECE));
        assert_eq!(feed.demand().now_or_never(), None);

        assert!(matches!(follower.next(0..u64::MAX).now_or_never(), Some(Next::Bytes(_))));
        assert_eq!(feed.demand().now_or_never(), Some(true));
        drop(follower);
        assert_eq!(feed.demand().now_or_never(), Some(false));
    }

    #[test]
    fn a_stalled_follower_is_left_behind_by_a_fast_one() {
        let feed = Feed::new(None, 0..u64::MAX);
        let (stalled, fast) = (feed.follow(0), feed.follow(0));
        for start in (0..2 * BEHIND).step_by(PIECE as usize) {
            assert_eq!(feed.demand().now_or_never(), Some(true));
            feed_piece(&feed, start);
            assert!(matches!(fast.next(start..u64::MAX).now_or_never(), Some(Next::Bytes(_))));
        }
        assert!(matches!(stalled.next(0..1).now_or_never(), Some(Next::Behind)));
        assert_eq!(feed.0.lock().window.start(), 2 * BEHIND - PIECE);
    }
}
