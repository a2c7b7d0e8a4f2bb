//! One origin's metrics and log lines.

use std::fmt::Display;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::OriginError;
use crate::telemetry::{Counter, Histogram, Metrics};

/// A dead origin fails thousands of requests a second: the counter has them all, the log a sample.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub struct OriginMetrics {
    name: String,
    pub requests: Counter,
    pub bytes: Counter,
    pub retries: Counter,
    pub connections: Counter,
    pub latency: Histogram,
    errors: Counter,
    /// When each kind of error was last logged, so that a frequent one hides no other.
    logged: Mutex<Vec<(std::mem::Discriminant<OriginError>, Instant)>>,
}

impl OriginMetrics {
    pub fn new(name: &str, metrics: &Metrics) -> Self {
        let labels = [("origin", name)];
        let counter = |name, help| metrics.counter(name, help, &labels);
        Self {
            name: name.to_owned(),
            requests: counter("tenure_origin_requests_total", "Requests sent, retries included."),
            bytes: counter("tenure_origin_bytes_total", "Bytes of response bodies received."),
            retries: counter("tenure_origin_retries_total", "Attempts after a request's first."),
            connections: counter("tenure_origin_connections_total", "Connections opened."),
            errors: counter("tenure_origin_errors_total", "Attempts that gave no whole response."),
            latency: metrics.histogram(
                "tenure_origin_latency_seconds",
                "Time from sending a request to the head of its response.",
                &labels,
            ),
            logged: Mutex::default(),
        }
    }

    /// `detail` is for the operator alone.
    pub fn failure(&self, error: &OriginError, detail: impl Display) {
        if error.is_client_fault() {
            return;
        }
        self.errors.inc();
        let kind = std::mem::discriminant(error);
        let mut logged = self.logged.lock();
        logged.retain(|(_, time)| time.elapsed() < LOG_INTERVAL);
        if logged.iter().all(|(other, _)| *other != kind) {
            logged.push((kind, Instant::now()));
            drop(logged);
            tracing::warn!("origin {}: {error}: {detail}", self.name);
        }
    }
}
