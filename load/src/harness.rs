//! What all experiments share: the binaries, the CPU assignment, and ways to put load on a proxy.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::generator::{Generator, Schedule};
use crate::object::Object;
use crate::proxies::{Product, Proxy, ProxyKind, ProxySpec};
use crate::report::Column;
use crate::stats::Stats;
use crate::workload::ObjectSet;
use crate::{MIB, Result};

/// Enough to keep one worker and its disk busy.
pub const CONNECTIONS: usize = 64;
/// How long one pass over a list of objects may take.
const PASS_TIMEOUT: Duration = Duration::from_secs(180);
/// A run is invalid if a larger share of its requests fails, or misses in a test of hits.
const TOLERANCE: f64 = 0.01;

pub const SPEED_COLUMNS: [Column; 2] = [("Requests per CPU-second", 0), ("Requests a second", 0)];

pub struct Harness {
    pub tenure: PathBuf,
    pub baseline: Option<PathBuf>,
    pub folder: PathBuf,
    /// Proxies get the first ones. The generator and the origins share the last.
    cpus: Vec<usize>,
    scale: f64,
    skip: Vec<Product>,
    failures: Mutex<Vec<String>>,
}

/// One run against one proxy.
pub struct Measurement {
    pub stats: Stats,
    pub cpu_seconds: f64,
    pub origin_requests: f64,
}

impl Measurement {
    /// Runs the generator against the proxy, and fails if too many requests do.
    pub fn take(
        proxy: &Proxy,
        mut generator: Generator,
        objects: impl Iterator<Item = Object>,
        schedule: Schedule,
        limit: Duration,
    ) -> Result<Self> {
        let (cpu, requests) = (proxy.process.cpu_seconds(), proxy.origin.requests());
        let stats = generator.run(objects, schedule, limit)?;
        let cpu_seconds = proxy.process.cpu_seconds() - cpu;
        if let Some(first) = &stats.first_failure {
            let message = format!("{} requests failed, the first with: {first}", stats.failures());
            if stats.failures() > stats.answered() * TOLERANCE {
                return Err(message.into());
            }
            eprintln!("{}: {message}", proxy.name);
        }
        let origin_requests = (proxy.origin.requests() - requests) as f64;
        Ok(Self { stats, cpu_seconds, origin_requests })
    }

    pub fn per_cpu_second(&self) -> f64 {
        self.stats.answered() / self.cpu_seconds
    }

    /// The figures for [`SPEED_COLUMNS`].
    pub fn speed(&self) -> [f64; 2] {
        [self.per_cpu_second(), self.stats.rate()]
    }

    pub fn hit_percent(&self) -> f64 {
        100.0 * (1.0 - self.origin_requests / self.stats.answered())
    }

    /// Fails unless the cache answered the requests.
    pub fn require_hits(self) -> Result<Self> {
        if self.origin_requests > self.stats.answered() * TOLERANCE {
            return Err(format!("only {:.1} % of the requests hit", self.hit_percent()).into());
        }
        Ok(self)
    }
}

impl Harness {
    pub fn new(
        tenure: PathBuf,
        baseline: Option<PathBuf>,
        folder: PathBuf,
        scale: f64,
        skip: Vec<Product>,
    ) -> Result<Self> {
        let descriptors = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: descriptors, maximum: descriptors })?;
        let allowed = sched_getaffinity(None)?;
        let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
        sched_setaffinity(None, &cpu_set(cpus.last()))?;
        Ok(Self { tenure, baseline, folder, cpus, scale, skip, failures: Mutex::default() })
    }

    pub fn start_proxy(&self, spec: ProxySpec, position: usize) -> Result<Proxy> {
        let cpus = self.cpus_for(spec.settings.workers);
        Proxy::start(spec, position, &self.tenure, &self.folder, cpus)
    }

    pub fn cpus_for(&self, workers: usize) -> CpuSet {
        cpu_set(self.cpus.iter().take(workers))
    }

    pub fn count(&self, unscaled: u64) -> u64 {
        ((unscaled as f64 * self.scale) as u64).max(1)
    }

    pub fn seconds(&self, unscaled: f64) -> Duration {
        Duration::from_secs_f64(unscaled * self.scale)
    }

    pub fn is_skipped(&self, kind: &ProxyKind) -> bool {
        self.skip.contains(&kind.product())
    }

    /// Those of `kinds` that are not skipped, with any baseline ahead of tenure.
    pub fn selected(&self, kinds: &[ProxyKind]) -> impl Iterator<Item = ProxyKind> {
        let kinds = kinds.iter().filter(|kind| !self.is_skipped(kind));
        kinds.flat_map(|kind| {
            let baseline = self.baseline.clone().filter(|_| matches!(kind, ProxyKind::Tenure));
            baseline.map(ProxyKind::Baseline).into_iter().chain([kind.clone()])
        })
    }

    /// The failures of proxies in the current experiment.
    pub fn failures(&self) -> MutexGuard<'_, Vec<String>> {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn run_load(
        &self,
        proxy: &Proxy,
        connections: usize,
        objects: impl Iterator<Item = Object>,
        schedule: Schedule,
        limit: Duration,
    ) -> Result<Measurement> {
        let generator = Generator::connect(proxy.ports.plain, connections)?;
        Measurement::take(proxy, generator, objects, schedule, limit)
    }

    /// Asks for all of `objects` in a closed loop.
    pub fn request_all(
        &self,
        proxy: &Proxy,
        connections: usize,
        mut objects: impl Iterator<Item = Object>,
    ) -> Result<Measurement> {
        let limit = PASS_TIMEOUT.mul_f64(self.scale.max(1.0));
        let run = self.run_load(proxy, connections, &mut objects, Schedule::ClosedLoop, limit)?;
        if objects.next().is_some() {
            return Err(format!("a pass over the objects took longer than {limit:?}").into());
        }
        Ok(run)
    }

    /// Has the proxy store `set`, with further passes if a sample shows that some are missing.
    pub fn warm(&self, proxy: &Proxy, set: ObjectSet) -> Result<()> {
        // Traffic Server stores nothing while 5 MiB wait to be written.
        let connections = ((4 * MIB / set.size) as usize).clamp(1, CONNECTIONS / 2);
        for _ in 0..3 {
            self.request_all(proxy, connections, set.once())?;
            let sample = set.once().step_by((set.count / 2000).max(1) as usize);
            // A sample of about 2,000 objects is enough to tell whether the pass stored the set.
            if self.request_all(proxy, connections, sample)?.hit_percent() > 99.7 {
                return Ok(());
            }
        }
        Err("three passes did not store the objects".into())
    }

    /// A closed loop for `limit`, which fails unless the cache answered.
    pub fn run_hits(
        &self,
        proxy: &Proxy,
        objects: impl Iterator<Item = Object>,
        limit: Duration,
    ) -> Result<Measurement> {
        self.run_load(proxy, CONNECTIONS, objects, Schedule::ClosedLoop, limit)?.require_hits()
    }
}

fn cpu_set<'a>(cpus: impl IntoIterator<Item = &'a usize>) -> CpuSet {
    let mut set = CpuSet::new();
    cpus.into_iter().for_each(|&cpu| set.set(cpu));
    set
}
