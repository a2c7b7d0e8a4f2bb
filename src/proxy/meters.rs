//! What each request leaves in the metrics and in the access log.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, SystemTime};

use http::StatusCode;
use http::header::{REFERER, USER_AGENT};
use http::request::Parts;
use parking_lot::Mutex;

use super::body::Content;
use super::outcome::{Outcome, RESULTS};
use super::{Peer, Settings, Shared};
use crate::cache::Source;
use crate::telemetry::{Counter, Gauge, Histogram, LogEntry, Metrics};

const SOURCES: [&str; 3] = ["ram", "ssd", "origin"];

/// The `route` of requests that were refused before they had one.
const UNROUTED: &str = "none";

/// Seconds over which the two ratios are taken.
const RATIO_WINDOW: usize = 60;

pub struct Meters {
    metrics: Metrics,
    first_byte: [Histogram; RESULTS.len()],
    duration: [Histogram; RESULTS.len()],
    unrouted: RouteMeters,
    hit_ratio: Gauge,
    byte_hit_ratio: Gauge,
    history: Mutex<History>,
}

#[derive(Clone)]
pub struct RouteMeters {
    requests: [Counter; RESULTS.len()],
    bytes: [Counter; SOURCES.len()],
}

#[derive(Default)]
struct History {
    /// Every route since the start, so that totals never fall on a reload.
    routes: BTreeMap<String, RouteMeters>,
    /// Totals at each of the last ticks, oldest first.
    totals: VecDeque<Totals>,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    hits: u64,
    requests: u64,
    cached_bytes: u64,
    bytes: u64,
}

impl RouteMeters {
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

impl Meters {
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
            unrouted: RouteMeters::new(metrics, UNROUTED),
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
            history: Mutex::new(History {
                totals: [Totals::default()].into(),
                ..History::default()
            }),
            metrics: metrics.clone(),
        }
    }

    pub fn route(&self, name: &str) -> RouteMeters {
        let routes = &mut self.history.lock().routes;
        routes
            .entry(name.to_owned())
            .or_insert_with(|| RouteMeters::new(&self.metrics, name))
            .clone()
    }

    /// Moves the ratios' window on by a second.
    pub fn tick(&self) {
        let mut history = self.history.lock();
        let totals = history.now();
        if history.totals.len() > RATIO_WINDOW {
            history.totals.pop_front();
        }
        history.totals.push_back(totals);
    }

    pub fn refresh_ratios(&self) {
        let history = self.history.lock();
        let (now, then) = (history.now(), history.totals.front().copied().unwrap_or_default());
        let ratio = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        self.hit_ratio.set(ratio(now.hits - then.hits, now.requests - then.requests));
        self.byte_hit_ratio
            .set(ratio(now.cached_bytes - then.cached_bytes, now.bytes - then.bytes));
    }
}

impl History {
    fn now(&self) -> Totals {
        let mut totals = Totals::default();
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

/// The books, open at one request.
pub struct Account<'a> {
    pub shared: &'a Shared,
    pub settings: &'a Settings,
    pub route: Option<usize>,
    pub request: &'a Parts,
    pub peer: &'a Peer,
}

impl Account<'_> {
    /// Notes a response's head. If its body is all here, that closes the account too; otherwise it
    /// stays open, and this returns true.
    pub fn open(
        &self,
        status: StatusCode,
        outcome: Outcome,
        content: &Content,
        elapsed: Duration,
    ) -> bool {
        self.shared.meters.first_byte[outcome.result()].observe(elapsed);
        let Content::Whole(body, source) = content else { return true };
        self.bytes(body.len(), *source);
        self.close(status, outcome, body.len() as u64, elapsed);
        false
    }

    pub fn bytes(&self, count: usize, source: Option<Source>) {
        let [ram, ssd, origin] = &self.meters().bytes;
        match source {
            Some(Source::Ram) => ram.add(count as u64),
            Some(Source::Ssd) => ssd.add(count as u64),
            Some(Source::Origin) => origin.add(count as u64),
            None => {}
        }
    }

    pub fn close(&self, status: StatusCode, outcome: Outcome, bytes: u64, duration: Duration) {
        self.meters().requests[outcome.result()].inc();
        self.shared.meters.duration[outcome.result()].observe(duration);
        let (Some(log), request) = (&self.shared.log, self.request) else { return };
        log.write(&LogEntry {
            time: SystemTime::now() - duration,
            client: self.settings.router.client(request, self.peer),
            method: &request.method,
            host: host(request),
            target: target(request),
            version: request.version,
            status,
            bytes,
            duration,
            route: self.route.map_or(UNROUTED, |route| &self.settings.config.routes[route].name),
            result: RESULTS[outcome.result()],
            referer: request.headers.get(REFERER),
            user_agent: request.headers.get(USER_AGENT),
        });
    }

    fn meters(&self) -> &RouteMeters {
        self.route.map_or(&self.shared.meters.unrouted, |route| &self.settings.meters[route])
    }
}

/// The host as the client wrote it.
pub fn host(request: &Parts) -> &str {
    let header = || request.headers.get(http::header::HOST)?.to_str().ok();
    request.uri.authority().map(|authority| authority.as_str()).or_else(header).unwrap_or_default()
}

/// The path and query as the client wrote them.
pub fn target(request: &Parts) -> &str {
    request.uri.path_and_query().map_or("/", |target| target.as_str())
}
