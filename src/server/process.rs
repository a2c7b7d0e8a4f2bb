//! The life of the process: start, reload, hand over, stop.

use std::error::Error;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::task::{JoinSet, spawn_blocking, spawn_local};

use super::generation::Generation;
use super::handover::{self, Door, Doorplates, Link, Message};
use super::reload::{Reload, reconcile};
use super::signals::{Signal, Signals, notify, start_successor};
use super::sockets::Sockets;
use super::tls::{Certificates, Keyring};
use super::{Addresses, Launch, Reread, ServerError, accept};
use crate::admin::Gate;
use crate::config::Config;

/// Between attempts to take the cache back, which a dying successor may hold a moment longer.
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

pub struct Process {
    config: Config,
    reread: Option<Reread>,
    signals: Signals,
    sockets: Rc<Sockets>,
    keyring: Keyring,
    /// The most client connections.
    room: usize,
    generation: Generation,
    plates: Doorplates,
    door: Door,
    /// Earlier generations that are finishing their responses.
    retiring: JoinSet<()>,
}

impl Process {
    /// Whatever can fail without the cache comes first, so that it disturbs neither the devices
    /// nor a running process.
    pub async fn start(launch: Launch) -> Result<Self, ServerError> {
        let Launch { config, reread, take_over } = launch;
        let signals = Signals::install()?;
        let room = accept::make_room(&config);
        let keyring = Keyring::new(Certificates::load(&config)?);

        let mut predecessor = None;
        let mut inherited = Vec::new();
        if take_over {
            predecessor = Doorplates::of(&config).call().await;
            match &mut predecessor {
                Some(link) => inherited = unless_stopped(&signals, handover::inherit(link)).await?,
                None => {
                    tracing::info!("no process of this user holds these devices: starting alone")
                }
            }
        }
        let sockets = Rc::new(Sockets::open(&config, inherited)?);
        if let Some(link) = &mut predecessor {
            unless_stopped(&signals, handover::request_release(link)).await?;
        }

        let gate = Gate::default();
        let generation = Generation::start(&config, &sockets, &keyring, room, gate.clone()).await?;
        let plates = Doorplates::of(&config);
        let door = Door::open(&plates, &sockets, &generation.admin);
        match predecessor {
            Some(mut link) => {
                // A predecessor that has died meanwhile needs no telling.
                let _ = link.send(&Message::Accepting).await;
                spawn_local(handover::hush_on_demand(link, gate));
            }
            None => {
                gate.open();
                notify(&[NotifyState::Ready]);
            }
        }
        for socket in &sockets.clients {
            tracing::info!("listening on {}", socket.bound);
        }
        tracing::info!("admin on {}", sockets.admin.bound);
        let retiring = JoinSet::new();
        Ok(Self {
            config,
            reread,
            signals,
            sockets,
            keyring,
            room,
            generation,
            plates,
            door,
            retiring,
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

        let Self { sockets, generation, mut door, retiring, .. } = self;
        door.close().await;
        drop(sockets);
        match successor {
            Some(successor) => {
                let id = successor.peer.map_or("unknown".into(), |id| id.to_string());
                tracing::info!("handed over to process {id}");
                generation.retire(successor, stopping).await;
            }
            None => {
                tracing::info!("stopping");
                notify(&[NotifyState::Stopping]);
                generation.stop().await;
            }
        }
        retiring.join_all().await;
        tracing::info!("stopped");
    }

    /// Returns when a successor asks for the cache, or with `None` when told to stop.
    async fn serve(&mut self) -> Option<Link> {
        loop {
            let signal = tokio::select! {
                signal = self.signals.next() => signal,
                Some(successor) = self.door.successor() => return Some(successor),
            };
            match (signal, self.reread.clone()) {
                // With nothing to reload, SIGHUP means what it always did: the terminal is gone.
                (Signal::Stop, _) | (Signal::Reload, None) => return None,
                (Signal::Reload, Some(reread)) => self.reload(reread).await,
                (Signal::ReopenLog, _) => self.generation.proxy.reopen_log(),
                (Signal::Upgrade, None) => tracing::warn!("only `tenure serve` can be upgraded"),
                (Signal::Upgrade, Some(_)) => {
                    if let Err(error) = start_successor() {
                        tracing::error!("cannot start a successor: {error}");
                    }
                }
            }
        }
    }

    async fn reload(&mut self, reread: Reread) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            notify(&[NotifyState::Reloading, now]);
        }
        self.generation.proxy.reopen_log();
        let (running, proxy) = (self.config.clone(), self.generation.proxy.clone());
        // Nothing changes until the last step that can fail.
        let apply = spawn_blocking(move || -> Result<_, Box<dyn Error + Send + Sync>> {
            let reload = reconcile(&running, reread()?)?;
            let certificates = Certificates::load(&reload.config)?;
            proxy.reload(reload.config.clone())?;
            Ok((reload, certificates))
        });
        match apply.await.unwrap_or_else(|died| Err(died.into())) {
            Ok((Reload { config, held_back }, certificates)) => {
                self.keyring.replace(certificates);
                self.generation.admin.set_token(config.admin.token.clone());
                self.generation.reloads_applied.inc();
                self.config = config;
                if !held_back.is_empty() {
                    tracing::warn!("changes to these need a restart: {}", held_back.join(", "));
                }
                tracing::info!("reloaded the settings");
            }
            Err(error) => {
                self.generation.reloads_refused.inc();
                tracing::error!("keeping the old settings: {error}");
            }
        }
        notify(&[NotifyState::Ready]);
    }

    /// Releases the cache. Returns the successor once it accepts, or `None` once it has failed
    /// and the cache is ours again. Clients are served throughout.
    async fn hand_over(&mut self, mut successor: Link) -> Option<Link> {
        // The successor can hush only us, so nobody before us may still be answering.
        self.generation.admin.outwait_predecessor().await;
        tracing::info!("releasing the cache to a successor");
        self.door.close().await;
        let (proxy, plates) = (self.generation.proxy.clone(), self.plates.clone());
        let released = spawn_blocking(move || {
            proxy
                .release(Box::new(move |purge| Box::pin(handover::forward(plates.clone(), purge))));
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
        while let Err(error) = self.succeed_ourselves().await {
            tracing::warn!("storing nothing until the cache can be opened again: {error}");
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_RETRY);
        }
        tracing::info!("took the cache back");
        None
    }

    async fn succeed_ourselves(&mut self) -> Result<(), ServerError> {
        let (to_old, to_new) = Link::pair()?;
        let gate = Gate::default();
        let Self { config, sockets, keyring, room, .. } = &*self;
        let new = Generation::start(config, sockets, keyring, *room, gate.clone()).await?;
        self.plates = Doorplates::of(&self.config);
        self.door = Door::open(&self.plates, &self.sockets, &new.admin);
        spawn_local(handover::hush_on_demand(to_old, gate));
        let old = std::mem::replace(&mut self.generation, new);
        self.retiring.spawn_local(old.retire(to_new, self.signals.stopping.clone()));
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
