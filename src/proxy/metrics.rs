//! The metrics of requests.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;

use super::outcome::{Outcome, RESULTS, STALE_REASONS};
use crate::cache::Source;
use crate::telemetry::{Counter, Gauge, Histogram, Metrics};

const SOURCES: [&str; 3] = ["ram", "ssd", "origin"];

/// The `route` of requests that were refused before they had one.
pub const UNROUTED: &str = "none";

/// Seconds over which the two ratios are taken.
const RATIO_WINDOW: usize = 60;

pub struct ProxyMetrics {
    registry: Metrics,
    pub first_byte: [Histogram; RESULTS.len()],
    pub duration: [Histogram; RESULTS.len()],
    pub stale: [Counter; STALE_REASONS.len()],
    pub unrouted: RouteMetrics,
    hit_ratio: Gauge,
    byte_hit_ratio: Gauge,
    window: Mutex<RatioWindow>,
}

#[derive(Clone)]
pub struct RouteMetrics {
    pub requests: [Counter; RESULTS.len()],
    bytes: [Counter; SOURCES.len()],
}

#[derive(Default)]
struct RatioWindow {
    /// Every route since the start, so that totals never fall on a reload.
    routes: BTreeMap<String, RouteMetrics>,
    /// Totals at each of the last ticks, oldest first.
    totals: VecDeque<RatioTotals>,
}

#[derive(Clone, Copy, Default)]
struct RatioTotals {
    hits: u64,
    requests: u64,
    cached_bytes: u64,
    bytes: u64,
}

impl RouteMetrics {
    pub fn bytes_from(&self, source: Source) -> &Counter {
        let [ram, ssd, origin] = &self.bytes;
        match source {
            Source::Ram => ram,
            Source::Ssd => ssd,
            Source::Origin => origin,
        }
    }

    fn new(metrics: &Metrics, route: &str) -> Self {
        let requests = RESULTS.map(|result| {
            let labels = [("route", route), ("result", result)];
            metrics.counter(
                "tenure_requests_total",
                "Requests, by how they were answered.",
                &labels,
            )
        });
        let bytes = SOURCES.map(|source| {
            let labels = [("route", route), ("source", source)];
            metrics.counter(
                "tenure_response_bytes_total",
                "Body bytes sent, by where they came from.",
                &labels,
            )
        });
        Self { requests, bytes }
    }
}

impl ProxyMetrics {
    pub fn new(metrics: &Metrics) -> Self {
        let histograms =
            |name, help| RESULTS.map(|result| metrics.histogram(name, help, &[("result", result)]));
        Self {
            first_byte: histograms(
                "tenure_first_byte_seconds",
                "Time from a request's head to its response's.",
            ),
            duration: histograms(
                "tenure_request_duration_seconds",
                "Time from a request's head until the last of its response is handed to the connection.",
            ),
            stale: STALE_REASONS.map(|reason| {
                let help = "Stale responses that were sent, by the reason.";
                metrics.counter("tenure_stale_responses_total", help, &[("reason", reason)])
            }),
            unrouted: RouteMetrics::new(metrics, UNROUTED),
            hit_ratio: metrics.gauge(
                "tenure_hit_ratio",
                "Share of the last minute's requests that were answered from the cache alone.",
                &[],
            ),
            byte_hit_ratio: metrics.gauge(
                "tenure_byte_hit_ratio",
                "Share of the last minute's body bytes that came from the cache.",
                &[],
            ),
            window: Mutex::new(RatioWindow {
                totals: [RatioTotals::default()].into(),
                ..RatioWindow::default()
            }),
            registry: metrics.clone(),
        }
    }

    pub fn route(&self, name: &str) -> RouteMetrics {
        let routes = &mut self.window.lock().routes;
        routes
            .entry(name.to_owned())
            .or_insert_with(|| RouteMetrics::new(&self.registry, name))
            .clone()
    }

    /// All that a hit leaves in the metrics when it is answered in one piece.
    pub fn record_hit(
        &self,
        route: &RouteMetrics,
        source: Source,
        bytes: usize,
        elapsed: Duration,
    ) {
        let result = Outcome::Hit(source).result();
        self.first_byte[result].observe(elapsed);
        self.duration[result].observe(elapsed);
        route.requests[result].inc();
        route.bytes_from(source).add(bytes as u64);
    }

    /// Moves the ratios' window on by a second.
    pub fn tick(&self) {
        let mut window = self.window.lock();
        let totals = window.now();
        if window.totals.len() > RATIO_WINDOW {
            window.totals.pop_front();
        }
        window.totals.push_back(totals);
    }

    pub fn refresh_ratios(&self) {
        let window = self.window.lock();
        let (now, then) = (window.now(), window.totals.front().copied().unwrap_or_default());
        let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        self.hit_ratio.set(ratio(now.hits - then.hits, now.requests - then.requests));
        self.byte_hit_ratio
            .set(ratio(now.cached_bytes - then.cached_bytes, now.bytes - then.bytes));
    }
}

impl RatioWindow {
    fn now(&self) -> RatioTotals {
        let mut totals = RatioTotals::default();
        for route in self.routes.values() {
            let [hit, stale, others @ ..] = route.requests.each_ref().map(Counter::get);
            let [ram, ssd, origin] = route.bytes.each_ref().map(Counter::get);
            totals.hits += hit + stale;
            totals.requests += hit + stale + others.iter().sum::<u64>();
            totals.cached_bytes += ram + ssd;
            totals.bytes += ram + ssd + origin;
        }
        totals
    }
}
