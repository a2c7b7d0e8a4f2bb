//! Accepts successors, and the purges that predecessors forward, for the process that holds the
//! cache.

use std::io;
use std::os::fd::AsFd;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::net::UnixListener;
use tokio::sync::mpsc;
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{sleep, timeout};

use super::channel::{HandoverAddresses, HandoverChannel, Message, unexpected_message};
use crate::admin::AdminHandle;
use crate::proxy::PurgeRequest;
use crate::server::sockets::ListenSockets;

/// Longer than a successor needs to open the largest cache from its checkpoint.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Between attempts to reach a process that is not listening yet, and after a failed `accept`.
const RETRY: Duration = Duration::from_millis(20);

pub struct HandoverListener {
    accept_tasks: JoinSet<()>,
    successors: mpsc::UnboundedReceiver<HandoverChannel>,
}

#[derive(Clone)]
struct HandoverHandler {
    /// Weak, so that a caller cannot keep the ports open after a stop.
    sockets: Weak<ListenSockets>,
    admin: AdminHandle,
    successors: mpsc::UnboundedSender<HandoverChannel>,
}

impl HandoverListener {
    pub fn open(
        handover_addresses: &HandoverAddresses,
        sockets: &Rc<ListenSockets>,
        admin: &AdminHandle,
    ) -> Self {
        let (sender, successors) = mpsc::unbounded_channel();
        let handler = HandoverHandler {
            sockets: Rc::downgrade(sockets),
            admin: admin.clone(),
            successors: sender,
        };
        let mut accept_tasks = JoinSet::new();
        for listener in handover_addresses.listen() {
            match listener {
                Ok(listener) => {
                    drop(accept_tasks.spawn_local(handler.clone().accept_all(listener)))
                }
                Err(error) => tracing::warn!("a successor may not find this process: {error}"),
            }
        }
        Self { accept_tasks, successors }
    }

    /// The next process that has our listeners and asks for the cache.
    pub async fn successor(&mut self) -> Option<HandoverChannel> {
        self.successors.recv().await
    }

    /// Frees the names for the next holder, and disconnects any other successor.
    pub async fn close(&mut self) {
        self.accept_tasks.shutdown().await;
        self.successors.close();
        while self.successors.try_recv().is_ok() {}
    }
}

impl HandoverHandler {
    async fn accept_all(self, listener: UnixListener) {
        loop {
            match listener.accept().await.map(|(stream, _)| HandoverChannel::new(stream)) {
                Ok(Ok(channel)) => drop(spawn_local(self.clone().receive(channel))),
                Ok(Err(_other_user)) => {}
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    async fn receive(self, channel: HandoverChannel) {
        let outcome = timeout(TIMEOUT, self.exchange(channel)).await;
        if let Err(error) = outcome.unwrap_or_else(|late| Err(late.into())) {
            tracing::warn!("a hand-over was abandoned before it began: {error}");
        }
    }

    async fn exchange(&self, mut channel: HandoverChannel) -> io::Result<()> {
        match channel.receive().await? {
            Message::Purge(request) => {
                let outcome = self.admin.purge_for_predecessor(request).await;
                channel.send(&Message::Purged(outcome)).await
            }
            Message::TakeOver => {
                let Some(sockets) = self.sockets.upgrade() else { return Ok(()) };
                let addresses = sockets.all().map(|socket| socket.wanted).collect();
                let listeners: Vec<_> =
                    sockets.all().map(|socket| socket.listener.as_fd()).collect();
                channel.send_with(&Message::Listeners(addresses), &listeners).await?;
                drop(sockets);
                let Message::Release = channel.receive().await? else {
                    return Err(unexpected_message());
                };
                self.successors.send(channel).map_err(|_| io::Error::other("it came too late"))
            }
            _ => Err(unexpected_message()),
        }
    }
}

/// Has the purge done by the process that holds the cache, waiting for there to be one. Doing a
/// purge twice is harmless, so any failure to get an answer is retried.
pub async fn forward(
    handover_addresses: HandoverAddresses,
    request: PurgeRequest,
) -> Result<(), String> {
    let message = Message::Purge(request);
    let deliver = async {
        loop {
            if let Some(mut channel) = handover_addresses.connect().await
                && channel.send(&message).await.is_ok()
                && let Ok(Message::Purged(outcome)) = channel.receive().await
            {
                return outcome;
            }
            sleep(RETRY).await;
        }
    };
    let late = |_| Err("the cache is being handed over, and no process has taken it".into());
    timeout(TIMEOUT, deliver).await.unwrap_or_else(late)
}
