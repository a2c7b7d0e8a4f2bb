//! The settings as the rest of the program sees them: checked, with every default filled in, every
//! path absolute and every name resolved to a position.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, HeaderValue, Uri};
use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: Vec<Listener>,
    pub workers: usize,
    pub admin: Admin,
    pub storage: Storage,
    /// Never empty. The first is the default one, which has the share that the others leave.
    pub partitions: Vec<Partition>,
    pub origins: Vec<Origin>,
    pub routes: Vec<Route>,
    pub access_log: Option<AccessLog>,
    pub limits: Limits,
    /// The peers whose X-Forwarded-For is believed.
    pub trusted_proxies: Vec<IpNet>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    /// Chosen by SNI, the first being the fallback. Empty on a clear-text listener.
    pub tls: Vec<Certificate>,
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
pub struct Storage {
    pub devices: Vec<Device>,
    /// Bytes of records held in RAM.
    pub memory: u64,
    /// The index's folder. Without one, it is derived from the devices' identity.
    pub shared_memory: Option<PathBuf>,
    pub average_entry_size: u64,
    pub io: Io,
    /// Bytes a second, for each device.
    pub write_budget: Option<u64>,
    pub checkpoint_interval: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Device {
    pub path: PathBuf,
    pub size: u64,
    /// Whether content that is not ours may be overwritten.
    pub overwrite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    Auto,
    Uring,
    Threads,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Partition {
    pub name: String,
    /// A fraction of the capacity; all partitions' add up to one.
    pub share: f64,
    pub policy: PolicyKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyKind {
    Generational,
    Lru,
    Clock,
    TwoQueue,
    TinyLfu,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub name: String,
    /// Equivalent servers: scheme and authority. Never empty.
    pub servers: Vec<Uri>,
    /// The path that the servers' URLs share, without a final slash; often empty.
    pub base_path: String,
    /// Trusted instead of the system's roots.
    pub ca_file: Option<PathBuf>,
    pub s3: Option<S3>,
    pub connect_timeout: Duration,
    /// The longest silence before the response's head, and between pieces of its body.
    pub read_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct S3 {
    pub region: String,
    pub credentials: Credentials,
    /// Whether a path's first segment names the bucket, rather than the host.
    pub path_style: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Credentials {
    /// The `AWS_*` variables: an access key, or else a web identity.
    Environment,
    /// An AWS credentials file, read again when it changes.
    File {
        path: PathBuf,
        profile: String,
    },
    /// A token traded at STS. Without an endpoint, the region's own is used.
    WebIdentity {
        role_arn: String,
        token_file: PathBuf,
        endpoint: Option<Uri>,
    },
    InstanceMetadata {
        endpoint: Uri,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    /// The `route` label of metrics.
    pub name: String,
    /// In lower case, without a port. A leading `*.` matches any subdomain.
    pub host: Option<String>,
    pub prefix: Option<String>,
    pub strip_prefix: bool,
    pub preserve_host: bool,
    /// A position in [`Config::origins`].
    pub origin: usize,
    /// A position in [`Config::partitions`].
    pub partition: usize,
    pub ttl: Ttl,
    pub query: Query,
    pub accept_classes: Vec<String>,
    pub set_cookie: SetCookie,
    /// Added to every response's Vary.
    pub vary: Vec<HeaderName>,
    pub request_headers: HeaderEdits,
    pub response_headers: HeaderEdits,
    /// Reads the cache without adding to it or counting as popularity.
    pub read_only: bool,
    /// Whether a client's `no-cache` or `max-age` may force origin traffic.
    pub client_refresh: bool,
    /// Whether a route that signs also signs writes, listings and sub-resources.
    pub sign_everything: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl {
    /// For successes that state no lifetime.
    pub default: Option<Duration>,
    /// For 404 and 410 answers that state no lifetime.
    pub negative: Option<Duration>,
    /// Replaces the lifetime that a success states.
    pub forced: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    pub filter: QueryFilter,
    pub sort: bool,
}

/// Names of query parameters, in which `*` matches any text.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum QueryFilter {
    #[default]
    All,
    Ignore(Vec<String>),
    Keep(Vec<String>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SetCookie {
    /// Only the client whose request fetched the response gets the cookie.
    #[default]
    Strip,
    Bypass,
    Store,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HeaderEdits {
    pub set: Vec<(HeaderName, HeaderValue)>,
    pub remove: Vec<HeaderName>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AccessLog {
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
