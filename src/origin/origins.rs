//! All configured origins, and what they keep across a reload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;

use super::client::Client;
use super::error::SetupError;
use super::limiter::FillLimiter;
use super::shared::{HostEnvironment, SharedOrigin};
use super::{dns, health_check};
use crate::config::{self, Config, Limits};
use crate::telemetry::Metrics;

type OriginList = Vec<Arc<SharedOrigin>>;

pub struct Origins {
    list: OriginList,
    /// How long a client may pause within the body of its request.
    upload_timeout: Duration,
    lasting: Arc<LastingOriginState>,
}

/// What one [`Origins`] hands to the next on a reload.
#[derive(Default)]
pub(super) struct LastingOriginState {
    limiter: FillLimiter,
    /// The origins of the newest settings, for the gauges and the health checks.
    newest: watch::Sender<OriginList>,
    runs_health_checks: AtomicBool,
}

impl Origins {
    /// Reads certificates and credentials files, but contacts nobody.
    pub fn new(config: &Config, metrics: &Metrics) -> Result<Self, SetupError> {
        let lasting = LastingOriginState::new(metrics);
        Self::build(&system(), &config.origins, &config.limits, metrics, lasting)
    }

    /// The origins of new settings, whose limits apply at once and also count the requests that
    /// are still in progress under the old ones. On an error nothing changes.
    pub fn reload(&self, config: &Config, metrics: &Metrics) -> Result<Self, SetupError> {
        Self::build(&system(), &config.origins, &config.limits, metrics, self.lasting.clone())
    }

    pub(super) fn build(
        environment: &HostEnvironment,
        origins: &[config::Origin],
        limits: &Limits,
        metrics: &Metrics,
        lasting: Arc<LastingOriginState>,
    ) -> Result<Self, SetupError> {
        let build = |settings: &config::Origin| {
            let origin = SharedOrigin::new(settings, environment, &lasting.limiter, metrics);
            origin
                .map(Arc::new)
                .map_err(|cause| SetupError { origin: settings.name.clone(), cause })
        };
        let list: OriginList = origins.iter().map(build).collect::<Result<_, _>>()?;
        lasting.limiter.configure(origins, limits.fills);
        for replaced in lasting.newest.send_replace(list.clone()) {
            // Nothing would refresh the gauges of an origin that is gone.
            replaced.set.metrics.set_gauges(0, 0, 0);
        }
        Ok(Self { list, upload_timeout: limits.idle_timeout, lasting })
    }

    /// A worker's own client. Call it inside that worker's `LocalSet`. The first worker to call it
    /// also runs the health checks.
    pub fn client(&self) -> Client {
        if !self.lasting.runs_health_checks.swap(true, Relaxed) {
            tokio::task::spawn_local(run_health_checks(self.lasting.newest.subscribe()));
        }
        Client::new(&self.list, self.upload_timeout)
    }
}

impl LastingOriginState {
    pub(super) fn new(metrics: &Metrics) -> Arc<Self> {
        let state = Self::default();
        let (limiter, newest) = (state.limiter.clone(), state.newest.subscribe());
        let fills = metrics.gauge("tenure_fills", "Origin requests in progress.", &[]);
        metrics.before_scrape(move || {
            fills.set(limiter.active() as f64);
            newest.borrow().iter().for_each(|origin| origin.refresh_gauges());
        });
        Arc::new(state)
    }
}

fn system() -> HostEnvironment<'static> {
    HostEnvironment {
        resolver: dns::system(),
        variable: &|name| std::env::var(name).ok().filter(|value| !value.is_empty()),
        roots: Arc::default(),
    }
}

/// Checks the servers of the newest settings, and starts over on each reload.
async fn run_health_checks(mut newest: watch::Receiver<OriginList>) {
    loop {
        let mut checks = JoinSet::new();
        for origin in newest.borrow_and_update().iter() {
            let Some(check) = &origin.health_check else { continue };
            for server in origin.set.servers.iter().cloned() {
                checks.spawn_local(health_check::run(check.clone(), origin.set.clone(), server));
            }
        }
        if newest.changed().await.is_err() {
            return;
        }
    }
}
