//! Compares the CPU cost of two builds of tenure, finely enough to show a few percent.
//!
//! Two kinds of noise hide such a difference. The machine's speed drifts, so the builds alternate
//! in turns of some tens of milliseconds. And one process can be steadily faster than another of
//! the same binary, through the memory and disk blocks that it happens to get. So both builds are
//! started anew for each trial, and the confidence interval is taken across the trials.

use std::time::{Duration, Instant};

use super::speed::RAM_4K;
use crate::generator::{Generator, Schedule};
use crate::harness::{CONNECTIONS, Harness};
use crate::object::Object;
use crate::proxies::{Proxy, ProxyKind, ProxySpec, Settings};
use crate::report::{Better, Table};
use crate::workload::ObjectSet;
use crate::{KIB, Result};

const TRIALS: usize = 12;
/// Student's t for a two-sided 95 % interval, with `TRIALS - 1` degrees of freedom.
const T_95: f64 = 2.201;
const CASES: [&str; 3] = ["4 KiB RAM hits", "16 KiB SSD hits", "16 KiB fills"];
const TURN_TIMEOUT: Duration = Duration::from_secs(30);

/// A value for the baseline, and one for the build under test.
type Pair<T> = [T; 2];

struct Trial {
    /// Requests per CPU-second in each of [`CASES`].
    speeds: [Pair<f64>; 3],
    /// The percentage of the last fills that a second pass found stored.
    stored: Pair<f64>,
}

pub fn run(harness: &Harness) -> Result<Table> {
    let baseline = harness.baseline.clone().ok_or("it needs --baseline FILE")?;
    let kinds = [ProxyKind::Baseline(baseline), ProxyKind::Tenure];
    let mut trials = Vec::new();
    for number in 0..TRIALS {
        // Each build goes first in half of the trials.
        let mut ordered = kinds.clone();
        ordered.rotate_left(number % 2);
        let mut trial = run_trial(harness, ordered)?;
        trial.speeds.iter_mut().for_each(|pair| pair.rotate_left(number % 2));
        trial.stored.rotate_left(number % 2);
        let ratios = trial.speeds.map(|[baseline, tenure]| tenure / baseline);
        eprintln!("Trial {} of {TRIALS}: {ratios:.3?}", number + 1);
        trials.push(trial);
    }

    let columns = [
        ("Ratio to the baseline", 3),
        ("95 % interval from", 3),
        ("to", 3),
        ("Requests per CPU-second", 0),
        ("The baseline's", 0),
    ];
    let mut table = Table::new("tenure against a baseline build", Better::Neither, &columns);
    for (index, case) in CASES.iter().enumerate() {
        let speeds: Vec<_> = trials.iter().map(|trial| trial.speeds[index]).collect();
        let [ratio, low, high] = ratio_with_interval(&speeds);
        let [baseline, tenure] = [0, 1].map(|build| mean(speeds.iter().map(|pair| pair[build])));
        table.add(case, "tenure", &[ratio, low, high, tenure, baseline]);
    }
    let [baseline, tenure] = [0, 1].map(|build| mean(trials.iter().map(|t| t.stored[build])));
    table.note(format!(
        "A ratio below 1 is a slowdown. Fills that a second pass found stored: tenure \
         {tenure:.1} %; baseline {baseline:.1} %."
    ));
    Ok(table)
}

fn run_trial(harness: &Harness, kinds: Pair<ProxyKind>) -> Result<Trial> {
    let fills = ObjectSet { first: 0, count: harness.count(60_000).max(3), size: 16 * KIB };
    // Ten times the RAM that a proxy is given.
    let on_ssd = fills.part(2, 3);
    let settings = Settings::on_ssd(2 * fills.count * fills.size);
    let [first, second] = kinds.map(|kind| harness.start_proxy(ProxySpec::new(kind, settings), 0));
    let proxies = [first?, second?];
    let on_both = |step: &dyn Fn(&Proxy) -> Result<f64>| {
        let [first, second] = proxies
            .each_ref()
            .map(|proxy| step(proxy).map_err(|error| proxy.describe_failure(&error)));
        Result::Ok([first?, second?])
    };
    let hits = |set: ObjectSet, turn, seconds| {
        let end = Instant::now() + harness.seconds(seconds);
        let (speeds, hit_percent) = alternate(&proxies, set.shuffled_cycle(), turn, Some(end))?;
        if hit_percent < 99.0 {
            return Result::Err(format!("only {hit_percent:.1} % of the requests hit").into());
        }
        Ok(speeds)
    };

    for proxy in &proxies {
        harness.warm(proxy, RAM_4K)?;
    }
    // The first second is not counted, since a new process is still growing its heap.
    hits(RAM_4K, 2000, 1.0)?;
    let ram = hits(RAM_4K, 2000, 6.0)?;
    let (fill, _) = alternate(&proxies, fills.once(), 1000, None)?;
    let stored = on_both(&|proxy| {
        Ok(harness.request_all(proxy, CONNECTIONS / 2, on_ssd.once())?.hit_percent())
    })?;
    for (proxy, _) in proxies.iter().zip(stored).filter(|(_, percent)| *percent < 99.7) {
        harness.warm(proxy, on_ssd)?;
    }
    let ssd = hits(on_ssd, 1000, 6.0)?;
    Ok(Trial { speeds: [ram, ssd, fill], stored })
}

/// Sends `objects` to both proxies, `turn` requests at a time, until they run out or `end` has
/// passed. Returns each proxy's requests per CPU-second, and the lower of their hit percentages.
///
/// CPU time is read only before and after, so it includes what a proxy does in the background
/// during the other's turn.
fn alternate(
    proxies: &Pair<Proxy>,
    mut objects: impl Iterator<Item = Object>,
    turn: usize,
    end: Option<Instant>,
) -> Result<(Pair<f64>, f64)> {
    let [first, second] =
        proxies.each_ref().map(|p| Generator::connect(p.ports.plain, CONNECTIONS));
    let mut generators = [first?, second?];
    let counters = || proxies.each_ref().map(|p| (p.process.cpu_seconds(), p.origin.requests()));
    let (before, mut requests) = (counters(), 0.0);
    loop {
        let batch: Vec<_> = objects.by_ref().take(turn).collect();
        for (proxy, generator) in proxies.iter().zip(&mut generators) {
            let stats = generator.run(batch.iter().copied(), Schedule::ClosedLoop, TURN_TIMEOUT);
            let stats = stats.map_err(|error| proxy.describe_failure(&error))?;
            if stats.answered() < batch.len() as f64 {
                let reason = stats.first_failure.unwrap_or_else(|| "a turn timed out".into());
                return Err(proxy.describe_failure(&reason).into());
            }
        }
        requests += batch.len() as f64;
        if batch.len() < turn || end.is_some_and(|end| Instant::now() > end) {
            break;
        }
    }
    let after = counters();
    let speeds = [0, 1].map(|index| requests / (after[index].0 - before[index].0));
    let misses = (after[0].1 - before[0].1).max(after[1].1 - before[1].1);
    Ok((speeds, 100.0 * (1.0 - misses as f64 / requests)))
}

/// The geometric mean of the trials' ratios, and the ends of its 95 % confidence interval.
fn ratio_with_interval(speeds: &[Pair<f64>]) -> [f64; 3] {
    let logs = speeds.iter().map(|[baseline, tenure]| (tenure / baseline).ln());
    let centre = mean(logs.clone());
    let variance_of_mean = mean(logs.map(|log| (log - centre).powi(2))) / (speeds.len() - 1) as f64;
    let margin = T_95 * variance_of_mean.sqrt();
    [centre, centre - margin, centre + margin].map(f64::exp)
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drift_that_both_builds_share_does_not_widen_the_interval() {
        let speeds: Vec<_> = (0..TRIALS)
            .map(|trial| {
                let machine = 1000.0 * (trial + 1) as f64;
                [machine, machine * if trial % 2 == 0 { 0.96 } else { 0.98 }]
            })
            .collect();
        let interval = ratio_with_interval(&speeds).map(|ratio| format!("{ratio:.4}"));
        assert_eq!(interval, ["0.9699", "0.9633", "0.9766"]);
    }
}
