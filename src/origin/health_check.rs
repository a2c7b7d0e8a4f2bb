//! Asks each server of an origin for its `health_check` path, at intervals.

use std::sync::Arc;
use std::time::Duration;

use http::Request;
use http::header::{HOST, USER_AGENT};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::balancer::ServerSet;
use super::health::Availability;
use super::server::OriginServer;
use super::upload::Upload;
use crate::config::HealthCheck;

/// A check has its interval to finish in, but never less than this.
const MIN_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn run(check: HealthCheck, set: Arc<ServerSet>, server: Arc<OriginServer>) {
    let mut ticks = interval(check.interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut is_early = false;
    loop {
        // Failing requests bring on one extra check in an interval.
        is_early = tokio::select! {
            _ = ticks.tick() => false,
            () = server.health.started_failing.notified(), if !is_early => true,
        };
        // A check counts against `concurrency`, unless the server is out of use: checks of one
        // that hangs would otherwise hold a permit for good.
        let _permit = match server.health.availability() {
            Availability::FailsCheck => None,
            _ => match set.limiter.acquire().await {
                Ok(permit) => Some(permit),
                Err(_) => continue,
            },
        };
        let outcome = timeout(check.interval.max(MIN_TIMEOUT), ask(&check, &server)).await;
        let outcome = outcome.unwrap_or_else(|_| Err("it did not answer in time".into()));
        if server.health.record_check(outcome.is_ok()) {
            let (name, url) = (&set.metrics.name, &server.url);
            match outcome {
                Ok(()) => tracing::info!("origin {name}: {url} passes its health check again"),
                Err(why) => tracing::warn!("origin {name}: {url} fails its health check: {why}"),
            }
        }
    }
}

/// Uses a new connection, so that a server which accepts no more of them fails.
async fn ask(check: &HealthCheck, server: &OriginServer) -> Result<(), String> {
    let request = Request::get(&check.path).header(HOST, &server.host);
    let request = request.header(USER_AGENT, "tenure-health-check").body(Upload::NONE);
    let request = request.map_err(|error| error.to_string())?;
    let mut connection = server.connect().await.map_err(|failure| failure.error.to_string())?;
    let response = connection.exchange(request, server.read_timeout).await;
    let status = response.map_err(|error| error.to_string())?.status();
    if status.is_success() || status.is_redirection() {
        Ok(())
    } else {
        Err(format!("it answered {status}"))
    }
}
