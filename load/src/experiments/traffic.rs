//! Caches under traffic that looks like an image site's.

use std::time::Duration;

use super::options::Options;
use crate::generator::{Generator, Schedule};
use crate::group::{LONG_ROUNDS, ProxyGroup};
use crate::harness::{CONNECTIONS, Harness};
use crate::object::Object;
use crate::proxies::ProxyKind::{self, Nginx, Tenure, TrafficServer, Varnish};
use crate::proxies::{Settings, Tuning};
use crate::report::{Better, Table, figure};
use crate::workload::{self, MEAN_IMAGE, Pattern};
use crate::{KIB, MIB, Result, trace};

fn all_proxies(settings: Settings) -> [ProxyKind; 4] {
    // nginx's files take whole pages, which adds half a page on average.
    let entries = settings.disk / (MEAN_IMAGE + 2 * KIB);
    [Nginx(Tuning::Bounded { entries }), Varnish, TrafficServer, Tenure]
}

/// The trace, starting over at its end, or else the pattern.
fn objects(options: &Options) -> Result<Box<dyn Iterator<Item = Object>>> {
    Ok(match &options.trace {
        Some(path) => Box::new(trace::read(path)?.into_iter().cycle()),
        None => Box::new(options.pattern.images(options.images)),
    })
}

fn schedule(options: &Options, default_rate: f64) -> Schedule {
    let rate = options.rate.unwrap_or(default_rate);
    if options.closed { Schedule::ClosedLoop } else { Schedule::OpenLoop(rate) }
}

fn settings(options: &Options) -> Settings {
    Settings { object: MEAN_IMAGE, ..Settings::on_ssd(u64::from(options.disk) * MIB) }
}

pub fn latency(harness: &Harness, options: &Options) -> Result<Table> {
    let columns = [
        ("p99, ms", 2),
        ("p50, ms", 2),
        ("p99.9, ms", 2),
        ("p99.99, ms", 2),
        ("Hits, %", 1),
        ("Requests a second", 0),
        ("Requests per CPU-second", 0),
    ];
    let mut table = Table::new("Latency under image traffic", Better::Lower, &columns);
    let case = if options.closed { "Closed loop" } else { "Open loop" };
    let kinds = all_proxies(settings(options));
    let mut group = ProxyGroup::of(harness, &kinds, settings(options))?;
    let objects = harness.selected(&kinds).map(|_| objects(options));
    let mut objects = objects.collect::<Result<Vec<_>>>()?;
    group.for_each(|proxy| {
        let warming = objects[proxy.position].by_ref().take(harness.count(20_000) as usize);
        harness.request_all(proxy, 16, warming).map(drop)
    })?;
    group.rounds(LONG_ROUNDS, |proxy, _| {
        let (objects, schedule) = (&mut objects[proxy.position], schedule(options, 3000.0));
        let run = harness.run_load(proxy, CONNECTIONS, objects, schedule, harness.seconds(3.5))?;
        let mut figures = [99.0, 50.0, 99.9, 99.99].map(|p| run.stats.percentile(p)).to_vec();
        figures.extend([run.hit_percent(), run.stats.rate(), run.per_cpu_second()]);
        table.add(case, &proxy.name, &figures);
        Ok(())
    })?;
    Ok(table)
}

pub fn hit_ratio(harness: &Harness) -> Result<Table> {
    let columns = [
        ("Hits, %", 1),
        ("Byte hits, %", 1),
        ("From the origin, MiB", 0),
        ("Written, MiB", 0),
        ("On disk at the end, MiB", 0),
    ];
    let mut table = Table::new("Hit ratio at equal disk size", Better::Higher, &columns);
    // Little RAM, which would otherwise add to the capacity of those that have a RAM tier.
    let settings = Settings {
        object: MEAN_IMAGE,
        memory: 16 * MIB,
        ..Settings::on_ssd(harness.count(256) * MIB)
    };
    let mebibytes = |bytes: f64| bytes / MIB as f64;
    ProxyGroup::of(harness, &all_proxies(settings), settings)?.for_each(|proxy| {
        let popular = Pattern::Zipf.images(harness.count(60_000));
        let mut objects = workload::with_scans(popular, harness.count(15_000), harness.count(3000));
        harness.request_all(proxy, 8, objects.by_ref().take(harness.count(30_000) as usize))?;
        // Pages that are already dirty would not be counted again.
        proxy.flush()?;
        let before = (proxy.origin.bytes(), proxy.process.written_bytes());
        let run = harness.request_all(proxy, 8, objects.take(harness.count(60_000) as usize))?;
        let fetched = (proxy.origin.bytes() - before.0) as f64;
        let written = proxy.process.written_bytes() - before.1;
        let mut figures = vec![run.hit_percent(), 100.0 * (1.0 - fetched / run.stats.bytes as f64)];
        figures.extend([fetched, written, proxy.disk_usage() as f64].map(mebibytes));
        table.add("Zipf with scans", &proxy.name, &figures);
        Ok(())
    })?;
    Ok(table)
}

/// Between samples a tenth of the connections are replaced and some images are purged.
pub fn soak(harness: &Harness, options: &Options) -> Result<Table> {
    const SAMPLES: u32 = 20;
    let columns = [
        ("Resident, MiB", 1),
        ("Descriptors", 0),
        ("Requests", 0),
        ("Failures", 0),
        ("Hits, %", 1),
        ("p99, ms", 2),
        ("CPU, % of a core", 1),
    ];
    let mut table = Table::new("Soak", Better::Neither, &columns);
    let connections = harness.count(5000) as usize;
    let case = format!("{} connections", figure(connections as f64, 0));
    let interval = Duration::from_secs_f64(options.minutes.unwrap_or(20.0) * 60.0) / SAMPLES;
    ProxyGroup::of(harness, &[Tenure], settings(options))?.for_each(|proxy| {
        let mut objects = objects(options)?;
        let mut generator = Generator::connect(proxy.ports.plain, connections)?;
        // A proxy rightly closes a connection that waits too long before its first request.
        let first_requests = objects.by_ref().take(connections);
        let opening =
            generator.run(first_requests, Schedule::OpenLoop(1000.0), harness.seconds(10.0))?;
        if let Some(failure) = opening.first_failure {
            return Err(failure.into());
        }
        for sample in 1..=SAMPLES {
            let (cpu, misses) = (proxy.process.cpu_seconds(), proxy.origin.requests());
            let stats = generator.run(&mut objects, schedule(options, 200.0), interval)?;
            let figures = [
                proxy.process.resident_bytes() / MIB as f64,
                proxy.process.descriptors(),
                stats.answered(),
                stats.failures(),
                100.0 * (1.0 - (proxy.origin.requests() - misses) as f64 / stats.answered()),
                stats.percentile(99.0),
                100.0 * (proxy.process.cpu_seconds() - cpu) / stats.elapsed.as_secs_f64(),
            ];
            let row = format!("{} after {} s", proxy.name, (interval * sample).as_secs());
            table.add(&case, &row, &figures);
            if let Some(failure) = stats.first_failure {
                table.note(format!("The first failure in sample {sample}: {failure}."));
            }
            generator.reconnect(connections / 10)?;
            for object in objects.by_ref().take(10) {
                proxy.purge("url", &format!("http://127.0.0.1:{}{object}", proxy.ports.plain))?;
            }
        }
        Ok(())
    })?;
    Ok(table)
}
