//! Bounds the memory that fills hold, however many there are.
//!
//! A short body is kept whole until it is stored. So that a burst of misses does not have thousands
//! half received at once, they take turns, and the rest wait in their sockets. A turn also covers the
//! moment that their clients get to take the body.
//!
//! A fill that waits for a slow client holds up to a block, and a connection to the origin. Only a
//! fixed number may wait for long. Any other goes on alone, and its clients later read from the cache.

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::{Semaphore, SemaphorePermit};

/// With their buffers, these take about 24 MiB.
const MOST_WAITING: usize = 64;

/// How long a fill without a turn may always wait. A client that is reading comes back sooner.
const BRIEF_WAIT: Duration = Duration::from_millis(50);

/// Short bodies that are received at once: 16 MiB at most.
const TURNS: usize = 64;

/// A fill whose origin or clients pause for this long loses its turn, so that it delays no other.
const PAUSE: Duration = Duration::from_millis(10);

pub struct FillPacer {
    /// The fills that are waiting for long.
    waiting: AtomicUsize,
    turns: Semaphore,
}

impl Default for FillPacer {
    fn default() -> Self {
        Self { waiting: AtomicUsize::new(0), turns: Semaphore::new(TURNS) }
    }
}

#[derive(Default)]
pub struct ReceiveTurn<'a>(Option<SemaphorePermit<'a>>);

impl ReceiveTurn<'_> {
    /// Awaits the origin or a client, and gives the turn up if that takes long.
    pub async fn during<T>(&mut self, read: impl Future<Output = T>) -> T {
        let mut read = pin!(read);
        if self.0.is_some() {
            match within(PAUSE, read.as_mut()).await {
                Some(ready) => return ready,
                None => self.0 = None,
            }
        }
        read.await
    }
}

/// A timeout that sets no timer for a future that is ready.
async fn within<F: Future>(limit: Duration, mut future: Pin<&mut F>) -> Option<F::Output> {
    match future.as_mut().now_or_never() {
        None => tokio::time::timeout(limit, future).await.ok(),
        ready => ready,
    }
}

struct WaitPermit<'a>(&'a FillPacer);

impl FillPacer {
    pub async fn turn(&self) -> ReceiveTurn<'_> {
        ReceiveTurn(self.turns.acquire().await.ok())
    }

    /// The result of `wait`, or `None` if it takes long and too many fills are waiting already.
    pub async fn wait<T>(&self, turn: ReceiveTurn<'_>, wait: impl Future<Output = T>) -> Option<T> {
        let (mut wait, brief) = (pin!(wait), if turn.0.is_some() { PAUSE } else { BRIEF_WAIT });
        if let Some(ready) = within(brief, wait.as_mut()).await {
            return Some(ready);
        }
        drop(turn);
        let (waiting, _permit) = (self.waiting.fetch_add(1, Relaxed), WaitPermit(self));
        if waiting < MOST_WAITING { Some(wait.await) } else { None }
    }
}

impl Drop for WaitPermit<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::future::join_all;
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_origin_loses_its_turn() {
        let fills = FillPacer::default();
        let mut turns = join_all((0..TURNS).map(|_| fills.turn())).await;
        turns[0].during(sleep(PAUSE / 2)).await;
        assert!(fills.turn().now_or_never().is_none());
        turns[0].during(sleep(PAUSE * 2)).await;
        assert!(fills.turn().now_or_never().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_fill_that_has_ended_keeps_its_turn_only_while_its_clients_may_be_quick() {
        let fills = FillPacer::default();
        let turns = join_all((0..TURNS).map(|_| fills.turn())).await;
        let waits = turns.into_iter().map(|turn| fills.wait(turn, pending::<()>()));
        let mut stalled = Box::pin(join_all(waits));
        for (time, has_turn) in [(PAUSE / 2, false), (PAUSE, true)] {
            assert!(timeout(time, &mut stalled).await.is_err());
            assert_eq!(fills.turn().now_or_never().is_some(), has_turn);
        }
        assert_eq!(fills.wait(fills.turn().await, sleep(2 * PAUSE)).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn only_so_many_wait_for_long_and_any_may_wait_briefly() {
        let fills = FillPacer::default();
        let mut stalled = Box::pin(join_all(
            (0..MOST_WAITING).map(|_| fills.wait(ReceiveTurn::default(), pending::<()>())),
        ));
        assert!(timeout(2 * BRIEF_WAIT, &mut stalled).await.is_err());
        assert_eq!(fills.wait(ReceiveTurn::default(), sleep(BRIEF_WAIT / 2)).await, Some(()));
        assert_eq!(fills.wait(ReceiveTurn::default(), sleep(2 * BRIEF_WAIT)).await, None);
        drop(stalled);
        assert_eq!(fills.wait(ReceiveTurn::default(), sleep(2 * BRIEF_WAIT)).await, Some(()));
    }
}
