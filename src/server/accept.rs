//! Accepts connections, and rejects those beyond the connection limit.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, net};

use http::StatusCode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use super::reject;
use super::workers::WorkerPool;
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

/// An overload is logged this often at most.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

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

pub struct Acceptor {
    pub listener: TcpListener,
    pub tls: Option<TlsAcceptor>,
    pub pool: Arc<WorkerPool>,
    /// The most connections that the pool may have.
    pub connection_limit: usize,
    pub refused: Counter,
}

impl Acceptor {
    pub async fn run(self) {
        let rejections = Arc::new(Semaphore::new(MAX_REJECTIONS));
        let mut warned: Option<Instant> = None;
        let mut warn = |cause: &dyn std::fmt::Display| {
            if warned.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
                warned = Some(Instant::now());
                tracing::warn!("cannot take a connection: {cause}");
            }
        };
        loop {
            match self.listener.accept().await {
                Ok((socket, _)) if self.pool.connections() >= self.connection_limit => {
                    warn(&format_args!("the limit of {} is reached", self.connection_limit));
                    self.reject(socket, &rejections);
                }
                Ok((socket, address)) => {
                    // A client that has already left is the only reason for a failure here.
                    if let Ok(socket) = socket.into_std() {
                        // A dual-stack listener reports IPv4 clients as IPv6 ones.
                        let address =
                            net::SocketAddr::new(address.ip().to_canonical(), address.port());
                        self.pool.serve(socket, address, self.tls.clone());
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    warn(&error);
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    /// A TLS client is closed without an answer, since a handshake is too costly in an overload.
    fn reject(&self, mut socket: TcpStream, rejections: &Arc<Semaphore>) {
        self.refused.inc();
        if let (None, Ok(permit)) = (&self.tls, rejections.clone().try_acquire_owned()) {
            tokio::task::spawn_local(async move {
                let status = StatusCode::SERVICE_UNAVAILABLE;
                reject::send(&mut socket, status, "too many connections").await;
                reject::linger(&mut socket).await;
                drop(permit);
            });
        }
    }
}
