//! Trace replay through the proxy's own policies and the well-known ones.
//!
//! Requests stream through in batches, and every cache sees each batch in turn. So a trace is read
//! once however many policies and capacities are compared, and memory does not grow with it.

mod capacity;
mod chart;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod line;
mod policy;
mod reference;
mod report;
mod trace;
mod workload;

#[cfg(test)]
mod tests;

use std::hash::Hasher;
use std::sync::mpsc;
use std::thread;

use siphasher::sip::SipHasher13;

pub use capacity::{Capacity, Sweep};
pub use chart::chart;
pub use policy::SimulatedPolicy;
pub use report::{ReportFormat, SimulationResult, report};
pub use trace::{Trace, TraceError};
pub use workload::Workload;

/// Requests in a batch: enough to make starting a thread for it cheap.
const BATCH: usize = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceRequest {
    /// A hash of the key.
    key: u64,
    /// In bytes; 1 where the trace gives none.
    size: u64,
}

impl TraceRequest {
    /// The hash has a fixed secret, so a replay gives the same result everywhere.
    fn new(key: &[&[u8]], size: u64) -> TraceRequest {
        let mut hasher = SipHasher13::new();
        key.iter().for_each(|part| hasher.write(part));
        TraceRequest { key: hasher.finish(), size }
    }
}

/// A cache of keys with no data.
trait SimulatedCache {
    /// Asks for a key, which enters if it is absent and can fit. True on a hit.
    fn request(&mut self, key: u64, weight: u64) -> bool;
}

/// Requests, and their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Totals {
    requests: u64,
    bytes: u128,
}

impl Totals {
    fn add(&mut self, request: &TraceRequest) {
        self.requests += 1;
        self.bytes += u128::from(request.size);
    }
}

/// One policy at one capacity.
struct Simulation {
    policy: SimulatedPolicy,
    capacity: Capacity,
    /// None for `belady`, which cannot start until it knows the future.
    cache: Option<Box<dyn SimulatedCache + Send>>,
    hits: Totals,
}

impl Simulation {
    fn replay(&mut self, batch: &[TraceRequest]) {
        let Some(cache) = &mut self.cache else { return };
        for request in batch {
            if cache.request(request.key, self.capacity.weight(request)) {
                self.hits.add(request);
            }
        }
    }
}

/// Replays `requests` through each contender at each capacity, from cold. The outcomes are in the
/// order of the capacities, and within each in the order of the contenders.
pub fn replay<E: Send>(
    mut requests: impl Iterator<Item = Result<TraceRequest, E>> + Send,
    policies: &[SimulatedPolicy],
    capacities: &[Capacity],
) -> Result<Vec<SimulationResult>, E> {
    let cells = capacities
        .iter()
        .flat_map(|&capacity| policies.iter().map(move |&policy| (policy, capacity)));
    let mut runs: Vec<Simulation> = cells
        .map(|(policy, capacity)| Simulation {
            policy,
            capacity,
            cache: policy.cache(capacity),
            hits: Totals::default(),
        })
        .collect();
    let needs_future = runs.iter().any(|run| run.cache.is_none());
    let (mut all, mut kept) = (Totals::default(), Vec::new());

    thread::scope(|scope| {
        let (sender, batches) = mpsc::sync_channel(1);
        scope.spawn(move || {
            loop {
                let batch: Result<Vec<TraceRequest>, E> = requests.by_ref().take(BATCH).collect();
                let has_more = batch.as_ref().is_ok_and(|batch| batch.len() == BATCH);
                if sender.send(batch).is_err() || !has_more {
                    break;
                }
            }
        });
        for batch in batches {
            let batch = batch?;
            batch.iter().for_each(|request| all.add(request));
            in_parallel(&mut runs, |run| run.replay(&batch));
            if needs_future {
                kept.extend(batch);
            }
        }
        Ok(())
    })?;

    let future = reference::NextUses::of(&kept);
    in_parallel(&mut runs, |run| {
        if run.cache.is_none() {
            let mut belady = future.belady(run.capacity.amount());
            for request in kept
                .iter()
                .filter(|request| belady.request(request.key, run.capacity.weight(request)))
            {
                run.hits.add(request);
            }
        }
    });
    Ok(runs
        .iter()
        .map(|run| SimulationResult::new(run.policy, run.capacity, all, run.hits))
        .collect())
}

fn in_parallel(runs: &mut [Simulation], work: impl Fn(&mut Simulation) + Sync) {
    let threads = thread::available_parallelism().map_or(1, usize::from).min(runs.len());
    let queue = parking_lot::Mutex::new(runs.iter_mut());
    let take_turns = || std::iter::from_fn(|| queue.lock().next()).for_each(&work);
    thread::scope(|scope| {
        for _ in 1..threads {
            scope.spawn(take_turns);
        }
        take_turns();
    });
}
