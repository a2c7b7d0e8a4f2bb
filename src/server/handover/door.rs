//! Where the holder of the cache meets successors, and the purges of its predecessors.

use std::io;
use std::os::fd::AsFd;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{sleep, timeout};

use super::link::{Doorplates, Link, Message, out_of_turn};
use crate::admin::Admin;
use crate::proxy::PurgeRequest;
use crate::server::sockets::Sockets;

/// Longer than a successor needs to open the largest cache from its checkpoint.
const PATIENCE: Duration = Duration::from_secs(30);

/// Between calls at a door that is not open yet, and after a failed `accept`.
const RETRY: Duration = Duration::from_millis(20);

pub struct Door {
    porters: JoinSet<()>,
    successors: mpsc::UnboundedReceiver<Link>,
}

#[derive(Clone)]
struct Porter {
    /// Weak, so that a caller cannot keep the ports open after a stop.
    sockets: Weak<Sockets>,
    admin: Admin,
    successors: mpsc::UnboundedSender<Link>,
}

impl Door {
    pub fn open(plates: &Doorplates, sockets: &Rc<Sockets>, admin: &Admin) -> Self {
        let (sender, successors) = mpsc::unbounded_channel();
        let porter =
            Porter { sockets: Rc::downgrade(sockets), admin: admin.clone(), successors: sender };
        let mut porters = JoinSet::new();
        for listener in plates.listen() {
            match listener {
                Ok(listener) => drop(porters.spawn_local(porter.clone().attend(listener))),
                Err(error) => tracing::warn!("a successor may not find this process: {error}"),
            }
        }
        Self { porters, successors }
    }

    /// The next process that has our listeners and asks for the cache.
    pub async fn successor(&mut self) -> Option<Link> {
        self.successors.recv().await
    }

    /// Frees the names for the next holder, and hangs up on any other successor.
    pub async fn close(&mut self) {
        self.porters.shutdown().await;
        self.successors.close();
        while self.successors.try_recv().is_ok() {}
    }
}

impl Porter {
    async fn attend(self, listener: UnixListener) {
        loop {
            match listener.accept().await.map(|(stream, _)| Link::new(stream)) {
                Ok(Ok(link)) => drop(spawn_local(self.clone().receive(link))),
                Ok(Err(_stranger)) => {}
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    async fn receive(self, link: Link) {
        let outcome = timeout(PATIENCE, self.converse(link)).await;
        if let Err(error) = outcome.unwrap_or_else(|late| Err(late.into())) {
            tracing::warn!("a hand-over was abandoned before it began: {error}");
        }
    }

    async fn converse(&self, mut link: Link) -> io::Result<()> {
        match link.receive().await? {
            Message::Purge(request) => {
                let outcome = self.admin.purge_for_predecessor(request).await;
                link.send(&Message::Purged(outcome)).await
            }
            Message::TakeOver => {
                let Some(sockets) = self.sockets.upgrade() else { return Ok(()) };
                let addresses = sockets.all().map(|socket| socket.wanted).collect();
                let listeners: Vec<_> =
                    sockets.all().map(|socket| socket.listener.as_fd()).collect();
                link.send_with(&Message::Listeners(addresses), &listeners).await?;
                drop(sockets);
                let Message::Release = link.receive().await? else { return Err(out_of_turn()) };
                self.successors.send(link).map_err(|_| io::Error::other("it came too late"))
            }
            _ => Err(out_of_turn()),
        }
    }
}

/// Has the purge done by the process that holds the cache, waiting for there to be one. Doing a
/// purge twice is harmless, so any failure to get an answer is retried.
pub async fn forward(plates: Doorplates, request: PurgeRequest) -> Result<(), String> {
    let message = Message::Purge(request);
    let deliver = async {
        loop {
            if let Some(mut link) = plates.call().await
                && link.send(&message).await.is_ok()
                && let Ok(Message::Purged(outcome)) = link.receive().await
            {
                return outcome;
            }
            sleep(RETRY).await;
        }
    };
    let late = |_| Err("the cache is being handed over, and no process has taken it".into());
    timeout(PATIENCE, deliver).await.unwrap_or_else(late)
}
