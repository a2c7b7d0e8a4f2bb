//! What the generator records about a run.

use std::ops::Range;
use std::time::Duration;

#[derive(Clone, Copy)]
struct Sample {
    /// When the request was due, counted from the start of the run.
    due: Duration,
    /// `None` if the request failed.
    latency: Option<Duration>,
}

#[derive(Default)]
pub struct Stats {
    samples: Vec<Sample>,
    /// The bytes of the bodies that arrived complete.
    pub bytes: u64,
    pub first_failure: Option<String>,
    pub elapsed: Duration,
}

impl Stats {
    pub fn record_answer(&mut self, due: Duration, latency: Duration, bytes: u64) {
        self.samples.push(Sample { due, latency: Some(latency) });
        self.bytes += bytes;
    }

    pub fn record_failure(&mut self, due: Duration, reason: String) {
        self.samples.push(Sample { due, latency: None });
        self.first_failure.get_or_insert(reason);
    }

    /// Adds a later run to this one.
    pub fn append(&mut self, later: Self) {
        let shifted = |sample: &Sample| Sample { due: self.elapsed + sample.due, ..*sample };
        self.samples.extend(later.samples.iter().map(shifted));
        self.bytes += later.bytes;
        self.first_failure = self.first_failure.take().or(later.first_failure);
        self.elapsed += later.elapsed;
    }

    /// The latencies and failures of the requests that were due in that part of the run.
    pub fn during(&self, period: Range<Duration>) -> Self {
        let samples = self.samples.iter().filter(|sample| period.contains(&sample.due));
        Self { samples: samples.copied().collect(), ..Self::default() }
    }

    pub fn latencies(&self) -> impl Iterator<Item = Duration> {
        self.samples.iter().filter_map(|sample| sample.latency)
    }

    pub fn answered(&self) -> f64 {
        self.latencies().count() as f64
    }

    pub fn failures(&self) -> f64 {
        self.samples.len() as f64 - self.answered()
    }

    pub fn rate(&self) -> f64 {
        self.answered() / self.elapsed.as_secs_f64()
    }

    /// That percentile of the answers' latencies, in milliseconds. It is NaN if there are too few
    /// answers to tell it from the maximum.
    pub fn percentile(&self, percent: f64) -> f64 {
        let mut latencies: Vec<_> = self.latencies().collect();
        latencies.sort_unstable();
        let slower = (latencies.len() as f64 * (100.0 - percent) / 100.0 + 1e-6) as usize;
        let latency = latencies.iter().rev().nth(slower).filter(|_| slower > 0);
        latency.map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_needs_a_slower_answer_beyond_it() {
        let mut stats = Stats::default();
        for latency in (1..=1000).rev().map(Duration::from_millis) {
            stats.record_answer(Duration::ZERO, latency, 0);
        }
        assert_eq!(
            [50.0, 99.0, 99.9].map(|percent| stats.percentile(percent)),
            [500.0, 990.0, 999.0]
        );
        assert!(stats.percentile(99.99).is_nan());
    }

    #[test]
    fn a_request_belongs_to_the_period_in_which_it_was_due() {
        let seconds = Duration::from_secs;
        let mut stats = Stats { elapsed: seconds(10), ..Stats::default() };
        stats.record_answer(seconds(9), seconds(5), 1);
        let mut later = Stats::default();
        later.record_failure(seconds(1), "status 503".into());
        stats.append(later);
        let counts = |period| {
            let part = stats.during(period);
            (part.answered(), part.failures())
        };
        assert_eq!(counts(seconds(0)..seconds(10)), (1.0, 0.0));
        assert_eq!(counts(seconds(10)..seconds(20)), (0.0, 1.0));
    }
}
