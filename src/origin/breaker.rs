//! Spares an origin whose servers are all down, without missing the moment that one is back.
//!
//! One request at a time goes through as a trial, and the others wait for its outcome. So a request
//! is refused only after a trial that began later than it arrived has failed, or has hung.

use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::attempt::{OriginResult, is_server_failure};
use super::error::OriginError;

/// The least time from the start of one trial to the start of the next.
const TRIAL_INTERVAL: Duration = Duration::from_millis(200);
/// A trial may hang until `read_timeout`. The others fail sooner, so that stale copies can serve.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// The lock is held during a trial. It guards the time at which the last failed one began.
#[derive(Default)]
pub struct CircuitBreaker(Mutex<Option<Instant>>);

impl CircuitBreaker {
    /// Calls `send` as a trial, or because the origin is no longer down, or not at all.
    pub async fn run(
        &self,
        is_down: impl Fn() -> bool,
        send: impl AsyncFnOnce() -> OriginResult,
    ) -> OriginResult {
        let arrived = Instant::now();
        let turn = timeout(MAX_WAIT, self.0.lock()).await;
        if !is_down() {
            drop(turn);
            return send().await;
        }
        let mut last_failed = turn.map_err(|_| OriginError::Down)?;
        match *last_failed {
            Some(began) if began >= arrived => return Err(OriginError::Down),
            Some(began) => sleep_until(began + TRIAL_INTERVAL).await,
            None => {}
        }
        let began = Instant::now();
        let result = send().await;
        if is_server_failure(&result) {
            *last_failed = Some(began);
        }
        result
    }
}
