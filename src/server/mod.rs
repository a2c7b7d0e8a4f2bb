//! Listeners, workers, signals and hand-over.
//!
//! The main thread accepts connections and handles signals, in [`process`]. Requests are served by
//! a crew of workers, and the admin port by a crew of one.

mod accept;
mod activity;
mod connection;
mod crew;
mod framing;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod generation;
mod handover;
mod process;
mod refusal;
mod reload;
mod signals;
mod sockets;
mod stream;
mod tls;
mod watched;

use std::io;
use std::net::SocketAddr;

pub use crew::runtime;

use crate::config::Config;
use crate::proxy::ProxyError;

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(
        "cannot listen on {0}: the address is in use. Choose another, or replace a running \
         tenure with --take-over"
    )]
    AddressInUse(SocketAddr),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot take over from the running process: {0}")]
    TakeOver(io::Error),
    #[error(transparent)]
    Certificate(#[from] tls::CertificateError),
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Proxy(#[from] ProxyError),
    #[error("cannot start the server: {0}")]
    System(#[from] io::Error),
    #[error("cannot start the server: {0}")]
    Task(#[from] tokio::task::JoinError),
}

/// Reads the settings again, from wherever they came.
pub type Reread = std::sync::Arc<dyn Fn() -> Result<Config, String> + Send + Sync>;

pub struct Launch {
    pub config: Config,
    /// Without this, the process can be neither reloaded nor upgraded.
    pub reread: Option<Reread>,
    /// Whether to replace a process that is running on the same devices.
    pub take_over: bool,
}

/// Where the server accepts, with any port 0 resolved.
pub struct Addresses {
    pub clients: Vec<SocketAddr>,
    pub admin: SocketAddr,
}

/// Serves until a signal or a successor ends it. `ready` is called once connections are accepted,
/// on the main thread's runtime.
pub fn run(launch: Launch, ready: impl FnOnce(Addresses)) -> Result<(), ServerError> {
    let runtime = runtime()?;
    let outcome = runtime.block_on(async {
        let process = process::Process::start(launch).await?;
        ready(process.addresses());
        process.run().await;
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

/// Whether every certificate and key can be read, and belong together.
pub fn check_certificates(config: &Config) -> Result<(), ServerError> {
    tls::Certificates::load(config)?;
    Ok(())
}
