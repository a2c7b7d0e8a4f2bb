//! The client that talks to origins: pooling, retries, failover and signing.
//!
//! [`Origins`] is what all workers share: addresses, trust, credentials and metrics. Each worker
//! makes its own [`Client`] from it, which owns that worker's connections.

mod body;
mod client;
mod connection;
mod error;
mod framing;
mod names;
mod pool;
mod report;
mod s3;
mod server;
mod transport;
mod trust;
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
use names::Resolver;
use report::Report;
use s3::Signer;
use server::{Dialer, Server};
use trust::SystemRoots;

pub struct Origins(Vec<Arc<Origin>>);

struct Origin {
    servers: Vec<Server>,
    signer: Option<Signer>,
    read_timeout: Duration,
    /// How long a client may pause within the body of its request.
    upload_timeout: Duration,
    report: Arc<Report>,
}

/// What set-up takes from the machine, so that tests can stand in for it.
struct Machine<'a> {
    resolver: Resolver,
    variable: &'a dyn Fn(&str) -> Option<String>,
    roots: SystemRoots,
}

impl Origins {
    /// Reads certificates and credentials files, but contacts nobody.
    pub fn new(config: &Config, metrics: &Metrics) -> Result<Self, SetupError> {
        let machine = Machine {
            resolver: names::system(),
            variable: &|name| std::env::var(name).ok().filter(|value| !value.is_empty()),
            roots: SystemRoots::default(),
        };
        Self::on(&machine, &config.origins, config.limits.idle_timeout, metrics)
    }

    fn on(
        machine: &Machine,
        origins: &[config::Origin],
        upload_timeout: Duration,
        metrics: &Metrics,
    ) -> Result<Self, SetupError> {
        let build = |settings: &config::Origin| {
            let fault = |cause| SetupError { origin: settings.name.clone(), cause };
            let dialer = Dialer {
                machine,
                ca_file: settings.ca_file.as_deref(),
                connect_timeout: settings.connect_timeout,
            };
            let report = Arc::new(Report::new(&settings.name, metrics));
            let signer = settings.s3.as_ref().map(|s3| Signer::new(s3, &dialer, &report));
            Ok(Arc::new(Origin {
                servers: dialer.servers(&settings.servers).map_err(fault)?,
                signer: signer.transpose().map_err(fault)?,
                read_timeout: settings.read_timeout,
                upload_timeout,
                report,
            }))
        };
        origins.iter().map(build).collect::<Result<_, _>>().map(Self)
    }

    /// A worker's own client. Call it inside that worker's `LocalSet`.
    pub fn client(&self) -> Client {
        Client::new(&self.0)
    }
}
