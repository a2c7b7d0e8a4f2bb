//! Counters and histograms that threads update without sharing a cache line.
//!
//! The `prometheus` crate's own types are single atomics, which every worker would fight over on
//! every hit. These keep a copy for each thread and add the copies up when scraped.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

/// Upper bounds in microseconds. Steps of 1.5 or less up to 100 ms keep a quantile's error small
/// where hits land; beyond that only slow origins and long downloads remain.
const BOUNDS: [u64; 34] = [
    25,
    35,
    50,
    70,
    100,
    150,
    200,
    300,
    400,
    500,
    700,
    1_000,
    1_500,
    2_000,
    3_000,
    4_000,
    5_000,
    7_000,
    10_000,
    15_000,
    20_000,
    30_000,
    45_000,
    67_000,
    100_000,
    200_000,
    350_000,
    500_000,
    1_000_000,
    2_500_000,
    5_000_000,
    10_000_000,
    30_000_000,
    120_000_000,
];

/// A stripe for each core and as many again for background threads, as a power of two.
static STRIPES: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (2 * cores).clamp(8, 128).next_power_of_two()
});

/// Two cache lines, because processors fetch them in pairs.
#[repr(align(128))]
#[derive(Default)]
struct Stripe<T>(T);

struct Striped<T>(Arc<[Stripe<T>]>);

impl<T> Striped<T> {
    fn mine(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(1);
        thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
        if NUMBER.get() == 0 {
            NUMBER.set(THREADS.fetch_add(1, Relaxed));
        }
        &self.0[NUMBER.get() & (self.0.len() - 1)].0
    }

    fn sum(&self, part: impl Fn(&T) -> &AtomicU64) -> u64 {
        self.0.iter().fold(0, |sum, stripe| sum.wrapping_add(part(&stripe.0).load(Relaxed)))
    }
}

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self((0..*STRIPES).map(|_| Stripe::default()).collect())
    }
}

impl<T> Clone for Striped<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

#[derive(Clone, Default)]
pub struct Counter(Striped<AtomicU64>);

impl Counter {
    pub fn inc(&self) {
        self.add(1);
    }

    pub fn add(&self, amount: u64) {
        self.0.mine().fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.sum(|count| count)
    }
}

struct Buckets {
    /// The last counts what is beyond every bound.
    counts: [AtomicU64; BOUNDS.len() + 1],
    microseconds: AtomicU64,
}

impl Default for Buckets {
    fn default() -> Self {
        Self { counts: std::array::from_fn(|_| AtomicU64::new(0)), microseconds: AtomicU64::new(0) }
    }
}

/// A distribution of durations.
#[derive(Clone, Default)]
pub struct Histogram(Striped<Buckets>);

impl Histogram {
    pub fn observe(&self, duration: Duration) {
        let microseconds = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        let bucket = BOUNDS.iter().take_while(|&&bound| bound < microseconds).count();
        let mine = self.0.mine();
        mine.counts[bucket].fetch_add(1, Relaxed);
        mine.microseconds.fetch_add(microseconds, Relaxed);
    }

    pub(super) fn snapshot(&self) -> prometheus::proto::Histogram {
        let count = |bucket: usize| self.0.sum(|stripe| &stripe.counts[bucket]);
        let mut below = 0;
        let buckets = BOUNDS.iter().enumerate().map(|(number, &bound)| {
            below += count(number);
            let mut bucket = prometheus::proto::Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e6);
            bucket.set_cumulative_count(below);
            bucket
        });
        let mut histogram = prometheus::proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(below + count(BOUNDS.len()));
        histogram.set_sample_sum(self.0.sum(|stripe| &stripe.microseconds) as f64 / 1e6);
        histogram
    }
}
