//! Decides how much may be written to a device now. It has no clock: time is an argument.
//!
//! A read that arrives behind writes waits for them, so the bytes in flight are what it limits. Reads
//! that met no write show what the device can do. When those that did meet one are much slower, the
//! depth shrinks by a quarter; otherwise it creeps back up.

use std::time::{Duration, Instant};

/// Two full blocks, so that the device always has the next one: writes slow down but never starve.
const MIN_DEPTH: u64 = 512 << 10;
/// Keeps a drive of 3 GB/s busy through a millisecond of our own delay.
const MAX_DEPTH: u64 = 4 << 20;
const DEPTH_STEP: u64 = 64 << 10;

/// Reads among writes may take this many times as long as reads alone,
const TOLERATED_SLOWDOWN: u32 = 2;
/// and this long in any case, since a client would not notice.
const TOLERATED_LATENCY: Duration = Duration::from_micros(500);
/// With no reads for this long there is nothing to protect.
const READS_ENDED: Duration = Duration::from_secs(1);

/// How much unused budget can be saved up, as time.
const BURST: Duration = Duration::from_millis(250);

/// The latencies of some reads.
#[derive(Clone, Copy, Default)]
pub struct Latencies {
    total: Duration,
    count: u32,
}

impl Latencies {
    pub fn add(&mut self, latency: Duration) {
        self.total += latency;
        self.count += 1;
    }

    fn mean(self) -> Option<Duration> {
        self.total.checked_div(self.count)
    }
}

/// One worker's recent reads of one device.
#[derive(Clone, Copy, Default)]
pub struct LatencySample {
    pub alone: Latencies,
    pub among_writes: Latencies,
}

#[derive(Debug, PartialEq, Eq)]
pub enum WriteAllowance {
    Bytes(u64),
    /// Nothing until a write completes.
    AfterWrite,
    /// Nothing until the budget has recovered.
    After(Duration),
}

pub struct WriteThrottle {
    depth: u64,
    baseline: Option<Duration>,
    last_sample: Instant,
    /// Bytes a second.
    budget: Option<u64>,
    /// The moment at which the budget will have paid for all that was written.
    paid_at: Instant,
}

impl WriteThrottle {
    pub fn new(budget: Option<u64>, now: Instant) -> Self {
        let paid_at = now.checked_sub(BURST).unwrap_or(now);
        let budget = budget.map(|rate| rate.max(1));
        Self { depth: MAX_DEPTH, baseline: None, last_sample: now, budget, paid_at }
    }

    pub fn observe(&mut self, sample: LatencySample, now: Instant) {
        self.last_sample = now;
        if let Some(alone) = sample.alone.mean() {
            self.baseline = Some(self.baseline.map_or(alone, |old| (old * 7 + alone) / 8));
        }
        if let Some(among_writes) = sample.among_writes.mean() {
            let tolerated = self.baseline.unwrap_or_default() * TOLERATED_SLOWDOWN;
            let hurt = among_writes > tolerated.max(TOLERATED_LATENCY);
            let depth = if hurt { self.depth / 4 * 3 } else { self.depth + DEPTH_STEP };
            self.depth = depth.clamp(MIN_DEPTH, MAX_DEPTH);
        }
    }

    pub fn allowance(&self, in_flight: u64, now: Instant) -> WriteAllowance {
        let unread = now.saturating_duration_since(self.last_sample) > READS_ENDED;
        let room = if unread { MAX_DEPTH } else { self.depth }.saturating_sub(in_flight);
        if room == 0 {
            return WriteAllowance::AfterWrite;
        }
        let Some(rate) = self.budget else { return WriteAllowance::Bytes(room) };
        match now.checked_duration_since(self.paid_at) {
            None => WriteAllowance::After(self.paid_at - now),
            Some(saved) => {
                let tokens = saved.min(BURST).as_secs_f64() * rate as f64;
                WriteAllowance::Bytes((tokens as u64).clamp(1, room))
            }
        }
    }

    /// Charges a write to the budget. More than was allowed is a debt that later writes wait for.
    pub fn charge(&mut self, bytes: u64, now: Instant) {
        if let Some(rate) = self.budget {
            let from = self.paid_at.max(now.checked_sub(BURST).unwrap_or(now));
            self.paid_at = from + Duration::from_secs_f64(bytes as f64 / rate as f64);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    fn observe(throttle: &mut WriteThrottle, alone: u32, among_writes: u32, now: Instant) {
        let mut sample = LatencySample::default();
        sample.alone.add(MILLISECOND * alone);
        sample.among_writes.add(MILLISECOND * among_writes);
        (0..100).for_each(|_| throttle.observe(sample, now));
    }

    #[test]
    fn depth_shrinks_while_writes_hurt_reads_and_then_recovers() {
        let now = Instant::now();
        let mut throttle = WriteThrottle::new(None, now);
        observe(&mut throttle, 1, 5, now);
        assert_eq!(throttle.allowance(100, now), WriteAllowance::Bytes(MIN_DEPTH - 100));
        assert_eq!(throttle.allowance(MIN_DEPTH, now), WriteAllowance::AfterWrite);
        assert_eq!(throttle.allowance(0, now + 2 * READS_ENDED), WriteAllowance::Bytes(MAX_DEPTH));
        observe(&mut throttle, 1, 1, now);
        assert_eq!(throttle.allowance(0, now), WriteAllowance::Bytes(MAX_DEPTH));
    }

    #[test]
    fn a_device_that_is_always_slow_is_not_throttled() {
        let now = Instant::now();
        let mut throttle = WriteThrottle::new(None, now);
        observe(&mut throttle, 8, 10, now);
        assert_eq!(throttle.allowance(0, now), WriteAllowance::Bytes(MAX_DEPTH));
    }

    #[test]
    fn a_greedy_writer_gets_its_budget_and_one_burst_however_long_it_was_idle() {
        const RATE: u64 = 1_000_000;
        const RECORD: u64 = 40_000;
        let mut now = Instant::now();
        let mut throttle = WriteThrottle::new(Some(RATE), now);
        now += Duration::from_secs(3600);
        let (end, mut written) = (now + Duration::from_secs(10), 0);
        while now < end {
            match throttle.allowance(0, now) {
                WriteAllowance::After(wait) => now += wait,
                _ => {
                    throttle.charge(RECORD, now);
                    written += RECORD;
                }
            }
        }
        assert!(written.abs_diff(10 * RATE + RATE / 4) <= RECORD, "{written}");
    }
}
