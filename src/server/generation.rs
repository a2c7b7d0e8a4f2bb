//! One opening of the cache, with the threads that serve from it.
//!
//! A process has a second generation only when a successor failed after the first had released
//! the cache.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::ServerError;
use super::accept::Acceptor;
use super::activity::{Phase, RETIREMENT_GRACE};
use super::connection::Responder;
use super::crew::{ConnectionCounters, Crew, Site};
use super::handover::Link;
use super::sockets::{Socket, Sockets};
use super::tls::Keyring;
use crate::admin::{self, Admin, Gate};
use crate::config::Config;
use crate::proxy::{Peer, Proxy, Worker};
use crate::telemetry::{Counter, Metrics};

/// How long responses may go on after SIGTERM. Container runtimes kill after ten seconds, and the
/// checkpoint needs the rest.
const DRAIN: Duration = Duration::from_secs(5);

/// How long responses may go on after a hand-over, when nobody waits for the process to end.
const RETIREMENT: Duration = Duration::from_secs(600);

/// For cut connections to go and writes in progress to finish.
const LAST_WRITES: Duration = Duration::from_secs(2);

/// For every worker to have acted on a change of phase.
const SETTLING: Duration = Duration::from_millis(100);

impl Site for Worker {
    fn connection(&self, peer: Peer) -> impl Responder + use<> {
        Worker::connection(self, peer)
    }

    async fn finish(&self) {
        self.drain().await;
    }
}

impl Site for admin::Routes {
    fn connection(&self, _: Peer) -> impl Responder + use<> {
        let routes = self.clone();
        tower::service_fn(move |request| {
            let routes = routes.clone();
            Box::pin(async move { Ok(routes.answer(request).await) })
        })
    }

    async fn finish(&self) {
        self.drain().await;
    }
}

pub struct Generation {
    pub proxy: Proxy,
    pub admin: Admin,
    pub reloads_applied: Counter,
    pub reloads_refused: Counter,
    workers: Arc<Crew>,
    admin_thread: Arc<Crew>,
    /// The acceptors of clients, and the proxy's clock.
    client_tasks: JoinSet<()>,
    admin_tasks: JoinSet<()>,
}

impl Generation {
    /// Opens the cache and accepts up to `room` clients. Purges wait at `gate`.
    pub async fn start(
        config: &Config,
        sockets: &Sockets,
        keyring: &Keyring,
        room: usize,
        gate: Gate,
    ) -> Result<Self, ServerError> {
        let metrics = Metrics::new();
        let (settings, registry) = (config.clone(), metrics.clone());
        let proxy = spawn_blocking(move || Proxy::open(settings, &registry)).await??;
        let admin = Admin::new(&config.admin, metrics.clone(), gate);

        let help = "Clients cut off for sending or reading too slowly.";
        let timeouts = metrics.counter("tenure_client_timeouts_total", help, &[]);
        let help = "Body bytes that were sent to a socket without being copied.";
        let zero_copy_bytes = metrics.counter("tenure_zero_copy_bytes_total", help, &[]);
        let counters = ConnectionCounters { timeouts, zero_copy_bytes };
        let shared = proxy.clone();
        let site = move || shared.worker();
        let workers = Crew::start("worker", config.workers, config.limits, counters, site).await?;
        let workers = Arc::new(workers);
        let (shared, desk) = (proxy.clone(), admin.clone());
        let site = move || desk.routes(shared.worker());
        let admin_thread =
            Crew::start("admin", 1, admin::limits(), ConnectionCounters::default(), site);
        let admin_thread = Arc::new(admin_thread.await?);

        let open = metrics.gauge("tenure_connections", "Client connections now open.", &[]);
        let crew = Arc::downgrade(&workers);
        metrics.before_scrape(move || {
            open.set(crew.upgrade().map_or(0, |crew| crew.connections()) as f64);
        });
        let help = "Connections turned away at the limit.";
        let refused = metrics.counter("tenure_connections_refused_total", help, &[]);
        let acceptor = |socket: &Socket, tls, crew: &Arc<Crew>, room| {
            let (crew, refused) = (crew.clone(), refused.clone());
            socket.share().map(|listener| Acceptor { listener, tls, crew, room, refused }.run())
        };
        let (mut client_tasks, mut admin_tasks) = (JoinSet::new(), JoinSet::new());
        for (number, socket) in sockets.clients.iter().enumerate() {
            client_tasks.spawn_local(acceptor(socket, keyring.acceptor(number)?, &workers, room)?);
        }
        let admin_room = admin::limits().connections;
        admin_tasks.spawn_local(acceptor(&sockets.admin, None, &admin_thread, admin_room)?);
        client_tasks.spawn_local(keep_time(proxy.clone()));

        let help = "Reloads of the settings.";
        let reloads =
            |outcome| metrics.counter("tenure_reloads_total", help, &[("outcome", outcome)]);
        let (reloads_applied, reloads_refused) = (reloads("applied"), reloads("refused"));
        Ok(Self {
            proxy,
            admin,
            reloads_applied,
            reloads_refused,
            workers,
            admin_thread,
            client_tasks,
            admin_tasks,
        })
    }

    /// Finishes the responses in progress, for a bounded time, and closes the cache.
    pub async fn stop(mut self) {
        self.admin.set_draining();
        self.client_tasks.shutdown().await;
        self.workers.enter(Phase::Stopping);
        if timeout(DRAIN, self.workers.ended()).await.is_err() {
            tracing::warn!(
                "cutting {} connections that are still busy",
                self.workers.connections()
            );
            self.workers.enter(Phase::Cutting);
        }
        // The admin port has answered until now, so that probes and scrapes see the drain.
        self.admin_tasks.shutdown().await;
        self.admin_thread.enter(Phase::Stopping);
        if timeout(LAST_WRITES, self.ended()).await.is_err() {
            tracing::warn!("closing the cache without waiting for every thread");
        }
        let proxy = self.proxy.clone();
        drop(self);
        if let Err(error) = spawn_blocking(move || proxy.close()).await {
            tracing::error!("cannot close the cache: {error}");
        }
    }

    /// Leaves new connections to `successor` and sees the present ones off, unless `stopping`
    /// cuts that short.
    pub async fn retire(mut self, successor: Link, mut stopping: watch::Receiver<bool>) {
        self.client_tasks.shutdown().await;
        self.admin_tasks.shutdown().await;
        self.workers.enter(Phase::Retiring);
        self.admin_thread.enter(Phase::Retiring);
        tokio::select! {
            _ = async { tokio::join!(self.fall_silent(successor), self.admin_thread.ended()) } => {}
            () = sleep(RETIREMENT) => {}
            _ = stopping.wait_for(|&stopping| stopping) => {}
        }
        self.stop().await;
    }

    /// Waits for the workers to end, and hangs up on the successor as soon as they will answer no
    /// further request.
    async fn fall_silent(&self, mut successor: Link) {
        let grace = Instant::now() + RETIREMENT_GRACE;
        let hush = async move {
            // A hang-up counts as a hush: whoever holds the cache next will not know of us.
            let _hush = successor.receive().await;
            sleep_until(grace).await;
            self.workers.enter(Phase::Closing);
            sleep(SETTLING).await;
            drop(successor);
            self.workers.ended().await;
        };
        tokio::select! {
            () = hush => {}
            () = self.workers.ended() => {}
        }
    }

    async fn ended(&self) {
        tokio::join!(self.workers.ended(), self.admin_thread.ended());
    }
}

async fn keep_time(proxy: Proxy) {
    let mut seconds = tokio::time::interval(Duration::from_secs(1));
    loop {
        seconds.tick().await;
        proxy.tick();
    }
}
