//! An HTTP read-through caching reverse proxy for image and object origins, on SSDs.
//!
//! The product is the `tenure` binary; this library exports only its entry point. Each module
//! imports only from those listed after it.

mod cli;

mod admin;
mod server;
mod sim;

mod proxy;

mod origin;

mod cache;

mod policy;

mod index;

mod disk;

mod rules;

mod config;
mod telemetry;

pub use cli::run;
