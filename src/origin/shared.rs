//! One origin as all workers share it, built from its settings.

use std::sync::Arc;

use super::balancer::ServerSet;
use super::breaker::CircuitBreaker;
use super::budget::RetryBudget;
use super::dns::DnsResolver;
use super::hedge::HedgeDelay;
use super::limiter::FillLimiter;
use super::metrics::OriginMetrics;
use super::redirect::RedirectPolicy;
use super::s3::{BucketClient, EnvironmentVariables};
use super::server::ServerFactory;
use super::tls::{SystemRoots, TlsTrust};
use crate::config::{self, HealthCheck};
use crate::telemetry::Metrics;

/// What set-up takes from the machine, so that tests can replace it.
pub struct HostEnvironment<'a> {
    pub resolver: DnsResolver,
    pub variable: EnvironmentVariables<'a>,
    pub roots: Arc<SystemRoots>,
}

pub struct SharedOrigin {
    pub set: Arc<ServerSet>,
    pub bucket: Option<BucketClient>,
    pub redirects: Option<Arc<RedirectPolicy>>,
    pub health_check: Option<HealthCheck>,
}

impl SharedOrigin {
    pub fn new(
        settings: &config::Origin,
        environment: &HostEnvironment,
        limiter: &FillLimiter,
        registry: &Metrics,
    ) -> Result<Self, String> {
        let metrics = Arc::new(OriginMetrics::new(&settings.name, registry));
        let factory = ServerFactory {
            resolver: environment.resolver.clone(),
            trust: TlsTrust::new(settings.ca_file.clone(), environment.roots.clone()),
            connect_timeout: settings.connect_timeout,
            read_timeout: settings.read_timeout,
            metrics: metrics.clone(),
        };
        let servers = settings.servers.iter().map(|url| factory.server(url).map(Arc::new));
        let set = ServerSet {
            servers: servers.collect::<Result<_, _>>()?,
            limiter: limiter.origin(settings, metrics.clone()),
            breaker: CircuitBreaker::default(),
            budget: RetryBudget::default(),
            hedge_delay: settings.hedge.then(HedgeDelay::default),
            metrics,
        };
        let bucket = |s3| BucketClient::new(s3, &factory, environment.variable);
        Ok(Self {
            set: Arc::new(set),
            bucket: settings.s3.as_ref().map(bucket).transpose()?,
            redirects: RedirectPolicy::new(&settings.follow_redirects, &factory),
            health_check: settings.health_check.clone(),
        })
    }

    pub fn refresh_gauges(&self) {
        let ServerSet { servers, limiter, metrics, .. } = &*self.set;
        let (active, queued) = limiter.load();
        let resting = servers.iter().filter(|server| server.health.is_resting()).count();
        metrics.set_gauges(active, queued, resting);
    }
}
