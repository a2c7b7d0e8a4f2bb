//! The store's levels, which are read at each scrape.

use std::sync::Arc;

use super::shard::{ShardUsage, StoreShard};
use super::state::Store;
use crate::buffer::PAGE_SIZE;
use crate::index::Index;
use crate::policy::CAPACITY_FACTORS;
use crate::telemetry::Metrics;

/// Has the store's levels read at each scrape, for as long as the store lives.
pub fn watch(store: &Arc<Store>, metrics: &Metrics) {
    let gauge = |name, help| metrics.gauge(name, help, &[]);
    gauge("tenure_index_bytes", "The index in shared memory, and the free maps.")
        .set((Index::bytes(store.index.geometry()) + store.space().memory()) as f64);
    let waiting = gauge("tenure_waiting_bytes", "Records in RAM that have not been written.");
    let purges = gauge("tenure_journal_purges", "Purges that the journal holds.");
    let fill =
        gauge("tenure_journal_fill_ratio", "How full the purge journal is. At 1, new purges wait.");
    let held_up = gauge(
        "tenure_journal_waiting_purges",
        "Purges that are in force, but wait for room in the journal.",
    );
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
        held_up.set(store.space().array.journal().waiting() as f64);
        let rows = store.purges().read();
        purges.set(rows.journalled() as f64);
        fill.set(rows.fill());
        drop(rows);
        estimates.iter().zip(store.estimator.ratios()).for_each(|(gauge, ratio)| gauge.set(ratio));
    });
    (0..store.context.partitions.len())
        .for_each(|partition| watch_partition(store, partition, metrics));
}

fn watch_partition(store: &Arc<Store>, number: usize, metrics: &Metrics) {
    let partition = &store.context.partitions[number];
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
        let partition = &store.context.partitions[number];
        let bytes = |pages: u64| pages as f64 * PAGE_SIZE as f64;
        let usage: Vec<_> =
            store.shards[partition.shards.clone()].iter().map(StoreShard::usage).collect();
        let sum = |part: fn(&ShardUsage) -> u64| usage.iter().map(part).sum();
        capacity.set(bytes(partition.pages(store.space())));
        used.set(bytes(sum(|usage| usage.total.weight)));
        entries.set(sum(|usage| usage.total.entries) as f64);
        young.set(bytes(sum(|usage| usage.young.weight)));
        old.set(bytes(sum(|usage| usage.old.weight)));
    });
}
