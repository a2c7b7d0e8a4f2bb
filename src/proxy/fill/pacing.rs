//! How long a fill waits for slow clients.
//!
//! A waiting fill holds up to a block in memory, and a connection to the origin. So only a fixed
//! number may wait for long. Any other goes on by itself, and its clients later read from the cache.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;

/// With their buffers, these take about 24 MiB.
const MOST_WAITING: usize = 64;

/// How long any fill may wait. A client that is reading comes back sooner.
const BRIEF_WAIT: Duration = Duration::from_millis(50);

/// Counts the fills that are waiting for long.
#[derive(Default)]
pub struct WaitingFills(AtomicUsize);

struct WaitPermit<'a>(&'a WaitingFills);

impl WaitingFills {
    /// The result of `wait`, or `None` if it takes long and too many fills are waiting already.
    pub async fn wait<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        let mut wait = pin!(wait);
        if let Some(ready) = wait.as_mut().now_or_never() {
            return Some(ready);
        }
        if let Ok(ready) = tokio::time::timeout(BRIEF_WAIT, wait.as_mut()).await {
            return Some(ready);
        }
        let (waiting, _permit) = (self.0.fetch_add(1, Relaxed), WaitPermit(self));
        if waiting < MOST_WAITING { Some(wait.await) } else { None }
    }
}

impl Drop for WaitPermit<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::future::join_all;
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_so_many_wait_for_long_and_any_may_wait_briefly() {
        let fills = WaitingFills::default();
        let mut stalled =
            Box::pin(join_all((0..MOST_WAITING).map(|_| fills.wait(pending::<()>()))));
        assert!(timeout(2 * BRIEF_WAIT, &mut stalled).await.is_err());
        assert_eq!(fills.wait(sleep(BRIEF_WAIT / 2)).await, Some(()));
        assert_eq!(fills.wait(sleep(2 * BRIEF_WAIT)).await, None);
        drop(stalled);
        assert_eq!(fills.wait(sleep(2 * BRIEF_WAIT)).await, Some(()));
    }
}
