//! The settings of origins.

mod aws;
mod bucket;
mod urls;

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::Uri;

pub use self::aws::{AwsKeys, ChunkSigningKey, aws_profiles};
pub use self::bucket::{Credentials, S3};
use self::urls::split_url;
pub use self::urls::{RedirectHost, port_of, socket_path};
use super::field::{Checked, Field};

#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub name: String,
    /// Equivalent servers, as scheme and authority in lower case. Never empty. A Unix socket is
    /// `unix://localhost` followed by its path, which [`socket_path`] reads back.
    pub servers: Vec<Uri>,
    /// The path that the servers' URLs share, without a final slash; often empty.
    pub base_path: String,
    /// Trusted instead of the system's roots.
    pub ca_file: Option<PathBuf>,
    pub s3: Option<S3>,
    pub connect_timeout: Duration,
    /// The longest silence before the response's head, and between pieces of its body.
    pub read_timeout: Duration,
    /// The most requests in progress at once, over all servers and workers.
    pub concurrency: Option<usize>,
    pub queue_size: usize,
    pub queue_timeout: Duration,
    pub health_check: Option<HealthCheck>,
    pub hedge: bool,
    pub follow_redirects: Vec<RedirectHost>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HealthCheck {
    /// A path from the server's root, with any query.
    pub path: Uri,
    pub interval: Duration,
}

/// Outlasts two lost SYNs.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Leaves an image resizer time for a large original.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// As many as the default `limits.fills`. A queued request costs a few kilobytes.
const QUEUE_SIZE: usize = 4096;
/// Shorter than most clients' own timeouts, so that they see the 503.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
const HEALTH_CHECK_INTERVAL: Duration = Duration::from_secs(5);
/// The same bound as that of `limits.fills`.
const MAX_REQUESTS: usize = 1_000_000;

pub(super) fn read(field: &Field) -> Checked<Vec<Origin>> {
    let entries = field.entries()?;
    if entries.is_empty() {
        return Err(
            field.fault("needs at least one origin, like `images: {url: http://host:9000}`")
        );
    }
    entries.iter().map(|(name, field)| origin(name, field)).collect()
}

pub(super) fn from_url(name: &str, url: &str) -> Result<Origin, String> {
    let (server, base_path) = split_url(url.trim(), Path::new(""))?;
    Ok(Origin {
        name: name.to_owned(),
        servers: vec![server],
        base_path,
        ca_file: None,
        s3: None,
        connect_timeout: CONNECT_TIMEOUT,
        read_timeout: READ_TIMEOUT,
        concurrency: None,
        queue_size: QUEUE_SIZE,
        queue_timeout: QUEUE_TIMEOUT,
        health_check: None,
        hedge: false,
        follow_redirects: Vec::new(),
    })
}

fn origin(name: &str, field: &Field) -> Checked<Origin> {
    if !field.is_map() {
        return Err(field.fault("write an origin like `images: {url: http://host:9000}`"));
    }
    let [
        url,
        ca_file,
        s3,
        connect_timeout,
        read_timeout,
        concurrency,
        queue_size,
        queue_timeout,
        health,
        hedge,
        follow_redirects,
    ] = field.keys([
        "url",
        "ca_file",
        "s3",
        "connect_timeout",
        "read_timeout",
        "concurrency",
        "queue_size",
        "queue_timeout",
        "health_check",
        "hedge",
        "follow_redirects",
    ])?;
    let (servers, base_path) = servers(&url)?;
    Ok(Origin {
        name: name.to_owned(),
        base_path,
        ca_file: ca_file.not_blank()?.optional(Field::path)?,
        s3: s3.not_blank()?.optional(|field| bucket::read(field, &servers))?,
        connect_timeout: connect_timeout.period(CONNECT_TIMEOUT)?,
        read_timeout: read_timeout.period(READ_TIMEOUT)?,
        concurrency: concurrency.not_blank()?.optional(|field| field.count(1..=MAX_REQUESTS))?,
        queue_size: queue_size.optional(|f| f.count(0..=MAX_REQUESTS))?.unwrap_or(QUEUE_SIZE),
        queue_timeout: queue_timeout.period(QUEUE_TIMEOUT)?,
        health_check: health.not_blank()?.optional(health_check)?,
        hedge: hedge.flag()?,
        follow_redirects: follow_redirects.each(|host| host.parse(RedirectHost::parse))?,
        servers,
    })
}

/// The servers, and the path that their URLs share.
fn servers(urls: &Field) -> Checked<(Vec<Uri>, String)> {
    let (mut servers, mut shared_path) = (Vec::new(), None);
    for item in urls.items() {
        let (server, path) =
            split_url(&item.text()?, item.context.base_dir).map_err(|cause| item.fault(cause))?;
        if *shared_path.get_or_insert_with(|| path.clone()) != path {
            return Err(item.fault("has another path than the first URL; all must share one"));
        }
        servers.push(server);
    }
    Ok((servers, shared_path.ok_or_else(|| urls.fault("is required"))?))
}

fn health_check(field: &Field) -> Checked<HealthCheck> {
    if !field.is_map() {
        return Err(field.fault("write it like `{path: /health, interval: 5s}`"));
    }
    let [path, interval] = field.keys(["path", "interval"])?;
    let path = path.parse(|text| {
        let path = text.parse().ok().filter(|_| text.starts_with('/'));
        path.ok_or_else(|| "is not a path; write it like /health".to_owned())
    })?;
    Ok(HealthCheck { path, interval: interval.period(HEALTH_CHECK_INTERVAL)? })
}
