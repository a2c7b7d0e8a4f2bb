//! One of an origin's servers, and how to connect to it.

use std::fmt::Display;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Uri};
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsConnector;

use super::connection::OriginConnection;
use super::dns::{DnsResolver, HostAddresses};
use super::error::OriginError;
use super::health::ServerHealth;
use super::metrics::{OriginMetrics, WarningTopic};
use super::tls::{self, TlsTrust};
use super::transport::OriginStream;
use crate::config;

/// A Unix socket with a full backlog refuses at once, where TCP would send its SYN again.
const BACKLOG_PAUSE: Duration = Duration::from_millis(10);

/// The settings that an origin's servers share.
#[derive(Clone)]
pub struct ServerFactory {
    pub resolver: DnsResolver,
    pub trust: Arc<TlsTrust>,
    pub connect_timeout: Duration,
    pub read_timeout: Duration,
    pub metrics: Arc<OriginMetrics>,
}

pub struct OriginServer {
    pub url: Uri,
    /// The Host header that names it.
    pub host: HeaderValue,
    pub health: ServerHealth,
    pub read_timeout: Duration,
    pub metrics: Arc<OriginMetrics>,
    address: ServerAddress,
    connect_timeout: Duration,
}

enum ServerAddress {
    Tcp(HostAddresses),
    Tls(HostAddresses, TlsConnector, ServerName<'static>),
    Unix(PathBuf),
}

pub struct ConnectFailure {
    pub error: OriginError,
    /// For the log.
    pub detail: String,
}

impl ServerFactory {
    pub fn server(&self, url: &Uri) -> Result<OriginServer, String> {
        let unusable = || format!("{url} is not an http or https URL with a valid host");
        let (host, port) = (url.host().ok_or_else(unusable)?, config::port_of(url));
        let bare = host.trim_matches(['[', ']']);
        let addresses = || HostAddresses::new(bare, port, &self.resolver);
        let (address, default_port) = match url.scheme_str() {
            Some("http") => (ServerAddress::Tcp(addresses()), 80),
            Some("https") => {
                let name = ServerName::try_from(bare.to_owned()).map_err(|_| unusable())?;
                (ServerAddress::Tls(addresses(), self.trust.connector()?, name), 443)
            }
            _ => (ServerAddress::Unix(config::socket_path(url).ok_or_else(unusable)?), port),
        };
        let header = if port == default_port { host.to_owned() } else { format!("{host}:{port}") };
        Ok(OriginServer {
            url: url.clone(),
            host: HeaderValue::try_from(header).map_err(|_| unusable())?,
            health: ServerHealth::new(),
            read_timeout: self.read_timeout,
            metrics: self.metrics.clone(),
            address,
            connect_timeout: self.connect_timeout,
        })
    }
}

impl OriginServer {
    /// Records that it gave no answer, which starts a rest at once.
    pub fn record_failure(&self, error: &OriginError, detail: impl Display) {
        self.metrics.failure(error, detail);
        self.health.rest();
    }

    /// Records a bad or late answer, several of which start a rest.
    pub fn record_strike(&self, answer: impl Display) {
        if self.health.record_strike() {
            let message = format_args!("{} keeps answering {answer}", self.url);
            self.metrics.warn(WarningTopic::RestingServer, message);
        }
    }

    pub fn has_dns_name(&self) -> bool {
        match &self.address {
            ServerAddress::Tcp(host) | ServerAddress::Tls(host, ..) => host.has_dns_name(),
            ServerAddress::Unix(_) => false,
        }
    }

    /// One timeout covers the look-up, TCP and TLS.
    pub async fn connect(&self) -> Result<OriginConnection, ConnectFailure> {
        let deadline = Instant::now() + self.connect_timeout;
        let stream = match &self.address {
            ServerAddress::Tcp(host) => OriginStream::Plain(self.dial(host, deadline).await?),
            ServerAddress::Tls(host, connector, name) => {
                let handshake = connector.connect(name.clone(), self.dial(host, deadline).await?);
                match timeout_at(deadline, handshake).await {
                    Ok(Ok(secured)) => OriginStream::Tls(Box::new(secured)),
                    Ok(Err(error)) => return Err(self.failed(tls::explain(&error), error)),
                    Err(_) => {
                        return Err(self.failed(OriginError::ConnectTimeout, "no TLS handshake"));
                    }
                }
            }
            ServerAddress::Unix(path) => OriginStream::Unix(self.dial_unix(path, deadline).await?),
        };
        OriginConnection::new(stream).await.map_err(|error| self.failed(OriginError::Closed, error))
    }

    async fn dial_unix(
        &self,
        path: &Path,
        deadline: Instant,
    ) -> Result<UnixStream, ConnectFailure> {
        while Instant::now() < deadline {
            match UnixStream::connect(path).await {
                Err(error) if error.kind() == ErrorKind::WouldBlock => sleep(BACKLOG_PAUSE).await,
                result => {
                    return result.map_err(|e| self.failed(OriginError::Connect(e.kind()), e));
                }
            }
        }
        Err(self.failed(OriginError::ConnectTimeout, "its backlog is full"))
    }

    async fn dial(
        &self,
        host: &HostAddresses,
        deadline: Instant,
    ) -> Result<TcpStream, ConnectFailure> {
        let addresses = async || {
            let answer = timeout_at(deadline, host.addresses()).await;
            answer.unwrap_or_else(|_| Err("the resolver did not answer in time".into()))
        };
        let known = addresses().await.map_err(|cause| self.failed(OriginError::Name, cause))?;
        let failure = match self.dial_any(host, &known, deadline).await {
            Ok(tcp) => return Ok(tcp),
            Err(failure) => failure,
        };
        host.expire_early();
        let mut moved = addresses().await.unwrap_or_default();
        moved.retain(|address| !known.contains(address));
        self.dial_any(host, &moved, deadline).await.map_err(|_| failure)
    }

    async fn dial_any(
        &self,
        host: &HostAddresses,
        addresses: &[SocketAddr],
        deadline: Instant,
    ) -> Result<TcpStream, ConnectFailure> {
        let mut failure = None;
        for (position, &address) in addresses.iter().enumerate() {
            // An address that drops packets must leave time for the next.
            let shares = if position + 1 < addresses.len() { 2 } else { 1 };
            let allowed = deadline.saturating_duration_since(Instant::now()) / shares;
            let connect = async {
                let tcp = TcpStream::connect(address).await?;
                // A request is written whole, so there is nothing for Nagle's algorithm to gather.
                tcp.set_nodelay(true).map(|()| tcp)
            };
            failure = Some(match timeout(allowed, connect).await {
                Ok(Ok(tcp)) => {
                    host.prefer(address);
                    return Ok(tcp);
                }
                Ok(Err(error)) => {
                    self.failed(OriginError::Connect(error.kind()), format!("{address}: {error}"))
                }
                Err(_) => self.failed(OriginError::ConnectTimeout, address),
            });
        }
        Err(failure.unwrap_or_else(|| self.failed(OriginError::Name, "no address")))
    }

    fn failed(&self, error: OriginError, detail: impl Display) -> ConnectFailure {
        ConnectFailure { error, detail: format!("{} ({detail})", self.url) }
    }
}
