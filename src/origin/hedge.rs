//! How long a read waits for its answer before it is sent a second time.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

/// The number of recent reads that the delay is taken from.
const WINDOW: usize = 256;
/// The delay is worked out anew after this many reads, and there is none before the first time.
pub const UPDATE_EVERY: usize = 32;
/// Hedges one read in twenty, which is half of what the retry budget earns.
const PERCENTILE: usize = 95;
/// Timers are no finer than a millisecond.
const MIN_DELAY: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct HedgeDelay(Mutex<LatencyWindow>);

#[derive(Default)]
struct LatencyWindow {
    latencies: VecDeque<Duration>,
    since_update: usize,
    delay: Option<Duration>,
}

impl HedgeDelay {
    pub fn get(&self) -> Option<Duration> {
        self.0.lock().delay
    }

    /// Takes the time that a read needed to get its answer, hedged or not.
    pub fn record(&self, latency: Duration) {
        let window = &mut *self.0.lock();
        if window.latencies.len() == WINDOW {
            window.latencies.pop_front();
        }
        window.latencies.push_back(latency);
        window.since_update = (window.since_update + 1) % UPDATE_EVERY;
        if window.since_update == 0 {
            let mut sorted = Vec::from(window.latencies.clone());
            sorted.sort_unstable();
            let percentile = |percent: usize| sorted[(sorted.len() - 1) * percent / 100];
            // A hedge takes a median's time itself, so it cannot help a read that is nearly due.
            window.delay = Some(percentile(PERCENTILE).max(2 * percentile(50)).max(MIN_DELAY));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::budget::RetryBudget;

    /// Runs the delay and the budget over simulated latencies, with a median of 10 ms.
    #[test]
    fn hedging_cuts_a_long_tail_fivefold_for_under_a_tenth_more_requests() {
        const READS: usize = 10_000;
        for jitter in [0.0, 0.5, 1.9] {
            let mut random = fastrand::Rng::with_seed(1);
            let mut latency = || {
                let usual = 1.0 + jitter * (random.f64() - 0.5);
                Duration::from_millis(10).mul_f64(if random.f64() < 0.02 { 50.0 } else { usual })
            };
            let (delay, budget, mut hedges) = (HedgeDelay::default(), RetryBudget::default(), 0);
            let read = |_| {
                budget.count_request();
                let mut took = latency();
                if let Some(wait) = delay.get().filter(|&wait| wait < took && budget.take_hedge()) {
                    hedges += 1;
                    took = took.min(wait + latency());
                }
                delay.record(took);
                took
            };
            let mut times: Vec<_> = (0..READS).map(read).collect();
            times.sort_unstable();
            assert!(times[READS * 99 / 100] < Duration::from_millis(100), "jitter {jitter}");
            assert!(hedges < READS / 10, "{hedges} hedges at jitter {jitter}");
        }
    }
}
