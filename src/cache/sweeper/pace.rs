//! How fast the sweeper may read. It has no clock: time is an argument.

use std::time::Duration;

use tokio::time::Instant;

/// Records read at once.
pub const BATCH: usize = 64;

/// Records a second for each device: about 1 % of what an NVMe drive can read.
pub const RATE: u32 = 5000;

/// What a sweeper that has been idle may read faster than that, so that a small cache is soon done.
const BURST: Duration = Duration::from_secs(40);

/// The least pause after a batch, which limits a burst to about 30,000 records a second.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

pub struct SweepPace {
    /// When the rate will have paid for all that was read.
    paid_at: Instant,
}

impl SweepPace {
    pub fn new(now: Instant) -> Self {
        Self { paid_at: now }
    }

    /// How long to pause after reading this many records.
    pub fn pause_after(&mut self, records: u64, devices: u32, now: Instant) -> Duration {
        let cost = Duration::from_secs_f64(records as f64 / f64::from(RATE * devices.max(1)));
        self.paid_at = self.paid_at.max(now) + cost;
        self.paid_at.saturating_duration_since(now + BURST).max(SHORTEST_PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_pass_gets_its_rate_and_one_burst_however_long_it_was_idle() {
        let mut now = Instant::now();
        let mut pace = SweepPace::new(now);
        now += Duration::from_secs(3600);
        let (end, mut read) = (now + Duration::from_secs(100), 0_u64);
        while now < end {
            now += pace.pause_after(BATCH as u64, 2, now);
            read += BATCH as u64;
        }
        assert!(read.abs_diff(140 * 2 * u64::from(RATE)) <= BATCH as u64, "{read}");
    }
}
