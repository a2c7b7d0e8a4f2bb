//! Trace replay through the proxy's own policies and the well-known ones.
//!
//! Requests stream through in batches, and every cache sees each batch in turn. So a trace is read
//! once however many policies and capacities are compared, and memory does not grow with it.

mod cache;
mod capacity;
mod chart;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod live;
mod objects;
mod policy;
mod reference;
mod report;
mod request;
mod trace;
mod workload;

#[cfg(test)]
mod tests;

use std::sync::mpsc;
use std::thread;

pub use capacity::{Capacity, Sweep};
pub use chart::chart;
use objects::ObjectCounter;
use policy::CacheModel;
pub use policy::SimulatedPolicy;
use report::Totals;
pub use report::{ReportFormat, SimulationResult, report};
pub use request::TraceRequest;
pub use trace::{FieldChoice, ReadOptions, Separator, Trace, TraceError};
pub use workload::Workload;

use crate::config::Optimize;

/// Requests in a batch: enough to make starting a thread for it cheap.
const BATCH: usize = 1 << 16;

/// One policy at one capacity.
struct Simulation {
    policy: SimulatedPolicy,
    capacity: Capacity,
    /// None for `belady`.
    model: Option<CacheModel<'static>>,
    hits: Totals,
}

pub struct Replayed {
    /// In the order of the capacities, and within each in the order of the policies.
    pub results: Vec<SimulationResult>,
    pub objects: ObjectCounter,
}

/// Replays `requests` through each policy at each capacity, from an empty cache.
pub fn replay<E: Send>(
    mut requests: impl Iterator<Item = Result<TraceRequest, E>> + Send,
    policies: &[SimulatedPolicy],
    capacities: &[Capacity],
    optimize: Optimize,
) -> Result<Replayed, E> {
    let simulation = |policy: SimulatedPolicy, capacity| Simulation {
        policy,
        capacity,
        model: policy.model(capacity, optimize),
        hits: Totals::default(),
    };
    let mut runs: Vec<Simulation> = capacities
        .iter()
        .flat_map(|&capacity| policies.iter().map(move |&policy| simulation(policy, capacity)))
        .collect();
    let needs_whole_trace = runs.iter().any(|run| run.model.is_none());
    let (mut all, mut objects, mut kept) =
        (Totals::default(), ObjectCounter::default(), Vec::new());

    thread::scope(|scope| {
        let (sender, batches) = mpsc::sync_channel(1);
        let objects = &mut objects;
        scope.spawn(move || {
            loop {
                let batch: Result<Vec<TraceRequest>, E> = requests.by_ref().take(BATCH).collect();
                batch.iter().flatten().for_each(|request| objects.note(request));
                let has_more = batch.as_ref().is_ok_and(|batch| batch.len() == BATCH);
                if sender.send(batch).is_err() || !has_more {
                    break;
                }
            }
        });
        for batch in batches {
            let batch = batch?;
            batch.iter().for_each(|request| all.add(1, request.size));
            in_parallel(&mut runs, |run| {
                if let Some(model) = &mut run.model {
                    play(model, &batch, &mut run.hits);
                }
            });
            if needs_whole_trace {
                kept.extend(batch);
            }
        }
        Ok(())
    })?;

    let next_uses = reference::NextUses::of(&kept);
    in_parallel(&mut runs, |run| {
        if run.model.is_none() {
            let belady = Box::new(next_uses.belady(run.capacity.amount()));
            play(&mut CacheModel::Responses(belady, run.capacity), &kept, &mut run.hits);
        }
    });
    let result = |run: &Simulation| SimulationResult::new(run.policy, run.capacity, all, run.hits);
    Ok(Replayed { results: runs.iter().map(result).collect(), objects })
}

fn play(model: &mut CacheModel<'_>, requests: &[TraceRequest], hits: &mut Totals) {
    for request in requests {
        let cached = model.serve(request);
        hits.add(cached.is_hit.into(), cached.bytes);
    }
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
