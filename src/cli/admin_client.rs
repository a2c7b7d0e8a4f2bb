//! Talking to the admin port of a running proxy.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::uri::Authority;
use http::{Method, Request, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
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
    pub async fn get(&self, target: &str, token: Option<&Secret>) -> Result<Bytes, String> {
        self.ask(Method::GET, target, token, Bytes::new()).await
    }

    pub async fn post(
        &self,
        target: &str,
        token: Option<&Secret>,
        json: Bytes,
    ) -> Result<Bytes, String> {
        self.ask(Method::POST, target, token, json).await
    }

    /// The body of a 200, or what went wrong in plain words.
    async fn ask(
        &self,
        method: Method,
        target: &str,
        token: Option<&Secret>,
        body: Bytes,
    ) -> Result<Bytes, String> {
        let socket = match timeout(CONNECT_TIMEOUT, TcpStream::connect(self.to_string())).await {
            Ok(Ok(socket)) => socket,
            Ok(Err(error)) => return Err(format!("cannot connect: {error}")),
            Err(_) => return Err("cannot connect: timed out".into()),
        };
        // By address, since a port without a token trusts no name that DNS controls.
        let address = socket.peer_addr().map_err(|error| error.to_string())?;
        let mut request =
            Request::builder().method(method).uri(target).header(HOST, address.to_string());
        if let Some(Secret(token)) = token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.header(CONTENT_TYPE, "application/json").body(Full::new(body));
        let request = request.map_err(|error| error.to_string())?;
        let (status, body) = match timeout(ANSWER_TIMEOUT, exchange(socket, request)).await {
            Ok(answer) => answer.map_err(|error| format!("no answer: {error}"))?,
            Err(_) => return Err("no answer: timed out".into()),
        };
        match (status, serde_json::from_slice::<ErrorBody>(&body)) {
            (StatusCode::OK, _) => Ok(body),
            (StatusCode::UNAUTHORIZED, Ok(_)) if token.is_none() => {
                Err("it needs its admin token: pass --token-file".into())
            }
            (_, Ok(complaint)) => Err(harmless(&complaint.error)),
            (_, Err(_)) => Err(format!("it answered {status}; is this the admin port?")),
        }
    }
}

async fn exchange(
    socket: TcpStream,
    request: Request<Full<Bytes>>,
) -> Result<(StatusCode, Bytes), Box<dyn std::error::Error + Send + Sync>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::task::spawn_local(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok((head.status, Limited::new(body, LONGEST_ANSWER).collect().await?.to_bytes()))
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
