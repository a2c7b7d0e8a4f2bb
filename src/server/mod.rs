//! Listeners, workers, signals and hand-over.
//!
//! The main thread handles signals and hand-overs, in [`process`]. Connections are accepted and served
//! by a pool of workers, and the admin port by a pool of one.

mod accept;
mod activity;
mod balance;
mod budget;
mod close;
mod connection;
mod deferred_accept;
mod endpoint;
mod error;
mod framing;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod handover;
mod http1;
mod instance;
mod process;
mod proxy_protocol;
mod reject;
mod reload;
mod service;
mod shortcut;
mod signals;
mod socket;
mod sockets;
mod stream;
mod tls;
mod tracked;
mod tracked_stream;
mod worker_loop;
mod workers;
mod zero_copy;

pub use error::ServerError;
pub use process::{Addresses, ServerOptions};
pub use workers::runtime;

use crate::config::Config;

/// Serves until a signal or a successor ends it. `ready` is called once connections are accepted,
/// on the main thread's runtime.
pub fn run(options: ServerOptions, ready: impl FnOnce(Addresses)) -> Result<(), ServerError> {
    let runtime = runtime()?;
    let outcome = runtime.block_on(async {
        let process = process::Process::start(options).await?;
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
