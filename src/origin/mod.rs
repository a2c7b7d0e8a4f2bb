//! The client that talks to origins: pooling, retries, failover and signing.
//!
//! [`Origins`] is what all workers share: addresses, trust, credentials and metrics. Each worker
//! makes its own [`Client`] from it, which owns that worker's connections.

mod body;
mod client;
mod connection;
mod dns;
mod error;
mod framing;
mod metrics;
mod pool;
mod s3;
mod server;
mod tls;
mod transport;
mod upload;

#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

pub use body::OriginBody;
pub use client::Client;
pub use error::{OriginError, SetupError};

use crate::config::{self, Config};
use crate::telemetry::Metrics;
use dns::DnsResolver;
use metrics::OriginMetrics;
use s3::BucketSigner;
use server::{OriginServer, ServerFactory};
use tls::SystemRoots;

pub struct Origins(Vec<Arc<SharedOrigin>>);

struct SharedOrigin {
    servers: Vec<OriginServer>,
    signer: Option<BucketSigner>,
    read_timeout: Duration,
    /// How long a client may pause within the body of its request.
    upload_timeout: Duration,
    metrics: Arc<OriginMetrics>,
}

/// What set-up takes from the machine, so that tests can stand in for it.
struct HostEnvironment<'a> {
    resolver: DnsResolver,
    variable: &'a dyn Fn(&str) -> Option<String>,
    roots: SystemRoots,
}

impl Origins {
    /// Reads certificates and credentials files, but contacts nobody.
    pub fn new(config: &Config, metrics: &Metrics) -> Result<Self, SetupError> {
        let environment = HostEnvironment {
            resolver: dns::system(),
            variable: &|name| std::env::var(name).ok().filter(|value| !value.is_empty()),
            roots: SystemRoots::default(),
        };
        Self::on(&environment, &config.origins, config.limits.idle_timeout, metrics)
    }

    fn on(
        environment: &HostEnvironment,
        origins: &[config::Origin],
        upload_timeout: Duration,
        metrics: &Metrics,
    ) -> Result<Self, SetupError> {
        let build = |settings: &config::Origin| {
            let fault = |cause| SetupError { origin: settings.name.clone(), cause };
            let factory = ServerFactory {
                environment,
                ca_file: settings.ca_file.as_deref(),
                connect_timeout: settings.connect_timeout,
            };
            let origin_metrics = Arc::new(OriginMetrics::new(&settings.name, metrics));
            let signer =
                settings.s3.as_ref().map(|s3| BucketSigner::new(s3, &factory, &origin_metrics));
            Ok(Arc::new(SharedOrigin {
                servers: factory.servers(&settings.servers).map_err(fault)?,
                signer: signer.transpose().map_err(fault)?,
                read_timeout: settings.read_timeout,
                upload_timeout,
                metrics: origin_metrics,
            }))
        };
        origins.iter().map(build).collect::<Result<_, _>>().map(Self)
    }

    /// A worker's own client. Call it inside that worker's `LocalSet`.
    pub fn client(&self) -> Client {
        Client::new(&self.0)
    }
}
