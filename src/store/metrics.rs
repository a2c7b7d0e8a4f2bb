//! The store's counters.

use crate::telemetry::{Counter, Metrics};

pub struct StoreMetrics {
    pub admitted: Counter,
    pub refused: Counter,
    pub shed: Counter,
    pub evictions: Counter,
    pub checkpoints_written: Counter,
    pub checkpoints_failed: Counter,
}

impl StoreMetrics {
    pub fn new(metrics: &Metrics) -> Self {
        let admissions = |outcome| {
            let help = "New records: admitted to the old generation, refused admission, or shed unwritten.";
            metrics.counter("tenure_admissions_total", help, &[("outcome", outcome)])
        };
        let checkpoints = |outcome| {
            let help = "Checkpoints of the index, counted for each device.";
            metrics.counter("tenure_checkpoints_total", help, &[("outcome", outcome)])
        };
        let help = "Records evicted from the old generation.";
        Self {
            admitted: admissions("admitted"),
            refused: admissions("refused"),
            shed: admissions("shed"),
            evictions: metrics.counter("tenure_evictions_total", help, &[]),
            checkpoints_written: checkpoints("written"),
            checkpoints_failed: checkpoints("failed"),
        }
    }
}
