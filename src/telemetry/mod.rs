//! Metrics and the access log.

mod access_log;
mod metrics;
mod striped;

pub use access_log::{AccessLog, LogEntry};
pub use metrics::Metrics;
pub use prometheus::Gauge;
pub use striped::{Counter, Histogram};
