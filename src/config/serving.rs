//! The settings that face clients: listeners, workers, the admin port, limits and the access log.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::field::{Checked, Field};
use super::quantity::{KIB, MIB, parse_duration};
use super::text;

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    /// Chosen by SNI, the first being the fallback. Empty on a clear-text listener.
    pub tls: Vec<Certificate>,
    /// Whether each connection begins with a PROXY protocol header.
    pub proxy_protocol: bool,
}

impl Listener {
    pub fn plain(address: SocketAddr) -> Self {
        Self { address, tls: Vec::new(), proxy_protocol: false }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Certificate {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Admin {
    pub listen: SocketAddr,
    pub token: Option<Secret>,
}

/// Text that must stay out of logs.
#[derive(Clone, PartialEq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct AccessLogConfig {
    /// `None` is standard output.
    pub path: Option<PathBuf>,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Json,
    Combined,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub head_size: usize,
    pub url_length: usize,
    pub ranges: usize,
    pub connections: usize,
    /// Origin requests in progress.
    pub fills: usize,
    /// How long a client may take to send a request's head.
    pub head_timeout: Duration,
    /// How long a client may stay silent between requests, or make no progress within one.
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            head_size: 64 << 10,
            url_length: 16 << 10,
            ranges: 64,
            connections: 50_000,
            fills: 4096,
            head_timeout: Duration::from_secs(20),
            idle_timeout: Duration::from_secs(120),
        }
    }
}

pub(super) const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);
pub(super) const DEFAULT_ADMIN: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9180);
/// More than any machine has cores.
const MOST_WORKERS: usize = 1024;

pub(super) fn listeners(field: &Field) -> Checked<Vec<Listener>> {
    if !field.is_set() {
        return Ok(vec![Listener::plain(DEFAULT_LISTEN)]);
    }
    let mut listeners = Vec::new();
    for item in field.items() {
        let listener = listener(&item)?;
        if is_taken(listener.address, &listeners) {
            return Err(item.fault(format!("{} is already listened on", listener.address)));
        }
        listeners.push(listener);
    }
    if listeners.is_empty() {
        return Err(field.fault("needs at least one address"));
    }
    Ok(listeners)
}

fn listener(field: &Field) -> Checked<Listener> {
    if !field.is_map() {
        return Ok(Listener::plain(field.parse(socket_address)?));
    }
    let [address, tls, proxy_protocol] = field.keys(["address", "tls", "proxy_protocol"])?;
    let pairs = tls.not_blank()?.each(|pair| {
        let [certificate, key] = pair.keys(["certificate", "key"])?;
        Ok(Certificate { certificate: pem_file(&certificate)?, key: pem_file(&key)? })
    })?;
    if tls.is_set() && pairs.is_empty() {
        return Err(tls.fault("needs a certificate and its key"));
    }
    Ok(Listener {
        address: address.parse(socket_address)?,
        tls: pairs,
        proxy_protocol: proxy_protocol.flag()?,
    })
}

/// Paths appear in messages, so a key pasted in place of its path has to stop here.
fn pem_file(field: &Field) -> Checked<std::path::PathBuf> {
    if field.text()?.contains("-----BEGIN") {
        return Err(field.fault("expected the path of a PEM file, not its content"));
    }
    field.path()
}

pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let address = text.replacen("localhost:", "127.0.0.1:", 1).parse();
    address.map_err(|_| {
        "is not an address and port; write it like 127.0.0.1:8080, 0.0.0.0:80 or \"[::]:80\"".into()
    })
}

/// Port 0 asks the system for a free port, and so clashes with nothing.
fn is_taken(address: SocketAddr, listeners: &[Listener]) -> bool {
    let covers = |a: IpAddr, b: IpAddr| a == b || a.is_unspecified() && a.is_ipv4() == b.is_ipv4();
    listeners.iter().map(|listener| listener.address).any(|other| {
        address.port() != 0
            && address.port() == other.port()
            && (covers(address.ip(), other.ip()) || covers(other.ip(), address.ip()))
    })
}

pub(super) fn available_cpus() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

pub(super) fn workers(field: &Field) -> Checked<usize> {
    Ok(field.optional(|field| field.count(1..=MOST_WORKERS))?.unwrap_or_else(available_cpus))
}

pub(super) fn admin(field: &Field, listeners: &[Listener]) -> Checked<Admin> {
    let [listen, token, token_file] = field.keys(["listen", "token", "token_file"])?;
    let address = listen.optional(|field| field.parse(socket_address))?.unwrap_or(DEFAULT_ADMIN);
    if is_taken(address, listeners) {
        return Err(listen.fault(format!("{address} is already used by `listen`")));
    }
    let token = match (token.not_blank()?.is_set(), token_file.not_blank()?.is_set()) {
        (true, true) => return Err(token_file.fault("cannot be set together with `token`")),
        (true, false) => Some(bearer_token(&token, &token.text()?)?),
        (false, true) => {
            let path = token_file.path()?;
            let unreadable =
                |error| token_file.fault(format!("cannot read {}: {error}", path.display()));
            Some(bearer_token(&token_file, text::read(&path).map_err(unreadable)?.trim())?)
        }
        (false, false) => None,
    };
    if token.is_none() && !address.ip().to_canonical().is_loopback() {
        return Err(listen.fault(format!(
            "{address} is not a loopback address, so others could purge the cache; \
             set admin.token_file or admin.token"
        )));
    }
    Ok(Admin { listen: address, token })
}

fn bearer_token(field: &Field, token: &str) -> Checked<Secret> {
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(field.fault("the token must be one word of printable ASCII"));
    }
    Ok(Secret(token.to_owned()))
}

pub(super) fn access_log(field: &Field) -> Checked<AccessLogConfig> {
    let [path, format] = field.keys(["path", "format"])?;
    let formats = [("json", LogFormat::Json), ("combined", LogFormat::Combined)];
    let to_file = path.optional(Field::text)?.is_some_and(|path| path != "-");
    Ok(AccessLogConfig {
        path: to_file.then(|| path.path()).transpose()?,
        format: format.optional(|field| field.choice(&formats))?.unwrap_or(LogFormat::Json),
    })
}

pub(super) fn limits(field: &Field) -> Checked<Limits> {
    let [head_size, url_length, ranges, connections, fills, head_timeout, idle_timeout] = field
        .keys([
            "head_size",
            "url_length",
            "ranges",
            "connections",
            "fills",
            "head_timeout",
            "idle_timeout",
        ])?;
    let default = Limits::default();
    let size = |field: &Field, range, default| -> Checked<usize> {
        Ok(field.optional(|field| field.size(range))?.map_or(default, |bytes| bytes as usize))
    };
    let count = |field: &Field, most, default| -> Checked<usize> {
        Ok(field.optional(|field| field.count(1..=most))?.unwrap_or(default))
    };
    Ok(Limits {
        // hyper needs a buffer of 8 KiB at least, and parses no URL of 64 KiB.
        head_size: size(&head_size, 8 * KIB..=MIB, default.head_size)?,
        url_length: size(&url_length, 64..=60 * KIB, default.url_length)?,
        ranges: count(&ranges, 1024, default.ranges)?,
        connections: count(&connections, 10_000_000, default.connections)?,
        fills: count(&fills, 1_000_000, default.fills)?,
        head_timeout: head_timeout.period(default.head_timeout)?,
        idle_timeout: idle_timeout.period(default.idle_timeout)?,
    })
}

pub(super) fn network(field: &Field) -> Checked<IpNet> {
    field.parse(|text| {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map_err(|_| "is not an address or a network; write it like 10.0.0.0/8".to_owned())
    })
}

/// A wait that a flag gives. It may be zero, and is short enough to add to any clock reading.
pub fn parse_wait(text: &str) -> Result<Duration, String> {
    parse_duration(text, Duration::ZERO..=Duration::from_secs(365 * 24 * 3600))
}
