//! When the sweeper makes a pass, and what it does between the steps of one.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::metrics::SweeperMetrics;
use super::pace::{RATE, SweepPace};
use super::pass::{PassKind, SweepPass};
use super::suspects::Suspects;
use crate::cache::object::now;
use crate::cache::worker::CacheWorker;
use crate::store::{ScanId, Swept};

/// How often it looks for work that nobody wakes it for.
const TICK: Duration = Duration::from_millis(500);

/// A pass begins this long after its cause, so that a run of purges shares one.
const DELAY: Duration = Duration::from_secs(2);

/// Between urgent passes that could not read everything.
const RETRY: Duration = Duration::from_millis(100);

pub struct Sweeper {
    pub worker: CacheWorker,
    metrics: SweeperMetrics,
    pub suspects: Suspects,
    pace: SweepPace,
    /// The last purge before the last pass, complete or not.
    attempted: u64,
    /// When a pass was first called for, since the last one.
    wanted_since: Option<Instant>,
    /// When there was first work that no complete pass has done.
    behind_since: Option<Instant>,
}

impl Sweeper {
    pub fn new(worker: CacheWorker, metrics: SweeperMetrics) -> Self {
        let store = &worker.cache.store;
        store.take_removed_heads();
        // Nothing is known about when the stored heads die.
        if store.entries() > 0 {
            worker.cache.inbox.request_pass();
        }
        let (attempted, pace) = (store.swept().hard, SweepPace::new(Instant::now()));
        Self {
            worker,
            metrics,
            suspects: Suspects::default(),
            pace,
            attempted,
            wanted_since: None,
            behind_since: None,
        }
    }

    pub async fn run(&mut self) {
        loop {
            self.drop_suspects().await;
            match self.due() {
                Some(kind) => self.sweep(kind).await,
                None => {
                    _ = timeout(TICK, self.worker.cache.store.sweeper_signal().notified()).await
                }
            }
        }
    }

    /// Makes one pass. It is of another kind if everything has just been purged.
    pub async fn sweep(&mut self, kind: PassKind) {
        let cache = self.worker.cache.clone();
        let (kind, latest, scan) = cache.purges.while_no_head_is_stored(|| {
            cache.inbox.claimed.lock().clear();
            if let Some((sequence, scan)) = cache.inbox.total_purge.lock().take() {
                return (PassKind::Total, sequence, scan);
            }
            cache.inbox.forget_deaths();
            (kind, cache.purges.latest(), cache.store.begin_scan())
        });
        let began = Instant::now();
        let is_complete = self.make_pass(kind, scan).await;
        let has_ended = cache.store.scan() == Some(scan);
        cache.store.end_scan(scan);
        self.metrics.progress.set(0.0);
        self.metrics.dead_bytes.set(0.0);
        if has_ended && is_complete {
            cache.store.set_swept(Swept {
                hard: latest.0,
                soft: if kind == PassKind::Paced { 0 } else { latest.0 },
            });
            self.behind_since =
                (cache.store.purges().read().latest_to_sweep() > latest.0).then_some(began);
        } else {
            cache.inbox.request_pass();
        }
        if has_ended {
            (self.attempted, self.wanted_since) = (latest.0, None);
            self.metrics.passes.inc();
        }
        if has_ended && kind == PassKind::Total {
            cache.inbox.cleared.send_replace(latest);
        }
        if !is_complete {
            sleep(RETRY).await;
        }
    }

    /// Says whether every record could be read.
    async fn make_pass(&mut self, kind: PassKind, scan: ScanId) -> bool {
        let Self { worker, metrics, suspects, pace, behind_since, .. } = self;
        let store = &*worker.cache.store;
        let (entries, freed_before) = (store.entries().max(1), metrics.freed_bytes());
        let mut pass = SweepPass::new(worker, metrics, kind, scan);
        while let Some(cost) = pass.step().await {
            let progress = (pass.done as f64 / entries as f64).min(1.0);
            let freed = (metrics.freed_bytes() - freed_before) as f64;
            metrics.progress.set(progress);
            metrics.dead_bytes.set(if progress > 0.0 { freed / progress - freed } else { 0.0 });
            metrics.lag.set(behind_since.map_or(0.0, |since| since.elapsed().as_secs_f64()));

            suspects.collect(worker).await;
            metrics.orphaned_bytes.add(suspects.drop_due(worker).await);
            if cost == 0 || store.purges().read().needs_sweep() {
                tokio::task::yield_now().await;
            } else {
                sleep(pace.pause_after(cost, store.working_devices(), Instant::now())).await;
            }
        }
        pass.is_complete
    }

    pub async fn drop_suspects(&mut self) {
        self.suspects.collect(&self.worker).await;
        self.metrics.orphaned_bytes.add(self.suspects.drop_due(&self.worker).await);
    }

    /// The pass to make now, if any.
    fn due(&mut self) -> Option<PassKind> {
        let cache = &*self.worker.cache;
        let rows = cache.store.purges().read();
        let (latest, needs_sweep) = (rows.latest_to_sweep(), rows.needs_sweep());
        drop(rows);
        let has_new_purges = latest > self.attempted;
        if has_new_purges || cache.inbox.wants_pass(now()) {
            self.wanted_since.get_or_insert_with(Instant::now);
            self.behind_since.get_or_insert_with(Instant::now);
        }
        self.metrics.lag.set(self.behind_since.map_or(0.0, |since| since.elapsed().as_secs_f64()));
        if needs_sweep && latest > cache.store.swept().soft
            || cache.inbox.total_purge.lock().is_some()
        {
            return Some(PassKind::Urgent);
        }
        // Something expires all the time, so such passes wait as long as one takes on one device.
        let waited = self.wanted_since?.elapsed();
        (waited >= DELAY
            && (has_new_purges || waited.as_secs() >= cache.store.entries() / u64::from(RATE)))
        .then_some(PassKind::Paced)
    }
}
