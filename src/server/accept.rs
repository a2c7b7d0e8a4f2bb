//! Accepts connections, and rejects those beyond the connection limit.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Semaphore;

use super::endpoint::Endpoint;
use super::reject;
use super::socket::ClientSocket;
use crate::config::Config;
use crate::telemetry::Counter;

/// How many rejected clients may be waiting to read their 503. Further ones are just closed.
const MAX_REJECTIONS: usize = 32;

/// Descriptors for standard streams, logs, listeners, rejections and the first admin connections.
const OWN_DESCRIPTORS: usize = 32 + MAX_REJECTIONS;

/// A worker's poller, wakers, ring and pipe, with some to spare.
const WORKER_DESCRIPTORS: usize = 11;

/// After `accept` fails for want of descriptors or memory. Clients wait in the backlog meanwhile.
const PAUSE: Duration = Duration::from_millis(50);

/// Connections that are accepted before the open ones get a turn.
const BATCH: usize = 32;

/// Raises the descriptor limit as far as allowed, and returns how many clients may connect, given
/// that each of their misses needs a descriptor too.
pub fn connection_limit(config: &Config) -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails, the present limit applies.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let descriptors = getrlimit(Resource::Nofile).current;
    let descriptors = descriptors.and_then(|n| usize::try_from(n).ok()).unwrap_or(usize::MAX);
    let own = OWN_DESCRIPTORS + config.workers * WORKER_DESCRIPTORS + config.storage.devices.len();
    let free = descriptors.saturating_sub(own);
    let connection_limit = (free - config.limits.fills.min(free / 2)).max(1);
    if connection_limit < config.limits.connections {
        tracing::warn!(
            "a limit of {descriptors} open files leaves room for {connection_limit} connections"
        );
    }
    connection_limit.min(config.limits.connections)
}

/// One worker's handle on a listening socket.
pub struct Acceptor {
    pub listener: TcpListener,
    pub endpoint: Arc<Endpoint>,
    pub rejections: Rejections,
}

/// Shared by all the acceptors of a pool.
#[derive(Clone)]
pub struct Rejections {
    limit: usize,
    in_progress: Arc<Semaphore>,
    count: Counter,
}

impl Rejections {
    pub fn new(limit: usize, count: Counter) -> Self {
        Self { limit, in_progress: Arc::new(Semaphore::new(MAX_REJECTIONS)), count }
    }
}

impl Acceptor {
    /// Passes each connection to `admit`, which gives it back if the limit is reached.
    pub async fn run(&self, admit: impl Fn(TcpStream, SocketAddr) -> Result<(), TcpStream>) {
        loop {
            if let Err(error) = self.accept_until_error(&admit).await {
                self.endpoint.warn(error);
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    async fn accept_until_error(
        &self,
        admit: &impl Fn(TcpStream, SocketAddr) -> Result<(), TcpStream>,
    ) -> io::Result<()> {
        #[expect(unsafe_code, reason = "Tokio's own listener would register every new socket")]
        // SAFETY: the borrow keeps the descriptor open for as long as it is registered.
        let registered =
            unsafe { AsyncFd::register_with_interest(self.listener.as_fd(), Interest::READABLE) }?;
        let (listener, flags) =
            (SockRef::from(&self.listener), libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC);
        loop {
            let mut readiness = registered.readable().await?;
            let mut count = 0;
            for _ in 0..BATCH {
                let (socket, address) = match readiness.try_io(|_| listener.accept4(flags)) {
                    Ok(Err(error)) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                    Ok(accepted) => accepted?,
                    Err(_would_block) => break,
                };
                count += 1;
                if self.endpoint.is_open()
                    && let Some(address) = address.as_socket()
                    && let Err(socket) = admit(socket.into(), address)
                {
                    self.reject(socket);
                }
            }
            self.endpoint.deferred_accept.note_accepted(&self.listener, count, Instant::now());
            if readiness.ready().is_readable() {
                tokio::task::yield_now().await;
            }
        }
    }

    /// A TLS client is closed without an answer, since a handshake is too costly in an overload.
    fn reject(&self, socket: TcpStream) {
        let Rejections { limit, in_progress, count } = &self.rejections;
        self.endpoint.warn(format_args!("the limit of {limit} is reached"));
        count.inc();
        if let (None, Ok(permit)) = (&self.endpoint.tls, in_progress.clone().try_acquire_owned()) {
            tokio::task::spawn_local(async move {
                let (socket, status) = (ClientSocket::new(socket), StatusCode::SERVICE_UNAVAILABLE);
                reject::send(&mut &socket, status, "too many connections").await;
                reject::linger(&socket).await;
                drop(permit);
            });
        }
    }
}
