//! What a request costs with two workers.
//!
//! Where a worker has to share its CPU with the generator, it sleeps and wakes more often, which is no
//! fault of the proxy. So two workers are also compared with two processes of one worker each: those
//! have the same CPUs and the same load, and share nothing.

use super::speed::{RAM_4K, settings_to_hold, ssd_16k};
use crate::Result;
use crate::generator::{Generator, Schedule};
use crate::group::ROUNDS;
use crate::harness::{CONNECTIONS, Harness, Measurement, SPEED_COLUMNS};
use crate::proxies::{Proxy, ProxyKind, ProxySpec, Settings};
use crate::report::{Better, Table};
use crate::workload::ObjectSet;

pub fn run(harness: &Harness) -> Result<Table> {
    let mut table = Table::new("Two workers", Better::Higher, &SPEED_COLUMNS);
    let on_ssd = ssd_16k(harness);
    for (hits, set, settings) in [
        ("4 KiB RAM hits", RAM_4K, Settings::IN_RAM),
        ("16 KiB SSD hits", on_ssd, settings_to_hold(&[on_ssd])),
    ] {
        let start = |workers, cpus| {
            let spec = ProxySpec::new(ProxyKind::Tenure, Settings { workers, ..settings });
            let proxy =
                Proxy::start(spec, 0, &harness.tenure, &harness.folder, harness.cpus_for(cpus))?;
            harness.warm(&proxy, set).map(|()| proxy)
        };
        let (one_worker, two_workers) = ([start(1, 1)?], [start(2, 2)?]);
        let two_processes = [start(1, 2)?, start(1, 2)?];
        let others = [("one worker", &one_worker[..]), ("two processes", &two_processes[..])];
        for (other, proxies) in others.iter().cycle().take(others.len() * 3 * ROUNDS as usize) {
            let case = format!("{hits}, against {other}");
            table.add(&case, other, &speed(harness, proxies, set)?);
            table.add(&case, "two workers", &speed(harness, &two_workers, set)?);
        }
    }
    if harness.cpus_for(3).count() < 3 {
        table.note("On this machine a worker shares its CPU with the generator.".into());
    }
    Ok(table)
}

/// The figures for [`SPEED_COLUMNS`], with the connections spread over `proxies`.
fn speed(harness: &Harness, proxies: &[Proxy], set: ObjectSet) -> Result<[f64; 2]> {
    let ports: Vec<_> = proxies.iter().map(|proxy| proxy.ports.plain).collect();
    let mut generator = Generator::connect_to_all(&ports, CONNECTIONS)?;
    let cpu_seconds = || proxies.iter().map(|proxy| proxy.process.cpu_seconds()).sum::<f64>();
    let misses = || proxies.iter().map(|proxy| proxy.origin.requests()).sum::<u64>();
    let before = (cpu_seconds(), misses());
    let stats = generator.run(set.shuffled_cycle(), Schedule::ClosedLoop, harness.seconds(0.2))?;
    let (cpu_seconds, misses) = (cpu_seconds() - before.0, (misses() - before.1) as f64);
    let measurement = Measurement { stats, cpu_seconds, origin_requests: misses };
    match &measurement.stats.first_failure {
        Some(failure) => Err(failure.clone().into()),
        None => Ok(measurement.require_hits()?.speed()),
    }
}
