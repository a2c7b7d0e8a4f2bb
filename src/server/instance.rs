//! One opening of the cache, with the threads that serve from it.
//!
//! A process has a second instance only when a successor failed after the first had released
//! the cache.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::activity::{DRAIN_GRACE, Phase};
use super::endpoint::Endpoint;
use super::error::ServerError;
use super::handover::HandoverChannel;
use super::proxy_protocol::TrustedProxies;
use super::service::{Application, Responder};
use super::sockets::ListenSockets;
use super::tls::CertificateStore;
use super::worker_loop::ConnectionCounters;
use super::workers::WorkerPool;
use crate::admin::{self, AdminHandle, PurgeBarrier, StartupWait};
use crate::config::{Config, Limits};
use crate::proxy::{Peer, Proxy, Worker};
use crate::telemetry::{Counter, Metrics};

/// How long responses may go on after SIGTERM. Container runtimes kill after ten seconds, and the
/// checkpoint needs the rest.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// How long responses may go on after a hand-over, when nobody waits for the process to end.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(600);

/// For reset connections to end and writes in progress to finish.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// A thread that takes this long to act on a message is stuck.
const WORKER_TIMEOUT: Duration = Duration::from_secs(2);

/// For every worker to have acted on a change of phase.
const PHASE_DELAY: Duration = Duration::from_millis(100);

impl Application for Worker {
    fn connection(&self, peer: Peer) -> impl Responder + use<> {
        Worker::connection(self, peer)
    }

    fn shortcut(&self) -> Option<Worker> {
        Some(self.clone())
    }

    async fn finish(&self) {
        self.drain().await;
    }
}

impl Application for admin::AdminService {
    fn connection(&self, _: Peer) -> impl Responder + use<> {
        let service = self.clone();
        tower::service_fn(move |request| {
            let service = service.clone();
            Box::pin(async move { Ok(service.answer(request).await) })
        })
    }

    async fn finish(&self) {
        self.drain().await;
    }
}

pub struct Instance {
    pub proxy: Proxy,
    pub admin: AdminHandle,
    pub trusted_proxies: TrustedProxies,
    pub reloads_applied: Counter,
    pub reloads_refused: Counter,
    workers: WorkerPool,
    admin_thread: WorkerPool,
    clock: JoinSet<()>,
}

impl Instance {
    /// Opens the cache and accepts up to `connection_limit` clients. Purges wait at `barrier`.
    pub async fn start(
        config: &Config,
        sockets: &ListenSockets,
        certificate_store: &CertificateStore,
        connection_limit: usize,
        barrier: PurgeBarrier,
        wait_for_purges: Duration,
    ) -> Result<Self, ServerError> {
        let metrics = Metrics::new();
        let (settings, registry) = (config.clone(), metrics.clone());
        let proxy = spawn_blocking(move || Proxy::open(settings, &registry)).await??;
        let startup_wait = Arc::new(StartupWait::new(wait_for_purges));
        let admin = AdminHandle::new(&config.admin, metrics.clone(), barrier, startup_wait.clone());

        let help = "Clients cut off for sending or reading too slowly.";
        let timeouts = metrics.counter("tenure_client_timeouts_total", help, &[]);
        let help = "Body bytes that were sent to a socket without being copied.";
        let zero_copy_bytes = metrics.counter("tenure_zero_copy_bytes_total", help, &[]);
        let help = "Connections turned away at the limit.";
        let refused = metrics.counter("tenure_connections_refused_total", help, &[]);
        let admin_counters = ConnectionCounters { refused: refused.clone(), ..Default::default() };
        let counters = ConnectionCounters { refused, timeouts, zero_copy_bytes };

        let limits = Limits { connections: connection_limit, ..config.limits };
        let shared = proxy.clone();
        let application = move || shared.worker();
        let workers =
            WorkerPool::start("worker", config.workers, limits, counters, application).await?;
        let (shared, handle) = (proxy.clone(), admin.clone());
        let application = move || handle.service(shared.worker());
        let admin_thread =
            WorkerPool::start("admin", 1, admin::limits(), admin_counters, application).await?;

        let open = metrics.gauge("tenure_connections", "Client connections now open.", &[]);
        let counts = workers.counts().clone();
        metrics.before_scrape(move || open.set(counts.total() as f64));

        let trusted_proxies = TrustedProxies::default();
        trusted_proxies.replace(&config.trusted_proxies);
        let mut listeners = Vec::new();
        for (number, (socket, settings)) in sockets.clients.iter().zip(&config.listen).enumerate() {
            let endpoint = Endpoint {
                tls: certificate_store.acceptor(number)?,
                proxy_protocol: settings.proxy_protocol.then(|| trusted_proxies.clone()),
                startup_wait: Some(startup_wait.clone()),
                ..Endpoint::default()
            };
            listeners.push(workers.prepare(&socket.listener, endpoint)?);
        }
        listeners.push(admin_thread.prepare(&sockets.admin.listener, Endpoint::default())?);

        let help = "Reloads of the settings.";
        let reloads =
            |outcome| metrics.counter("tenure_reloads_total", help, &[("outcome", outcome)]);
        let (reloads_applied, reloads_refused) = (reloads("applied"), reloads("refused"));

        // Nothing may fail from here on, or connections that a predecessor could serve would be lost.
        listeners.into_iter().for_each(|start_accepting| start_accepting());
        let mut clock = JoinSet::new();
        clock.spawn_local(tick_every_second(proxy.clone()));
        Ok(Self {
            proxy,
            admin,
            trusted_proxies,
            reloads_applied,
            reloads_refused,
            workers,
            admin_thread,
            clock,
        })
    }

    /// Finishes the responses in progress, for a bounded time, and closes the cache.
    pub async fn stop(mut self) {
        self.admin.set_draining();
        self.clock.shutdown().await;
        stop_accepting(&self.workers).await;
        self.workers.enter(Phase::Stopping);
        if timeout(STOP_TIMEOUT, self.workers.ended()).await.is_err() {
            tracing::warn!(
                "cutting {} connections that are still busy",
                self.workers.counts().total()
            );
            self.workers.enter(Phase::Aborting);
        }
        // The admin port has answered until now, so that probes and scrapes see the drain.
        stop_accepting(&self.admin_thread).await;
        self.admin_thread.enter(Phase::Stopping);
        if timeout(WRITE_TIMEOUT, self.ended()).await.is_err() {
            tracing::warn!("closing the cache without waiting for every thread");
        }
        let proxy = self.proxy.clone();
        drop(self);
        if let Err(error) = spawn_blocking(move || proxy.close()).await {
            tracing::error!("cannot close the cache: {error}");
        }
    }

    /// Leaves new connections to a successor.
    pub async fn stop_accepting(&self) {
        stop_accepting(&self.workers).await;
        stop_accepting(&self.admin_thread).await;
    }

    /// Lets the open connections finish after a hand-over, unless `stopping` turns true first.
    pub async fn drain(mut self, successor: HandoverChannel, mut stopping: watch::Receiver<bool>) {
        self.clock.shutdown().await;
        self.workers.enter(Phase::Draining);
        self.admin_thread.enter(Phase::Draining);
        tokio::select! {
            _ = async { tokio::join!(self.quiesce_when_asked(successor), self.admin_thread.ended()) } => {}
            () = sleep(DRAIN_TIMEOUT) => {}
            _ = stopping.wait_for(|&stopping| stopping) => {}
        }
        self.stop().await;
    }

    /// Waits for the workers to end, and closes the channel to the successor as soon as they will
    /// answer no further request.
    async fn quiesce_when_asked(&self, mut successor: HandoverChannel) {
        let grace = Instant::now() + DRAIN_GRACE;
        let quiesce = async move {
            // A closed channel counts as `Quiesce`, since the next holder of the cache will not know
            // of this process.
            let _quiesce = successor.receive().await;
            sleep_until(grace).await;
            self.workers.enter(Phase::Closing);
            sleep(PHASE_DELAY).await;
            drop(successor);
            self.workers.ended().await;
        };
        tokio::select! {
            () = quiesce => {}
            () = self.workers.ended() => {}
        }
    }

    async fn ended(&self) {
        tokio::join!(self.workers.ended(), self.admin_thread.ended());
    }
}

async fn stop_accepting(pool: &WorkerPool) {
    if timeout(WORKER_TIMEOUT, pool.stop_accepting()).await.is_err() {
        tracing::warn!("a thread does not respond, and still has the listeners");
    }
}

async fn tick_every_second(proxy: Proxy) {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    loop {
        seconds.tick().await;
        proxy.tick();
    }
}
