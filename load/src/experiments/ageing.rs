//! A cache that has been through purges, expiry and kills, against a freshly filled one.
//!
//! The run has 30 equal steps. The aged cache is killed five times in the first half, so that the
//! second half shows the memory and descriptors of one process. The fresh cache is filled in the
//! fifth sixth. In the last sixth both get the same traffic at the same time, and are compared.

use std::io;
use std::time::{Duration, Instant};

use super::options::Options;
use crate::generator::{Generator, Schedule};
use crate::harness::{CONNECTIONS, Harness};
use crate::object::Object;
use crate::origin::Metadata;
use crate::proxies::{Proxy, ProxyKind, ProxySpec, Settings};
use crate::report::{Better, Table, figure};
use crate::stats::Stats;
use crate::{MIB, Result, interrupt, parallel, request, workload};

const STEPS: u32 = 30;
const KILL_AFTER_STEPS: [u32; 5] = [3, 6, 9, 12, 15];
const FRESH_CACHE_STEP: u32 = 21;
const FIRST_COMPARED_STEP: u32 = 26;

const IMAGES: u64 = 50_000;
/// An image keeps its popularity for this many requests, and is then never asked for again.
const POPULAR_FOR: u64 = 300_000;
const TAGS: u64 = 1000;
/// The lifetime, in seconds, of a quarter of the images and of the large objects.
const SHORT_MAX_AGE: u64 = 20;
/// Larger than any image.
const LARGE_SIZE: u64 = 6 * MIB;
const LARGE_OBJECTS: u64 = 12;
/// One request in this many is for a large object. They are too few to decide the p99.
const LARGE_EVERY: u64 = 500;
const REPLACE_EVERY_SECONDS: u64 = 60;
/// One request in this many is accompanied by a POST, or by a purge that matches stored objects.
const INVALIDATE_EVERY: usize = 100;
/// Each purge waits for a sync, which concurrent ones can share.
const PURGE_THREADS: u64 = 16;

/// What one proxy did in one or more steps.
#[derive(Default)]
struct Totals {
    /// Its failures include those of POSTs and purges.
    stats: Stats,
    origin_requests: u64,
    absent_purges: u64,
    /// At the end, with the generator's connections still open.
    resident_bytes: f64,
    descriptors: f64,
}

impl Totals {
    fn append(&mut self, later: Self) {
        self.stats.append(later.stats);
        self.origin_requests += later.origin_requests;
        self.absent_purges += later.absent_purges;
        (self.resident_bytes, self.descriptors) = (later.resident_bytes, later.descriptors);
    }

    fn hit_percent(&self) -> f64 {
        100.0 * (1.0 - self.origin_requests as f64 / self.stats.answered())
    }

    fn figures(&self) -> [f64; 6] {
        [
            self.hit_percent(),
            self.stats.percentile(99.0),
            self.stats.failures(),
            self.resident_bytes / MIB as f64,
            self.descriptors,
            self.absent_purges as f64,
        ]
    }
}

/// The traffic of one step, which is the same for both caches.
struct Step {
    number: u32,
    objects: Vec<Object>,
    rate: f64,
    length: Duration,
}

pub fn run(harness: &Harness, options: &Options) -> Result<Table> {
    let columns = [
        ("Hits, %", 1),
        ("p99, ms", 2),
        ("Failures", 0),
        ("Resident, MiB", 1),
        ("Descriptors", 0),
        ("Purges of nothing", 0),
    ];
    let mut table = Table::new("An aged cache against a fresh one", Better::Neither, &columns);
    // A failure late in a long run must not lose the figures so far.
    if let Err(error) = age_and_compare(harness, options, &mut table) {
        harness.failures().push(error.to_string());
    }
    Ok(table)
}

fn age_and_compare(harness: &Harness, options: &Options, table: &mut Table) -> Result<()> {
    let (minutes, rate) = (options.minutes.unwrap_or(60.0), options.rate.unwrap_or(1000.0));
    let length = Duration::from_secs_f64(minutes * 60.0) / STEPS;
    let wanted_purges = options.purges.map_or((1e6 * minutes / 60.0) as u64, u64::from);
    let settings = Settings::on_ssd(u64::from(options.disk) * MIB);
    let started = Instant::now();
    let start = |name: &str| {
        let spec = ProxySpec { name: name.into(), kind: ProxyKind::Tenure, settings };
        let proxy = harness.start_proxy(spec, 0)?;
        proxy.origin.set_handler(move |object| Some(metadata(object, started.elapsed())));
        Result::Ok(proxy)
    };
    let mut proxies = vec![start("tenure, aged")?];
    let (mut traffic, mut purges) = (traffic(), 0);
    let mut compared = [Totals::default(), Totals::default()];
    for number in 1..=STEPS {
        if number == FRESH_CACHE_STEP {
            proxies.push(start("tenure, fresh")?);
        }
        let requests = (rate * length.as_secs_f64()).ceil() as usize;
        let step =
            Step { number, objects: traffic.by_ref().take(requests).collect(), rate, length };
        let is_compared = number >= FIRST_COMPARED_STEP;
        // Purges that an earlier step had no time for are made up.
        let due = wanted_purges * u64::from(number) / u64::from(FIRST_COMPARED_STEP - 1);
        let absent_purges = [if is_compared { 0 } else { due - purges }, 0];
        let results = parallel::try_map(proxies.iter().zip(absent_purges), |(proxy, count)| {
            Ok(step.run(proxy, count).map_err(|error| proxy.describe_failure(&error))?)
        })?;

        let is_killed = KILL_AFTER_STEPS.contains(&number);
        let time = figure((length * number).as_secs_f64(), usize::from(length.as_secs() == 0));
        let case = format!("To {time} s{}", if is_killed { ", then killed" } else { "" });
        for ((proxy, totals), sum) in proxies.iter().zip(results).zip(&mut compared) {
            table.add(&case, &proxy.name, &totals.figures());
            if let Some(failure) = &totals.stats.first_failure {
                table.note(format!("{case}, the first failure of {}: {failure}.", proxy.name));
            }
            purges += totals.absent_purges;
            if is_compared {
                sum.append(totals);
            }
        }
        if is_killed {
            kill_and_restart(&mut proxies[0], &step)?;
        }
    }

    for (proxy, totals) in proxies.iter().zip(&compared) {
        table.add("The last sixth", &proxy.name, &totals.figures());
    }
    let [aged, fresh] = compared;
    table.note(format!(
        "After {} of the {} planned purges of nothing, the aged cache differs from the fresh one \
         by {:+.2} points of hits and {:+.0} % of p99.",
        figure(purges as f64, 0),
        figure(wanted_purges as f64, 0),
        aged.hit_percent() - fresh.hit_percent(),
        100.0 * (aged.stats.percentile(99.0) / fresh.stats.percentile(99.0) - 1.0),
    ));
    Ok(())
}

fn traffic() -> impl Iterator<Item = Object> {
    workload::drifting_zipf(IMAGES, POPULAR_FOR).zip(0u64..).map(|(image, number)| {
        let large = Object { key: number / LARGE_EVERY % LARGE_OBJECTS, size: LARGE_SIZE };
        if number.is_multiple_of(LARGE_EVERY) { large } else { image }
    })
}

fn metadata(object: Object, now: Duration) -> Metadata {
    let mut metadata =
        Metadata { tag: format!("album-{}", object.key % TAGS), ..Metadata::default() };
    if object.size == LARGE_SIZE {
        let stagger = object.key * REPLACE_EVERY_SECONDS / LARGE_OBJECTS;
        metadata.version = (now.as_secs() + stagger) / REPLACE_EVERY_SECONDS;
    }
    if object.size == LARGE_SIZE || object.key.is_multiple_of(4) {
        metadata.max_age = SHORT_MAX_AGE;
    }
    metadata
}

impl Step {
    fn run(&self, proxy: &Proxy, absent_purges: u64) -> Result<Totals> {
        let mut generator = Generator::connect(proxy.ports.plain, CONNECTIONS)?;
        let (origin_requests, started) = (proxy.origin.requests(), Instant::now());
        let purge = || {
            parallel::try_map(0..PURGE_THREADS, |first| {
                let numbers = (first..absent_purges).step_by(PURGE_THREADS as usize);
                let calls = numbers.map(|number| (number as f64 / absent_purges as f64, number));
                self.spread(started, calls, |number| {
                    proxy.purge_nothing(u64::from(self.number) << 32 | number)
                })
            })
        };
        let invalidate = || {
            let indexes = (1..self.objects.len()).step_by(INVALIDATE_EVERY);
            let calls = indexes.map(|index| (index as f64 / self.objects.len() as f64, index));
            self.spread(started, calls, |index| self.invalidate(proxy, index))
        };
        let objects = self.objects.iter().copied();
        let (mut stats, (purges, invalidations)) = parallel::both(
            || generator.run(objects, Schedule::OpenLoop(self.rate), self.length),
            || parallel::both(purge, invalidate),
        )?;
        let absent_purges = purges.iter().flatten().filter(|result| result.is_ok()).count() as u64;
        for error in purges.into_iter().flatten().chain(invalidations).filter_map(Result::err) {
            stats.record_failure(Duration::ZERO, error.to_string());
        }
        Ok(Totals {
            stats,
            origin_requests: proxy.origin.requests() - origin_requests,
            absent_purges,
            resident_bytes: proxy.process.resident_bytes(),
            descriptors: proxy.process.descriptors(),
        })
    }

    /// Makes each call when its share of the step has passed, and none after the step's end.
    fn spread<T>(
        &self,
        started: Instant,
        calls: impl Iterator<Item = (f64, T)>,
        call: impl Fn(T) -> Result<()>,
    ) -> Result<Vec<Result<()>>> {
        /// The calls are due a little early, so that a late one still falls within the step.
        const HEADROOM: f64 = 0.95;
        let mut results = Vec::new();
        for (share, argument) in calls.take_while(|_| started.elapsed() < self.length) {
            interrupt::sleep_until(started + self.length.mul_f64(share * HEADROOM))?;
            results.push(call(argument));
        }
        Ok(results)
    }

    /// Of every twenty calls, one purges a tag, one a prefix, and the others POST to an image.
    fn invalidate(&self, proxy: &Proxy, index: usize) -> Result<()> {
        let (object, port) = (self.objects[index], proxy.ports.plain);
        match index / INVALIDATE_EVERY % 20 {
            0 => proxy.purge("tag", &format!("album-{}", object.key % TAGS)),
            10 => proxy.purge("prefix", &format!("http://127.0.0.1:{port}{}", object.folder())),
            _ => request::call(port, &format!("POST {object}"), "{}").map(drop),
        }
    }
}

/// Kills the proxy in a burst of fills. Every second time it also loses its shared memory, as in a
/// reboot.
fn kill_and_restart(proxy: &mut Proxy, step: &Step) -> Result<()> {
    const BURST: Duration = Duration::from_millis(100);
    let mut generator = Generator::connect(proxy.ports.plain, CONNECTIONS)?;
    let new_images = (u64::from(step.number) << 32..).map(workload::image);
    let burst = || match generator.run(new_images, Schedule::ClosedLoop, 2 * BURST) {
        // Connections are refused once the proxy is dead. Wrong bytes are still an error.
        Err(error) if !error.is::<io::Error>() => Err(error),
        _ => Ok(()),
    };
    let kill = || interrupt::sleep_until(Instant::now() + BURST).map(|()| proxy.process.kill());
    parallel::both(kill, burst)?;
    if step.number.is_multiple_of(2) {
        proxy.remove_shared_memory()?;
    }
    proxy.restart()
}
