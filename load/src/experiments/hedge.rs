//! The latency of misses with and without `hedge`, from an origin with a slow tail.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use fastrand::Rng;

use crate::generator::Schedule;
use crate::group::ProxyGroup;
use crate::harness::Harness;
use crate::origin::Metadata;
use crate::proxies::Settings;
use crate::report::{Better, Table};
use crate::workload::ObjectSet;
use crate::{KIB, Result};

const MEDIAN_DELAY: Duration = Duration::from_millis(10);
const SLOW_SHARE: f64 = 0.02;
const SLOW_FACTOR: u32 = 50;
const RATE: f64 = 300.0;
/// Enough that slow requests never hold up the others.
const CONNECTIONS: usize = 256;

pub fn run(harness: &Harness) -> Result<Table> {
    let columns = [
        ("p99, ms", 1),
        ("p50, ms", 1),
        ("p99.9, ms", 1),
        ("Requests", 0),
        ("Origin requests", 0),
        ("Extra requests, %", 1),
    ];
    let mut table = Table::new("Misses from an origin with a slow tail", Better::Lower, &columns);
    let with = |hedge| Settings { hedge, ..Settings::IN_RAM };
    let variants = [("no hedge", with(false)), ("hedge", with(true))];
    let runs = ProxyGroup::of_tenure(harness, variants)?.in_parallel(|proxy| {
        let rng = Mutex::new(Rng::with_seed(3));
        proxy.origin.set_handler(move |_| {
            let delay = draw_delay(&mut rng.lock().unwrap_or_else(PoisonError::into_inner));
            std::thread::sleep(delay);
            Some(Metadata::default())
        });
        let mut objects = ObjectSet { first: 0, count: u64::MAX, size: 16 * KIB }.once();
        let mut run_for = |seconds| {
            let (schedule, time) = (Schedule::OpenLoop(RATE), harness.seconds(seconds));
            harness.run_load(proxy, CONNECTIONS, &mut objects, schedule, time)
        };
        // The proxy must first learn the origin's usual latency.
        run_for(3.0)?;
        run_for(20.0)
    })?;
    for (name, run) in runs {
        let [p99, p50, p999] = [99.0, 50.0, 99.9].map(|percent| run.stats.percentile(percent));
        let (requests, fetches) = (run.stats.answered(), run.origin_requests);
        let extra = 100.0 * (fetches / requests - 1.0);
        table.add("16 KiB misses", &name, &[p99, p50, p999, requests, fetches, extra]);
    }
    Ok(table)
}

/// Each request draws its own delay, so a repeat of a slow one is usually fast.
fn draw_delay(rng: &mut Rng) -> Duration {
    if rng.f64() < SLOW_SHARE {
        MEDIAN_DELAY * SLOW_FACTOR
    } else {
        MEDIAN_DELAY.mul_f64(0.5 + rng.f64())
    }
}
