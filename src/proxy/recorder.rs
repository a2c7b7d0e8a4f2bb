//! What each request leaves in the metrics and in the access log.

use std::time::{Duration, SystemTime};

use http::StatusCode;
use http::header::{REFERER, USER_AGENT};
use http::request::Parts;

use super::content::Content;
use super::metrics::{RouteMetrics, UNROUTED};
use super::outcome::{Outcome, RESULTS};
use super::settings::Settings;
use super::state::ProxyState;
use crate::cache::Source;
use crate::route::Peer;
use crate::telemetry::LogEntry;

/// Records the metrics and the log line of one request.
pub struct Recorder<'a> {
    pub shared: &'a ProxyState,
    pub settings: &'a Settings,
    pub route: Option<usize>,
    pub request: &'a Parts,
    pub peer: &'a Peer,
}

impl Recorder<'_> {
    /// Records a response's head, and its end too if the body is all here. Returns true if the body
    /// is still to be streamed.
    pub fn head(
        &self,
        status: StatusCode,
        outcome: Outcome,
        content: &Content,
        elapsed: Duration,
    ) -> bool {
        self.shared.metrics.first_byte[outcome.result()].observe(elapsed);
        if let Outcome::Stale(reason) = outcome {
            self.shared.metrics.stale[reason.position()].inc();
        }
        let Content::Whole(body, source) = content else { return true };
        self.bytes(body.len(), *source);
        self.end(status, outcome, body.len() as u64, elapsed);
        false
    }

    pub fn bytes(&self, count: usize, source: Option<Source>) {
        if let Some(source) = source {
            self.route_metrics().bytes_from(source).add(count as u64);
        }
    }

    pub fn end(&self, status: StatusCode, outcome: Outcome, bytes: u64, duration: Duration) {
        self.route_metrics().requests[outcome.result()].inc();
        self.shared.metrics.duration[outcome.result()].observe(duration);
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

    fn route_metrics(&self) -> &RouteMetrics {
        self.route.map_or(&self.shared.metrics.unrouted, |route| &self.settings.metrics[route])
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
