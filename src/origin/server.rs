//! One of an origin's servers: how to reach it, and whether it has lately failed.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderValue, Uri};
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsConnector;

use super::connection::OriginConnection;
use super::dns::HostAddresses;
use super::transport::OriginStream;
use super::{HostEnvironment, OriginError, tls};

/// Long enough that a dead server delays few requests, short enough to welcome a restarted one.
pub const REST: Duration = Duration::from_secs(5);

/// The settings that an origin's servers share.
#[derive(Clone, Copy)]
pub struct ServerFactory<'a> {
    pub environment: &'a HostEnvironment<'a>,
    pub ca_file: Option<&'a Path>,
    pub connect_timeout: Duration,
}

pub struct OriginServer {
    pub url: Uri,
    /// The Host header that names it.
    pub host: HeaderValue,
    name: HostAddresses,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    connect_timeout: Duration,
    created: Instant,
    /// Milliseconds after `created`.
    resting_until: AtomicU64,
}

/// A connection that could not be made.
pub struct ConnectFailure {
    pub error: OriginError,
    /// For the log.
    pub detail: String,
}

impl ServerFactory<'_> {
    pub fn servers(&self, urls: &[Uri]) -> Result<Vec<OriginServer>, String> {
        urls.iter().map(|url| self.server(url)).collect()
    }

    pub fn server(&self, url: &Uri) -> Result<OriginServer, String> {
        let unusable = || format!("{url} is not an http or https URL with a valid host");
        let (secure, usual_port) = match url.scheme() {
            Some(scheme) if *scheme == Scheme::HTTPS => (true, 443),
            Some(scheme) if *scheme == Scheme::HTTP => (false, 80),
            _ => return Err(unusable()),
        };
        let host = url.host().ok_or_else(unusable)?;
        let port = url.port_u16().unwrap_or(usual_port);
        let header = if port == usual_port { host.to_owned() } else { format!("{host}:{port}") };
        let bare = host.trim_matches(['[', ']']);
        let mut tls = None;
        if secure {
            let name = ServerName::try_from(bare.to_owned()).map_err(|_| unusable())?;
            tls = Some((tls::connector(self.ca_file, &self.environment.roots)?, name));
        }
        Ok(OriginServer {
            url: url.clone(),
            host: HeaderValue::try_from(header).map_err(|_| unusable())?,
            name: HostAddresses::new(bare, port, &self.environment.resolver),
            tls,
            connect_timeout: self.connect_timeout,
            created: Instant::now(),
            resting_until: AtomicU64::new(0),
        })
    }
}

impl OriginServer {
    pub fn rest(&self) {
        self.resting_until.store((self.created.elapsed() + REST).as_millis() as u64, Relaxed);
    }

    pub fn is_resting(&self) -> bool {
        self.created.elapsed().as_millis() < self.resting_until.load(Relaxed).into()
    }

    pub fn has_dns_name(&self) -> bool {
        self.name.has_dns_name()
    }

    /// One timeout covers the look-up, TCP and TLS.
    pub async fn connect(&self) -> Result<OriginConnection, ConnectFailure> {
        let deadline = Instant::now() + self.connect_timeout;
        let tcp = self.dial(deadline).await?;
        // A request is written whole, so there is nothing for Nagle's algorithm to gather.
        tcp.set_nodelay(true).map_err(|e| self.failed(OriginError::Connect(e.kind()), e))?;
        let stream = match &self.tls {
            None => OriginStream::Plain(tcp),
            Some((tls, name)) => match timeout_at(deadline, tls.connect(name.clone(), tcp)).await {
                Ok(Ok(secured)) => OriginStream::Tls(Box::new(secured)),
                Ok(Err(error)) => return Err(self.failed(tls::explain(&error), error)),
                Err(_) => return Err(self.failed(OriginError::ConnectTimeout, "no TLS handshake")),
            },
        };
        OriginConnection::new(stream).await.map_err(|error| self.failed(OriginError::Closed, error))
    }

    async fn dial(&self, deadline: Instant) -> Result<TcpStream, ConnectFailure> {
        let known = self.addresses(deadline).await?;
        let failure = match self.dial_any(&known, deadline).await {
            Ok(tcp) => return Ok(tcp),
            Err(failure) => failure,
        };
        self.name.expire_early();
        let mut moved = self.addresses(deadline).await.unwrap_or_default();
        moved.retain(|address| !known.contains(address));
        self.dial_any(&moved, deadline).await.map_err(|_| failure)
    }

    async fn addresses(&self, deadline: Instant) -> Result<Vec<SocketAddr>, ConnectFailure> {
        let answer = timeout_at(deadline, self.name.addresses()).await;
        let answer = answer.unwrap_or_else(|_| Err("the resolver did not answer in time".into()));
        answer.map_err(|complaint| self.failed(OriginError::Name, complaint))
    }

    async fn dial_any(
        &self,
        addresses: &[SocketAddr],
        deadline: Instant,
    ) -> Result<TcpStream, ConnectFailure> {
        let mut failure = None;
        for (position, &address) in addresses.iter().enumerate() {
            // An address that swallows packets must leave time for the next.
            let shares = if position + 1 < addresses.len() { 2 } else { 1 };
            let allowed = deadline.saturating_duration_since(Instant::now()) / shares;
            failure = Some(match timeout(allowed, TcpStream::connect(address)).await {
                Ok(Ok(tcp)) => {
                    self.name.prefer(address);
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

    fn failed(&self, error: OriginError, detail: impl std::fmt::Display) -> ConnectFailure {
        ConnectFailure { error, detail: format!("{} ({detail})", self.url) }
    }
}
