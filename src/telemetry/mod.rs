//! Metrics and the access log.

mod metrics;
mod striped;

pub use metrics::Metrics;
pub use prometheus::Gauge;
pub use striped::{Counter, Histogram};
