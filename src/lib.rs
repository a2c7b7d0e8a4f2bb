//! An HTTP read-through caching reverse proxy for image and object origins, on SSDs.
//!
//! The product is the `tenure` binary; this library exports only its entry point. Each module
//! imports only from those listed after it.

#[cfg(any(test, fuzzing))]
pub mod fuzz;

mod cli;

mod admin;
mod server;
mod sim;

mod proxy;

mod origin;
mod route;

mod cache;

mod store;

mod index;
mod policy;

mod disk;

mod buffer;
mod rules;

mod config;
mod telemetry;

#[cfg(not(fuzzing))]
pub use cli::run;

// Used but not exported, so that a fuzzer's build generates code only for what its targets reach.
#[cfg(fuzzing)]
const _: fn() -> std::process::ExitCode = cli::run;
