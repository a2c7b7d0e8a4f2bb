//! The shadow caches against real runs.

use super::*;

const CAPACITY: u64 = 2000;

/// Ranks spread evenly over a logarithmic scale, so a few keys take much of the traffic.
fn skewed(secret: u64) -> impl Iterator<Item = u64> + Clone {
    let mut dice = Rng::with_seed(1);
    (0..60_000).map(move |_| 40_000f64.powf(dice.f64()) as u64 + (secret << 20))
}

fn estimated(keys: impl Iterator<Item = u64>) -> [f64; 4] {
    let estimator = Estimator::new(PolicySettings::default(), CAPACITY, 4 * CAPACITY);
    for key in keys {
        estimator.count(1);
        if estimator.is_sampled(key) {
            estimator.observe(key, 1);
        }
    }
    estimator.ratios()
}

#[test]
fn estimates_match_real_runs_whichever_hot_keys_are_sampled() {
    let real = CAPACITY_FACTORS.map(|factor| {
        let entries = (CAPACITY as f64 * factor) as u32;
        TestShard::new(PolicyKind::Generational, entries.into(), entries + 1).replay(skewed(0))
    });
    for secret in 0..4 {
        let estimates = estimated(skewed(secret));
        assert!(
            estimates.iter().zip(real).all(|(estimate, real)| (estimate - real).abs() < 0.03),
            "{estimates:?} against {real:?}"
        );
    }
}

#[test]
fn estimates_start_at_zero_and_follow_the_traffic() {
    assert_eq!(estimated(0..0), [0.0; 4]);
    let all_misses_then_all_hits = (0..300_000).chain((0..300_000).map(|turn| turn % 400));
    assert!(estimated(all_misses_then_all_hits).iter().all(|&ratio| ratio > 0.7));
}
