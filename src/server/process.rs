//! The life of the process: start, reload, hand over, stop.

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::task::{JoinSet, spawn_blocking, spawn_local};

use super::accept;
use super::error::ServerError;
use super::handover::{self, HandoverAddresses, HandoverChannel, HandoverListener, Message};
use super::instance::Instance;
use super::reload::{Reload, reconcile};
use super::signals::{Signal, Signals, notify, start_successor};
use super::sockets::ListenSockets;
use super::tls::{CertificateStore, Certificates};
use crate::admin::PurgeBarrier;
use crate::config::Config;

/// Between attempts to take the cache back, which a dying successor may hold a moment longer.
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// Reads the settings again, from wherever they came.
pub type ConfigLoader = std::sync::Arc<dyn Fn() -> Result<Config, String> + Send + Sync>;

pub struct ServerOptions {
    pub config: Config,
    /// Without this, the process can be neither reloaded nor upgraded.
    pub load_config: Option<ConfigLoader>,
    /// Whether to replace a process that is running on the same devices.
    pub take_over: bool,
    /// How long to take purges before serving clients, unless a running process is replaced.
    pub wait_for_purges: Duration,
}

/// Where the server accepts, with any port 0 resolved.
pub struct Addresses {
    pub clients: Vec<SocketAddr>,
    pub admin: SocketAddr,
}

pub struct Process {
    config: Config,
    load_config: Option<ConfigLoader>,
    signals: Signals,
    sockets: Rc<ListenSockets>,
    certificate_store: CertificateStore,
    /// The most client connections.
    connection_limit: usize,
    instance: Instance,
    handover_addresses: HandoverAddresses,
    handover_listener: HandoverListener,
    /// Earlier instances that are finishing their responses.
    draining: JoinSet<()>,
}

impl Process {
    /// Steps that can fail without the cache come first, so that such a failure disturbs neither
    /// the devices nor a running process.
    pub async fn start(options: ServerOptions) -> Result<Self, ServerError> {
        let ServerOptions { config, load_config, take_over, wait_for_purges } = options;
        let signals = Signals::install()?;
        let connection_limit = accept::connection_limit(&config);
        let certificate_store = CertificateStore::new(Certificates::load(&config)?);

        let mut predecessor = None;
        let mut inherited = Vec::new();
        if take_over {
            predecessor = HandoverAddresses::of(&config).connect().await;
            match &mut predecessor {
                Some(channel) => {
                    inherited = unless_stopped(&signals, handover::inherit(channel)).await?
                }
                None => {
                    tracing::info!("no process of this user holds these devices: starting alone")
                }
            }
        }
        let sockets = Rc::new(ListenSockets::open(&config, inherited)?);
        if let Some(channel) = &mut predecessor {
            unless_stopped(&signals, handover::request_release(channel)).await?;
        }

        let wait = if predecessor.is_some() { Duration::ZERO } else { wait_for_purges };
        if !wait.is_zero() {
            tracing::info!(
                "taking missed purges for {} before serving clients",
                humantime::format_duration(wait)
            );
        }
        let barrier = PurgeBarrier::default();
        let instance = Instance::start(
            &config,
            &sockets,
            &certificate_store,
            connection_limit,
            barrier.clone(),
            wait,
        )
        .await?;
        let handover_addresses = HandoverAddresses::of(&config);
        let handover_listener =
            HandoverListener::open(&handover_addresses, &sockets, &instance.admin);
        match predecessor {
            Some(mut channel) => {
                // A predecessor that has died meanwhile need not be told.
                let _ = channel.send(&Message::Accepting).await;
                spawn_local(handover::quiesce_on_demand(channel, barrier));
            }
            None => {
                barrier.open();
                notify(&[NotifyState::Ready]);
            }
        }
        for socket in &sockets.clients {
            tracing::info!("listening on {}", socket.bound);
        }
        tracing::info!("admin on {}", sockets.admin.bound);
        let draining = JoinSet::new();
        Ok(Self {
            config,
            load_config,
            signals,
            sockets,
            certificate_store,
            connection_limit,
            instance,
            handover_addresses,
            handover_listener,
            draining,
        })
    }

    pub fn addresses(&self) -> Addresses {
        let clients = self.sockets.clients.iter().map(|socket| socket.bound).collect();
        Addresses { clients, admin: self.sockets.admin.bound }
    }

    pub async fn run(mut self) {
        let mut stopping = self.signals.stopping.clone();
        let successor = loop {
            let Some(candidate) = self.serve().await else { break None };
            tokio::select! {
                successor = self.hand_over(candidate) => if successor.is_some() { break successor },
                _ = stopping.wait_for(|&stopping| stopping) => break None,
            }
        };

        let Self { sockets, instance, mut handover_listener, draining, .. } = self;
        handover_listener.close().await;
        drop(sockets);
        match successor {
            Some(successor) => {
                instance.stop_accepting().await;
                let id = successor.peer.map_or("unknown".into(), |id| id.to_string());
                tracing::info!("handed over to process {id}");
                instance.drain(successor, stopping).await;
            }
            None => {
                tracing::info!("stopping");
                notify(&[NotifyState::Stopping]);
                instance.stop().await;
            }
        }
        draining.join_all().await;
        tracing::info!("stopped");
    }

    /// Returns when a successor asks for the cache, or with `None` when told to stop.
    async fn serve(&mut self) -> Option<HandoverChannel> {
        loop {
            let signal = tokio::select! {
                signal = self.signals.next() => signal,
                Some(successor) = self.handover_listener.successor() => return Some(successor),
            };
            match (signal, self.load_config.clone()) {
                // With no settings to reload, SIGHUP has its usual meaning: the terminal is gone.
                (Signal::Stop, _) | (Signal::Reload, None) => return None,
                (Signal::Reload, Some(load_config)) => self.reload(load_config).await,
                (Signal::ReopenLog, _) => self.instance.proxy.reopen_log(),
                (Signal::Upgrade, None) => tracing::warn!("only `tenure serve` can be upgraded"),
                (Signal::Upgrade, Some(_)) => {
                    if let Err(error) = start_successor() {
                        tracing::error!("cannot start a successor: {error}");
                    }
                }
            }
        }
    }

    async fn reload(&mut self, load_config: ConfigLoader) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
        self.instance.proxy.reopen_log();
        let (running, proxy) = (self.config.clone(), self.instance.proxy.clone());
        // Nothing changes until the last step that can fail.
        let apply = spawn_blocking(move || -> Result<_, Box<dyn Error + Send + Sync>> {
            let reload = reconcile(&running, load_config()?)?;
            let certificates = Certificates::load(&reload.config)?;
            proxy.reload(reload.config.clone())?;
            Ok((reload, certificates))
        });
        match apply.await.unwrap_or_else(|died| Err(died.into())) {
            Ok((Reload { config, needs_restart }, certificates)) => {
                self.certificate_store.replace(certificates);
                self.instance.admin.set_token(config.admin.token.clone());
                self.instance.trusted_proxies.replace(&config.trusted_proxies);
                self.instance.reloads_applied.inc();
                self.config = config;
                if !needs_restart.is_empty() {
                    tracing::warn!("changes to these need a restart: {}", needs_restart.join(", "));
                }
                tracing::info!("reloaded the settings");
            }
            Err(error) => {
                self.instance.reloads_refused.inc();
                tracing::error!("keeping the old settings: {error}");
            }
        }
        notify(&[NotifyState::Ready]);
    }

    /// Releases the cache. Returns the successor once it accepts, or `None` once it has failed
    /// and the cache is ours again. Clients are served throughout.
    async fn hand_over(&mut self, mut successor: HandoverChannel) -> Option<HandoverChannel> {
        // The successor can quiesce only this process, so any earlier one must have stopped
        // answering first.
        self.instance.admin.wait_for_predecessor().await;
        // The successor will serve at once.
        self.instance.admin.finish_startup_wait().await;
        tracing::info!("releasing the cache to a successor");
        self.handover_listener.close().await;
        let (proxy, handover_addresses) =
            (self.instance.proxy.clone(), self.handover_addresses.clone());
        let released = spawn_blocking(move || {
            proxy.release(Box::new(move |purge| {
                Box::pin(handover::forward(handover_addresses.clone(), purge))
            }));
        });
        if released.await.is_ok()
            && successor.send(&Message::Released).await.is_ok()
            && let Ok(Message::Accepting) = successor.receive().await
        {
            if let Some(id) = successor.peer {
                notify(&[NotifyState::MainPid(id)]);
            }
            return Some(successor);
        }

        drop(successor);
        tracing::error!("the successor failed: taking the cache back");
        let mut pause = FIRST_RETRY;
        while let Err(error) = self.reopen_cache().await {
            tracing::warn!("storing nothing until the cache can be opened again: {error}");
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_RETRY);
        }
        tracing::info!("took the cache back");
        None
    }

    async fn reopen_cache(&mut self) -> Result<(), ServerError> {
        let (to_old, to_new) = HandoverChannel::pair()?;
        let barrier = PurgeBarrier::default();
        let Self { config, sockets, certificate_store, connection_limit, .. } = &*self;
        let new = Instance::start(
            config,
            sockets,
            certificate_store,
            *connection_limit,
            barrier.clone(),
            Duration::ZERO,
        )
        .await?;
        self.handover_addresses = HandoverAddresses::of(&self.config);
        self.handover_listener =
            HandoverListener::open(&self.handover_addresses, &self.sockets, &new.admin);
        spawn_local(handover::quiesce_on_demand(to_old, barrier));
        let old = std::mem::replace(&mut self.instance, new);
        self.draining.spawn_local(old.drain(to_new, self.signals.stopping.clone()));
        Ok(())
    }
}

/// A step of taking over, which waits on another process and so must yield to SIGTERM.
async fn unless_stopped<T>(
    signals: &Signals,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T, ServerError> {
    let mut stopping = signals.stopping.clone();
    let outcome = tokio::select! {
        outcome = step => outcome,
        _ = stopping.wait_for(|&stopping| stopping) => Err(io::Error::other("told to stop")),
    };
    outcome.map_err(ServerError::TakeOver)
}
