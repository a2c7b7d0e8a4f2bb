//! The store's metrics.

use std::sync::Arc;

use super::Store;
use crate::buffer::PAGE_SIZE;
use crate::policy::CAPACITY_FACTORS;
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
            let help = "New records: admitted to the old generation, refused at its gate, or shed unwritten.";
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

/// Has the store's levels read at each scrape, for as long as the store lives.
pub fn watch(store: &Arc<Store>, metrics: &Metrics) {
    let gauge = |name, help| metrics.gauge(name, help, &[]);
    gauge("tenure_index_bytes", "The index in shared memory, and the free maps.")
        .set(store.index_bytes() as f64);
    let waiting = gauge("tenure_waiting_bytes", "Records in RAM that have not been written.");
    let estimates = CAPACITY_FACTORS.map(|factor| {
        let help = "The hit ratio of records that this traffic would reach with another capacity.";
        metrics.gauge(
            "tenure_estimated_hit_ratio",
            help,
            &[("capacity_factor", &factor.to_string())],
        )
    });
    let watched = Arc::downgrade(store);
    metrics.before_scrape(move || {
        let Some(store) = watched.upgrade() else { return };
        waiting.set(store.held_bytes() as f64);
        estimates.iter().zip(store.estimator.ratios()).for_each(|(gauge, ratio)| gauge.set(ratio));
    });
    (0..store.partitions.len()).for_each(|partition| watch_partition(store, partition, metrics));
}

fn watch_partition(store: &Arc<Store>, number: usize, metrics: &Metrics) {
    let partition = &store.partitions[number];
    let label = ("partition", partition.name.as_str());
    let gauge = |name, help| metrics.gauge(name, help, &[label]);
    let slots =
        store.shards[partition.shards.clone()].iter().map(|shard| f64::from(shard.table.slots()));
    gauge("tenure_entry_slots", "Records that the index has room for.").set(slots.sum());
    let capacity = gauge("tenure_capacity_bytes", "Room for records on the devices that work.");
    let used = gauge("tenure_used_bytes", "Room that records take.");
    let entries = gauge("tenure_entries", "Records stored.");
    let [young, old] = ["young", "old"].map(|generation| {
        let help = "Room that each generation's records take.";
        metrics.gauge("tenure_generation_bytes", help, &[label, ("generation", generation)])
    });

    let watched = Arc::downgrade(store);
    metrics.before_scrape(move || {
        let Some(store) = watched.upgrade() else { return };
        let partition = &store.partitions[number];
        let bytes = |pages: u64| pages as f64 * PAGE_SIZE as f64;
        let (mut sizes, mut count) = ([0.0; 2], 0.0);
        for shard in &store.shards[partition.shards.clone()] {
            for (sum, size) in sizes.iter_mut().zip(shard.generations()) {
                *sum += bytes(size.weight);
                count += size.entries as f64;
            }
        }
        capacity.set(bytes(partition.pages(&store.space)));
        used.set(sizes[0] + sizes[1]);
        entries.set(count);
        young.set(sizes[0]);
        old.set(sizes[1]);
    });
}
