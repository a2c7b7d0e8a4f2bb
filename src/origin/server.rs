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

use super::connection::Connection;
use super::names::Name;
use super::transport::Stream;
use super::{Machine, OriginError, trust};

/// Long enough that a dead server delays few requests, short enough to welcome a restarted one.
pub const PENALTY: Duration = Duration::from_secs(5);

/// The settings that an origin's servers share.
#[derive(Clone, Copy)]
pub struct Dialer<'a> {
    pub machine: &'a Machine<'a>,
    pub ca_file: Option<&'a Path>,
    pub connect_timeout: Duration,
}

pub struct Server {
    pub url: Uri,
    /// The Host header that names it.
    pub host: HeaderValue,
    name: Name,
    tls: Option<(TlsConnector, ServerName<'static>)>,
    connect_timeout: Duration,
    created: Instant,
    /// Milliseconds after `created`.
    shunned_until: AtomicU64,
}

/// A connection that could not be made.
pub struct Unreachable {
    pub error: OriginError,
    /// For the log.
    pub detail: String,
}

impl Dialer<'_> {
    pub fn servers(&self, urls: &[Uri]) -> Result<Vec<Server>, String> {
        urls.iter().map(|url| self.server(url)).collect()
    }

    pub fn server(&self, url: &Uri) -> Result<Server, String> {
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
            tls = Some((trust::connector(self.ca_file, &self.machine.roots)?, name));
        }
        Ok(Server {
            url: url.clone(),
            host: HeaderValue::try_from(header).map_err(|_| unusable())?,
            name: Name::new(bare, port, &self.machine.resolver),
            tls,
            connect_timeout: self.connect_timeout,
            created: Instant::now(),
            shunned_until: AtomicU64::new(0),
        })
    }
}

impl Server {
    pub fn penalise(&self) {
        self.shunned_until.store((self.created.elapsed() + PENALTY).as_millis() as u64, Relaxed);
    }

    pub fn is_shunned(&self) -> bool {
        self.created.elapsed().as_millis() < self.shunned_until.load(Relaxed).into()
    }

    pub fn can_move(&self) -> bool {
        self.name.can_move()
    }

    /// One timeout covers the look-up, TCP and TLS.
    pub async fn connect(&self) -> Result<Connection, Unreachable> {
        let deadline = Instant::now() + self.connect_timeout;
        let tcp = self.dial(deadline).await?;
        // A request is written whole, so there is nothing for Nagle's algorithm to gather.
        tcp.set_nodelay(true).map_err(|e| self.failed(OriginError::Connect(e.kind()), e))?;
        let stream = match &self.tls {
            None => Stream::Plain(tcp),
            Some((tls, name)) => match timeout_at(deadline, tls.connect(name.clone(), tcp)).await {
                Ok(Ok(secured)) => Stream::Tls(Box::new(secured)),
                Ok(Err(error)) => return Err(self.failed(trust::explain(&error), error)),
                Err(_) => return Err(self.failed(OriginError::ConnectTimeout, "no TLS handshake")),
            },
        };
        Connection::new(stream).await.map_err(|error| self.failed(OriginError::Closed, error))
    }

    async fn dial(&self, deadline: Instant) -> Result<TcpStream, Unreachable> {
        let known = self.addresses(deadline).await?;
        let failure = match self.dial_any(&known, deadline).await {
            Ok(tcp) => return Ok(tcp),
            Err(failure) => failure,
        };
        self.name.suspect();
        let mut moved = self.addresses(deadline).await.unwrap_or_default();
        moved.retain(|address| !known.contains(address));
        self.dial_any(&moved, deadline).await.map_err(|_| failure)
    }

    async fn addresses(&self, deadline: Instant) -> Result<Vec<SocketAddr>, Unreachable> {
        let answer = timeout_at(deadline, self.name.addresses()).await;
        let answer = answer.unwrap_or_else(|_| Err("the resolver did not answer in time".into()));
        answer.map_err(|complaint| self.failed(OriginError::Name, complaint))
    }

    async fn dial_any(
        &self,
        addresses: &[SocketAddr],
        deadline: Instant,
    ) -> Result<TcpStream, Unreachable> {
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

    fn failed(&self, error: OriginError, detail: impl std::fmt::Display) -> Unreachable {
        Unreachable { error, detail: format!("{} ({detail})", self.url) }
    }
}
