//! Requests to an S3 bucket: signatures, credentials, uploads and back-off.

mod chunks;
mod client;
mod credentials;
mod errors;
mod providers;
mod services;
mod signature;
mod uploads;

#[cfg(any(test, fuzzing))]
pub use chunks::fuzz::aws_chunks;
pub use client::BucketClient;
pub use providers::EnvironmentVariables;
pub use uploads::prepare_upload;
