//! `tenure bench`, which is hidden: it serves `tests/external/measure_store.py`, and may change.

use std::error::Error;
use std::path::PathBuf;
use std::sync::Arc;

use super::output::{self, CommandResult};
use crate::config::Config;
use crate::store::Store;
use crate::store::bench::{HitRecording, Hotspot};
use crate::telemetry::Metrics;

/// Measure the store, on a cache that is empty and can be thrown away
#[derive(clap::Args)]
pub struct BenchArgs {
    /// The YAML settings
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    #[command(subcommand)]
    task: BenchTask,
}

#[derive(clap::Subcommand)]
enum BenchTask {
    /// Fill the index with entries of `average_entry_size`, writing no records
    Stock,
    /// Stock the index, replace 1 % of its entries, and count the bytes of the checkpoint after each
    Checkpoints,
    /// Look up keys, 80 % of the time one of a hot 20 %, on a thread for each worker
    Hotspot {
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        keys: u64,
        /// For each thread, after as many again to warm up
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        look_ups: u64,
        /// Take the policy's lock for each hit, instead of batching them
        #[arg(long)]
        lock_each: bool,
    },
}

pub fn run(arguments: BenchArgs) -> CommandResult {
    let config = Config::load(&arguments.config)?;
    let store = open_empty(&config)?;
    let figures = match arguments.task {
        BenchTask::Stock => {
            store.stock(config.storage.average_entry_size);
            serde_json::json!({ "entries": store.entries() })
        }
        BenchTask::Checkpoints => {
            let [(full, _), (changes, time)] =
                store.measure_checkpoints(config.storage.average_entry_size);
            serde_json::json!({ "entries": store.entries(), "full_bytes": full, "changes_bytes": changes, "changes_seconds": time.as_secs_f64() })
        }
        BenchTask::Hotspot { keys, look_ups, lock_each } => {
            let recording = if lock_each { HitRecording::LockEach } else { HitRecording::Batched };
            let load = Hotspot { keys, look_ups, threads: config.workers as u64, recording };
            store.replay(load)?;
            let (tally, total) = (store.replay(load)?, look_ups as f64 * load.threads as f64);
            serde_json::json!({
                "hit_ratio": tally.hits as f64 / total,
                "look_ups_a_second": total / tally.elapsed.as_secs_f64(),
            })
        }
    };
    store.close();
    Ok(output::say(figures)?)
}

fn open_empty(config: &Config) -> Result<Arc<Store>, Box<dyn Error>> {
    let store = Store::open(config, &Metrics::new())?;
    if store.entries() > 0 {
        store.close();
        return Err(
            "this cache holds records, which a benchmark would push out; give it new devices"
                .into(),
        );
    }
    Ok(store)
}
