//! Caches under traffic that looks like an image site's.

use std::fs::File;
use std::io::BufReader;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::generator::{Generator, Schedule};
use crate::group::{LONG_ROUNDS, ProxyGroup};
use crate::harness::{CONNECTIONS, Harness};
use crate::object::Object;
use crate::proxies::ProxyKind::{self, Nginx, Tenure, TrafficServer, Varnish};
use crate::proxies::{Settings, Tuning};
use crate::report::{Better, Table, figure};
use crate::workload::{self, MEAN_IMAGE, Pattern};
use crate::{MIB, Result, positive};

const PROXIES: [ProxyKind; 4] = [Nginx(Tuning::Bounded), Varnish, TrafficServer, Tenure];

#[derive(clap::Args)]
pub struct Traffic {
    /// How popular each image is
    #[arg(long, default_value = "zipf")]
    pattern: Pattern,
    /// How many images there are
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    images: u64,
    /// Replays lines of `key` or `key size` instead, starting over at the end
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pattern", "images"])]
    trace: Option<PathBuf>,
    /// Requests a second [default: 3000, and 200 in the soak]
    #[arg(long, value_parser = positive)]
    rate: Option<f64>,
    /// Sends each request when the last is answered, instead of at a rate
    #[arg(long, conflicts_with = "rate")]
    closed: bool,
    /// The size of each cache, at least 256
    #[arg(long, default_value_t = 512, value_name = "MIB")]
    disk: u32,
    /// How long the soak lasts
    #[arg(long, default_value_t = 20.0, value_parser = positive)]
    minutes: f64,
}

impl Traffic {
    fn objects(&self) -> Result<Box<dyn Iterator<Item = Object>>> {
        let Some(path) = &self.trace else { return Ok(Box::new(self.pattern.images(self.images))) };
        let read = || workload::trace(BufReader::new(File::open(path)?));
        let objects = read().map_err(|error| format!("{}: {error}", path.display()))?;
        Ok(Box::new(objects.into_iter().cycle()))
    }

    fn schedule(&self, default_rate: f64) -> Schedule {
        if self.closed {
            Schedule::ClosedLoop
        } else {
            Schedule::OpenLoop(self.rate.unwrap_or(default_rate))
        }
    }

    fn settings(&self) -> Settings {
        Settings { object: MEAN_IMAGE, ..Settings::on_ssd(u64::from(self.disk) * MIB) }
    }
}

pub fn latency(harness: &Harness, traffic: &Traffic) -> Result<Table> {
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
    let case = if traffic.closed { "Closed loop" } else { "Open loop" };
    let mut group = ProxyGroup::of(harness, &PROXIES, traffic.settings())?;
    let objects = harness.selected(&PROXIES).map(|_| traffic.objects());
    let mut objects = objects.collect::<Result<Vec<_>>>()?;
    group.for_each(|proxy| {
        let warming = objects[proxy.position].by_ref().take(harness.count(20_000) as usize);
        harness.request_all(proxy, 16, warming).map(drop)
    })?;
    group.rounds(LONG_ROUNDS, |proxy, _| {
        let (objects, schedule) = (&mut objects[proxy.position], traffic.schedule(3000.0));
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
    ProxyGroup::of(harness, &PROXIES, settings)?.for_each(|proxy| {
        let popular = Pattern::Zipf.images(harness.count(60_000));
        let mut objects = workload::with_scans(popular, harness.count(15_000), harness.count(3000));
        harness.request_all(proxy, 8, objects.by_ref().take(harness.count(30_000) as usize))?;
        // Pages that are already dirty would not be counted again.
        proxy.flush()?;
        let before = (harness.origin.bytes(), proxy.process.written_bytes());
        let run = harness.request_all(proxy, 8, objects.take(harness.count(60_000) as usize))?;
        let fetched = (harness.origin.bytes() - before.0) as f64;
        let written = proxy.process.written_bytes() - before.1;
        let files = proxy.cache_files();
        let used: u64 =
            files.iter().flat_map(std::fs::metadata).map(|file| file.blocks() * 512).sum();
        let mut figures = vec![run.hit_percent(), 100.0 * (1.0 - fetched / run.stats.bytes as f64)];
        figures.extend([fetched, written, used as f64].map(mebibytes));
        table.add("Zipf with scans", &proxy.name, &figures);
        Ok(())
    })?;
    Ok(table)
}

/// Between samples a tenth of the connections are replaced and some images are purged.
pub fn soak(harness: &Harness, traffic: &Traffic) -> Result<Table> {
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
    let interval = Duration::from_secs_f64(traffic.minutes * 60.0) / SAMPLES;
    ProxyGroup::of(harness, &[Tenure], traffic.settings())?.for_each(|proxy| {
        let mut objects = traffic.objects()?;
        let mut generator = Generator::connect(proxy.ports.plain, connections)?;
        // A proxy rightly closes a connection that waits too long before its first request.
        let first_requests = objects.by_ref().take(connections);
        let opening =
            generator.run(first_requests, Schedule::OpenLoop(1000.0), harness.seconds(10.0))?;
        if let Some(failure) = opening.first_failure {
            return Err(failure.into());
        }
        for sample in 1..=SAMPLES {
            let (cpu, misses) = (proxy.process.cpu_seconds(), harness.origin.requests());
            let stats = generator.run(&mut objects, traffic.schedule(200.0), interval)?;
            let figures = [
                proxy.process.resident_bytes() / MIB as f64,
                proxy.process.descriptors(),
                stats.answered(),
                stats.failures as f64,
                100.0 * (1.0 - (harness.origin.requests() - misses) as f64 / stats.answered()),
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
