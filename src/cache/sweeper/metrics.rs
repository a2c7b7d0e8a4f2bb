//! The sweeper's metrics.

use crate::telemetry::{Counter, Gauge, Metrics};

pub struct SweeperMetrics {
    pub purged_bytes: Counter,
    pub expired_bytes: Counter,
    pub orphaned_bytes: Counter,
    pub passes: Counter,
    pub records_read: Counter,
    pub progress: Gauge,
    pub lag: Gauge,
    pub dead_bytes: Gauge,
}

impl SweeperMetrics {
    pub fn new(metrics: &Metrics) -> Self {
        let freed = |reason| {
            metrics.counter(
                "tenure_sweeper_freed_bytes_total",
                "Room that the sweeper has freed.",
                &[("reason", reason)],
            )
        };
        let (counter, gauge) = (
            |name, help| metrics.counter(name, help, &[]),
            |name, help| metrics.gauge(name, help, &[]),
        );
        Self {
            purged_bytes: freed("purged"),
            expired_bytes: freed("expired"),
            orphaned_bytes: freed("orphaned"),
            passes: counter(
                "tenure_sweeper_passes_total",
                "Passes of the sweeper that have ended.",
            ),
            records_read: counter(
                "tenure_sweeper_records_total",
                "Records whose heads the sweeper has read.",
            ),
            progress: gauge(
                "tenure_sweeper_progress_ratio",
                "How far the sweeper's pass has got; 0 between passes.",
            ),
            lag: gauge(
                "tenure_sweeper_lag_seconds",
                "For how long there has been work that no finished pass has done.",
            ),
            dead_bytes: gauge(
                "tenure_dead_bytes",
                "Room that dead content still takes, estimated from the pass in progress.",
            ),
        }
    }

    pub fn freed_bytes(&self) -> u64 {
        self.purged_bytes.get() + self.expired_bytes.get() + self.orphaned_bytes.get()
    }
}
