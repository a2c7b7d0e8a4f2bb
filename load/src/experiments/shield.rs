//! How well proxies protect a small origin through a cold start, an outage and the recovery.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::options::Options;
use crate::Result;
use crate::generator::{Generator, Schedule};
use crate::group::ProxyGroup;
use crate::harness::Harness;
use crate::object::Object;
use crate::origin::Metadata;
use crate::proxies::ProxyKind::{Nginx, Tenure, Varnish};
use crate::proxies::{Proxy, ProxySpec, Settings, Tuning};
use crate::report::{Better, Table};
use crate::workload::Pattern;

/// With the service time, this gives the origin a capacity of 160 requests a second.
const ORIGIN_WORKERS: usize = 8;
const SERVICE_TIME: Duration = Duration::from_millis(50);
/// A cold cache needs about twice the origin's capacity for this traffic, and a warm one less.
const RATE: f64 = 500.0;
const IMAGES: u64 = 3000;
/// No longer than the outage, so that everything stored is stale when it ends.
const MAX_AGE: u64 = 10;
/// Enough that requests which wait for the origin never hold up the others.
const CONNECTIONS: usize = 1000;

/// Each phase's name, and when it starts and ends in seconds.
const PHASES: [(&str, Range<f64>); 4] = [
    ("Whole run", 0.0..45.0),
    ("Cold start", 0.0..20.0),
    ("Outage", 20.0..30.0),
    ("Recovery", 30.0..45.0),
];
const WHOLE_RUN: usize = 0;
const OUTAGE: usize = 2;

pub fn run(harness: &Harness, options: &Options) -> Result<Table> {
    let columns = [("Failed requests", 0), ("Origin requests", 0), ("p99, ms", 1), ("p50, ms", 2)];
    let mut table = Table::new("A small origin through an outage", Better::Neither, &columns);
    // Neither peer can queue requests over its limit, so each runs with the limit and without.
    let limit = Some(ORIGIN_WORKERS);
    let specs = [
        ("nginx", Nginx(Tuning::Plain), None),
        ("nginx, max_conns", Nginx(Tuning::Plain), limit),
        ("Varnish", Varnish, None),
        ("Varnish, max_connections", Varnish, limit),
        ("tenure", Tenure, limit),
    ];
    let specs = specs.map(|(name, kind, origin_concurrency)| ProxySpec {
        name: name.into(),
        kind,
        settings: Settings { shield: true, origin_concurrency, ..Settings::IN_RAM },
    });
    let group = ProxyGroup::start(harness, specs)?;
    let backlog = options.origin_backlog as usize;
    for (name, phases) in group.in_parallel(|proxy| measure(harness, proxy, backlog))? {
        for ((phase, _), figures) in PHASES.iter().zip(phases) {
            table.add(phase, &name, &figures);
        }
    }
    table.note(format!(
        "Up to {backlog} requests could wait at the origin. Latencies are those of the requests \
         that succeeded."
    ));
    Ok(table)
}

/// Returns the figures of each phase.
fn measure(harness: &Harness, proxy: &Proxy, backlog: usize) -> Result<Vec<[f64; 4]>> {
    let periods = PHASES.map(|(_, span)| harness.seconds(span.start)..harness.seconds(span.end));
    let mut generator = Generator::connect(proxy.ports.plain, CONNECTIONS)?;
    let origin = Arc::new(SmallOrigin {
        started: Instant::now(),
        periods: periods.clone(),
        requests: Default::default(),
        queue: Mutex::new(WorkQueue { backlog, finish_times: VecDeque::new() }),
    });
    let handler = origin.clone();
    proxy.origin.set_handler(move |object| handler.answer(object));
    let objects = Pattern::Zipf.images(IMAGES);
    let stats = generator.run(objects, Schedule::OpenLoop(RATE), periods[WHOLE_RUN].end)?;
    let figures = periods.into_iter().zip(&origin.requests).map(|(period, requests)| {
        let part = stats.during(period);
        [
            part.failures(),
            requests.load(Relaxed) as f64,
            part.percentile(99.0),
            part.percentile(50.0),
        ]
    });
    Ok(figures.collect())
}

struct SmallOrigin {
    started: Instant,
    periods: [Range<Duration>; PHASES.len()],
    /// The requests that arrived in each period, health probes included.
    requests: [AtomicU64; PHASES.len()],
    queue: Mutex<WorkQueue>,
}

impl SmallOrigin {
    fn answer(&self, object: Object) -> Option<Metadata> {
        let now = self.started.elapsed();
        for (period, requests) in self.periods.iter().zip(&self.requests) {
            requests.fetch_add(u64::from(period.contains(&now)), Relaxed);
        }
        if self.periods[OUTAGE].contains(&now) {
            return None;
        }
        if object != Object::PROBE {
            let finish = self.queue.lock().unwrap_or_else(PoisonError::into_inner).admit(now)?;
            std::thread::sleep(finish.saturating_sub(self.started.elapsed()));
        }
        Some(Metadata { max_age: MAX_AGE, ..Metadata::default() })
    }
}

/// A first-come, first-served queue in front of [`ORIGIN_WORKERS`] workers.
struct WorkQueue {
    backlog: usize,
    /// When each request that is running or waiting will be done, earliest first.
    finish_times: VecDeque<Duration>,
}

impl WorkQueue {
    /// When a request that arrives at `now` will be done, or `None` if the queue is full.
    fn admit(&mut self, now: Duration) -> Option<Duration> {
        self.finish_times.retain(|&finish| finish > now);
        let start = match self.finish_times.len().checked_sub(ORIGIN_WORKERS) {
            None => now,
            Some(waiting) if waiting < self.backlog => self.finish_times[waiting],
            Some(_) => return None,
        };
        self.finish_times.push_back(start + SERVICE_TIME);
        Some(start + SERVICE_TIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn eight_requests_run_at_once_and_those_over_the_backlog_are_refused() {
        let mut queue = WorkQueue { backlog: 9, finish_times: VecDeque::new() };
        let finishes: Vec<_> = (0..18).map(|_| queue.admit(Duration::ZERO)).collect();
        let after = |turns| Some(SERVICE_TIME * turns);
        assert_eq!(finishes, [&[after(1); 8][..], &[after(2); 8], &[after(3), None]].concat());
        assert_eq!(queue.admit(SERVICE_TIME), after(3));
        assert_eq!(queue.admit(SERVICE_TIME * 10), after(11));
    }
}
