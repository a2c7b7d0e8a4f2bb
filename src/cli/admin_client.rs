//! Talking to the admin port of a running proxy.

use std::collections::HashSet;
use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;

use super::output::harmless;
use crate::admin::ErrorBody;
use crate::config::{self, Secret};

pub const DEFAULT: &str = "127.0.0.1:9180";
const DEFAULT_PORT: u16 = 9180;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// A purge may have to wait out a hand-over.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(45);

/// Far above the inspection of the largest object.
const LONGEST_ANSWER: usize = 64 << 20;

#[derive(clap::Args)]
pub struct TokenArgs {
    /// A file that holds the admin token
    #[arg(long, value_name = "FILE", env = "TENURE_TOKEN_FILE")]
    token_file: Option<PathBuf>,
}

impl TokenArgs {
    pub fn token(&self) -> Result<Option<Secret>, String> {
        self.token_file.as_deref().map(read_token).transpose()
    }
}

pub fn read_token(file: &Path) -> Result<Secret, String> {
    let text = config::text::read(file).map_err(|error| format!("{}: {error}", file.display()))?;
    let token = text.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!("{}: the token must be one word of printable ASCII", file.display()));
    }
    Ok(Secret(token.into()))
}

/// An admin port, written `host`, `host:port` or `http://host:port`.
#[derive(Clone)]
pub struct AdminAddress {
    host: String,
    port: u16,
}

impl FromStr for AdminAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write it as HOST:PORT; the admin port speaks plain HTTP";
        let text = text.trim().trim_start_matches("http://").trim_end_matches('/');
        let authority = Authority::from_str(text).map_err(|_| FORM)?;
        let port = if authority.host() == text {
            DEFAULT_PORT
        } else {
            authority.port_u16().ok_or(FORM)?
        };
        Ok(Self { host: authority.host().into(), port })
    }
}

impl fmt::Display for AdminAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl AdminAddress {
    pub async fn resolve(&self) -> Result<Vec<SocketAddr>, String> {
        let found = match timeout(CONNECT_TIMEOUT, lookup_host(self.to_string())).await {
            Ok(found) => found.map_err(|error| format!("cannot connect: {error}"))?,
            Err(_) => return Err("cannot connect: the name's look-up timed out".into()),
        };
        let mut seen = HashSet::new();
        Ok(found.filter(|address| seen.insert(*address)).collect())
    }

    /// How a message names one of its addresses.
    pub fn label(&self, address: SocketAddr) -> String {
        let name = self.to_string();
        if name == address.to_string() { name } else { format!("{name} ({})", address.ip()) }
    }

    /// Connects to the first of its addresses that accepts.
    pub async fn connect(&self) -> Result<AdminConnection, String> {
        let mut failure = "cannot connect: the name has no address".to_owned();
        for address in self.resolve().await? {
            match AdminConnection::open(address).await {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = error.into(),
            }
        }
        Err(failure)
    }

    pub async fn get(&self, target: &str, token: Option<&Secret>) -> Result<Bytes, String> {
        let mut connection = self.connect().await?;
        Ok(within_timeout(connection.send(Method::GET, target, token, Bytes::new())).await?)
    }
}

/// What went wrong, in plain words.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct AdminFailure {
    /// `None` if no answer came.
    pub status: Option<StatusCode>,
    message: String,
}

impl AdminFailure {
    pub fn new(status: Option<StatusCode>, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub fn is_temporary(&self) -> bool {
        self.status.is_none_or(|status| status.is_server_error())
    }
}

impl From<AdminFailure> for String {
    fn from(failure: AdminFailure) -> Self {
        failure.message
    }
}

pub async fn within_timeout(
    answer: impl Future<Output = Result<Bytes, AdminFailure>>,
) -> Result<Bytes, AdminFailure> {
    let late = |_| Err(AdminFailure::new(None, "no answer: timed out"));
    timeout(ANSWER_TIMEOUT, answer).await.unwrap_or_else(late)
}

/// A connection that is kept alive. Its requests have no time limit.
pub struct AdminConnection {
    sender: SendRequest<Full<Bytes>>,
    address: SocketAddr,
}

impl AdminConnection {
    pub async fn open(address: SocketAddr) -> Result<Self, AdminFailure> {
        let failure =
            |cause: &dyn fmt::Display| AdminFailure::new(None, format!("cannot connect: {cause}"));
        let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
        let socket = socket.map_err(|_| failure(&"timed out"))?.map_err(|error| failure(&error))?;
        let (sender, connection) =
            handshake(TokioIo::new(socket)).await.map_err(|error| failure(&error))?;
        tokio::task::spawn_local(connection);
        Ok(Self { sender, address })
    }

    pub async fn post(
        &mut self,
        target: &str,
        token: Option<&Secret>,
        json: Bytes,
    ) -> Result<Bytes, AdminFailure> {
        self.send(Method::POST, target, token, json).await
    }

    /// The body of a 200.
    async fn send(
        &mut self,
        method: Method,
        target: &str,
        token: Option<&Secret>,
        body: Bytes,
    ) -> Result<Bytes, AdminFailure> {
        // By address, since a port without a token trusts no name that DNS controls.
        let mut request =
            Request::builder().method(method).uri(target).header(HOST, self.address.to_string());
        if let Some(Secret(token)) = token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.header(CONTENT_TYPE, "application/json").body(Full::new(body));
        let request = request.map_err(|error| AdminFailure::new(None, error.to_string()))?;
        // The node closes a connection when it hands over to a successor, or after a long silence.
        if self.sender.ready().await.is_err() {
            *self = Self::open(self.address).await?;
        }
        let answer = self.exchange(request).await;
        let (status, body) =
            answer.map_err(|error| AdminFailure::new(None, format!("no answer: {error}")))?;
        let message = match (status, serde_json::from_slice::<ErrorBody>(&body)) {
            (StatusCode::OK, _) => return Ok(body),
            (StatusCode::UNAUTHORIZED, Ok(_)) if token.is_none() => {
                "it needs its admin token: pass --token-file".into()
            }
            (_, Ok(body)) => harmless(&body.error),
            (_, Err(_)) => format!("it answered {status}; is this the admin port?"),
        };
        Err(AdminFailure::new(Some(status), message))
    }

    async fn exchange(
        &mut self,
        request: Request<Full<Bytes>>,
    ) -> Result<(StatusCode, Bytes), Box<dyn std::error::Error + Send + Sync>> {
        let (head, body) = self.sender.send_request(request).await?.into_parts();
        Ok((head.status, Limited::new(body, LONGEST_ANSWER).collect().await?.to_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_is_read_in_the_ways_people_write_it() {
        let read = |text: &str| text.parse::<AdminAddress>().map(|node| node.to_string()).ok();
        assert_eq!(read("cache-1").unwrap(), "cache-1:9180");
        assert_eq!(read(" http://[::1]:81/").unwrap(), "[::1]:81");
        for wrong in ["", "https://cache-1", "cache-1:99999", "cache-1/purge"] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
