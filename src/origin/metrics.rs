//! One origin's metrics and log lines.

use std::fmt::{self, Display};
use std::mem::{Discriminant, discriminant};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::Gauge;

use super::error::OriginError;
use crate::telemetry::{Counter, Histogram, Metrics};

/// A dead origin fails thousands of requests a second: the counter has them all, the log a sample.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub struct OriginMetrics {
    pub name: String,
    pub requests: Counter,
    pub bytes: Counter,
    pub retries: Counter,
    pub retries_denied: Counter,
    pub suppressed: Counter,
    pub hedges: Counter,
    pub hedges_won: Counter,
    pub connections: Counter,
    pub latency: Histogram,
    pub queue_wait: Histogram,
    errors: Counter,
    queue_full: Counter,
    queue_timeouts: Counter,
    active: Gauge,
    queued: Gauge,
    resting: Gauge,
    /// When each topic was last logged, so that a frequent one hides no other.
    logged: Mutex<Vec<(WarningTopic, Instant)>>,
}

#[derive(PartialEq)]
pub enum WarningTopic {
    Error(Discriminant<OriginError>),
    RestingServer,
    AccessDenied,
}

impl OriginMetrics {
    pub fn new(name: &str, metrics: &Metrics) -> Self {
        let labels = [("origin", name)];
        let counter = |name, help| metrics.counter(name, help, &labels);
        let gauge = |name, help| metrics.gauge(name, help, &labels);
        let rejected = |reason| {
            let help = "Requests that were not sent, because the queue was full or too slow.";
            let labels = [("origin", name), ("reason", reason)];
            metrics.counter("tenure_origin_queue_rejections_total", help, &labels)
        };
        Self {
            name: name.to_owned(),
            requests: counter("tenure_origin_requests_total", "Requests sent, retries included."),
            bytes: counter("tenure_origin_bytes_total", "Bytes of response bodies received."),
            retries: counter("tenure_origin_retries_total", "Attempts after a failed one."),
            retries_denied: counter(
                "tenure_origin_retries_denied_total",
                "Retries that were not made, because the budget was spent.",
            ),
            suppressed: counter(
                "tenure_origin_suppressed_total",
                "Requests that were not sent, because all servers were down.",
            ),
            hedges: counter("tenure_origin_hedges_total", "Late reads sent a second time."),
            hedges_won: counter("tenure_origin_hedges_won_total", "Hedges whose answer was used."),
            connections: counter("tenure_origin_connections_total", "Connections opened."),
            errors: counter("tenure_origin_errors_total", "Attempts that gave no whole response."),
            latency: metrics.histogram(
                "tenure_origin_latency_seconds",
                "Time from sending a request to the head of its response.",
                &labels,
            ),
            queue_wait: metrics.histogram(
                "tenure_origin_queue_wait_seconds",
                "Time in the queue, of the requests that had to wait.",
                &labels,
            ),
            queue_full: rejected("full"),
            queue_timeouts: rejected("timeout"),
            active: gauge("tenure_origin_active_requests", "Requests in progress."),
            queued: gauge("tenure_origin_queued_requests", "Requests waiting in the queue."),
            resting: gauge(
                "tenure_origin_resting_servers",
                "Servers that are tried last, because they keep failing or fail their health check.",
            ),
            logged: Mutex::default(),
        }
    }

    pub fn set_gauges(&self, active: usize, queued: usize, resting: usize) {
        self.active.set(active as f64);
        self.queued.set(queued as f64);
        self.resting.set(resting as f64);
    }

    /// Counts and logs an error, unless the client caused it. `detail` goes only to the log.
    pub fn failure(&self, error: &OriginError, detail: impl Display) {
        if !error.is_client_fault() {
            self.errors.inc();
            self.warn(WarningTopic::Error(discriminant(error)), format_args!("{error}: {detail}"));
        }
    }

    /// Counts and logs a request that the queue turned away.
    pub fn overload(&self, error: &OriginError) {
        if *error == OriginError::QueueFull { &self.queue_full } else { &self.queue_timeouts }
            .inc();
        let advice = "see its concurrency, and limits.fills";
        self.warn(WarningTopic::Error(discriminant(error)), format_args!("{error}: {advice}"));
    }

    pub fn warn(&self, topic: WarningTopic, message: fmt::Arguments<'_>) {
        let mut logged = self.logged.lock();
        logged.retain(|(_, time)| time.elapsed() < LOG_INTERVAL);
        if logged.iter().all(|(other, _)| *other != topic) {
            logged.push((topic, Instant::now()));
            drop(logged);
            tracing::warn!("origin {}: {message}", self.name);
        }
    }
}
