//! The settings of origins: their servers, and how requests to a bucket are signed.
//!
//! A URL can hold a password or a signature, so no fault here quotes one.

use std::path::PathBuf;
use std::time::Duration;

use http::Uri;

use super::field::{Checked, Field};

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

/// Outlasts two lost SYNs.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Leaves an image resizer time for a large original.
const READ_TIMEOUT: Duration = Duration::from_secs(30);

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
    let (server, base_path) = split_url(url.trim())?;
    Ok(Origin {
        name: name.to_owned(),
        servers: vec![server],
        base_path,
        ca_file: None,
        s3: None,
        connect_timeout: CONNECT_TIMEOUT,
        read_timeout: READ_TIMEOUT,
    })
}

fn origin(name: &str, field: &Field) -> Checked<Origin> {
    if !field.is_map() {
        return Err(field.fault("write an origin like `images: {url: http://host:9000}`"));
    }
    let [url, ca_file, s3, connect_timeout, read_timeout] =
        field.keys(["url", "ca_file", "s3", "connect_timeout", "read_timeout"])?;
    let (mut servers, mut shared_path) = (Vec::new(), None);
    for item in url.items() {
        let (server, path) = split_url(&item.text()?).map_err(|cause| item.fault(cause))?;
        if *shared_path.get_or_insert_with(|| path.clone()) != path {
            return Err(item.fault("has another path than the first URL; all must share one"));
        }
        servers.push(server);
    }
    Ok(Origin {
        name: name.to_owned(),
        base_path: shared_path.ok_or_else(|| url.fault("is required"))?,
        ca_file: ca_file.not_blank()?.optional(Field::path)?,
        s3: s3.not_blank()?.optional(|field| signing(field, &servers))?,
        connect_timeout: connect_timeout.period(CONNECT_TIMEOUT)?,
        read_timeout: read_timeout.period(READ_TIMEOUT)?,
        servers,
    })
}

/// The scheme and authority in lower case, and the path without a final slash.
fn split_url(text: &str) -> Result<(Uri, String), String> {
    let url = http_url(text)?;
    let (scheme, authority) = (url.scheme_str().unwrap_or_default(), url.authority());
    let server = format!("{scheme}://{}", authority.map_or("", |authority| authority.as_str()));
    let server = http_url(&server.to_ascii_lowercase())?;
    if url.path().split('/').any(|segment| segment == "." || segment == "..") {
        return Err("the URL's path must not hold `.` or `..`".to_owned());
    }
    Ok((server, url.path().trim_end_matches('/').to_owned()))
}

fn http_url(text: &str) -> Result<Uri, String> {
    let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    match scheme.as_deref() {
        Some("http" | "https") => {}
        Some("s3") => return Err("give the bucket's https:// URL, not its s3:// name".to_owned()),
        _ => return Err("the URL must start with http:// or https://".to_owned()),
    }
    let url: Uri = text.parse().map_err(|error| format!("the URL is not valid: {error}"))?;
    let (authority, host) = (url.authority().map_or("", |a| a.as_str()), url.host().unwrap_or(""));
    let cause = if authority.contains('@') {
        "the URL must not hold a user or password; set Authorization in a route's request_headers"
    } else if host.is_empty() {
        "the URL has no host"
    } else if authority != host && url.port_u16().is_none() {
        "the URL's port is not a number up to 65535"
    } else if text.contains(['?', '#']) {
        "the URL must not have a query or a fragment"
    } else {
        return Ok(url);
    };
    Err(cause.to_owned())
}

fn endpoint(field: &Field) -> Checked<Uri> {
    http_url(&field.text()?).map_err(|cause| field.fault(cause))
}

fn signing(field: &Field, servers: &[Uri]) -> Checked<S3> {
    let [region, source, path_style] = field.keys(["region", "credentials", "path_style"])?;
    let region = region.parse(|text| {
        let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
        plain.then(|| text.to_owned()).ok_or("is not a region; write it like eu-west-1".to_owned())
    })?;
    let path_style = path_style.optional(Field::flag)?.unwrap_or(!servers.iter().all(names_bucket));
    Ok(S3 { region, credentials: credentials(&source)?, path_style })
}

/// As `photos.s3.eu-west-1.amazonaws.com` does. In doubt the answer is no, which refuses some reads
/// with a message, where a wrong yes would let anyone list a bucket.
fn names_bucket(server: &Uri) -> bool {
    let mut labels = server.host().unwrap_or_default().split('.');
    let is_service = |label: &str| label == "s3" || label.starts_with("s3-");
    labels.next().is_some_and(|first| !is_service(first)) && labels.any(is_service)
}

fn credentials(field: &Field) -> Checked<Credentials> {
    let [file, profile, web_identity, instance_metadata] =
        field.keys(["file", "profile", "web_identity", "instance_metadata"])?;
    if profile.is_set() && !file.is_set() {
        return Err(profile.fault("needs `file`, the credentials file that holds the profile"));
    }
    Ok(match (file.is_set(), web_identity.is_set(), instance_metadata.is_set()) {
        (false, false, false) => Credentials::Environment,
        (true, false, false) => Credentials::File {
            path: file.path()?,
            profile: profile.optional(Field::text)?.unwrap_or_else(|| "default".to_owned()),
        },
        (false, true, false) => {
            let [role_arn, token_file, sts] =
                web_identity.keys(["role_arn", "token_file", "endpoint"])?;
            Credentials::WebIdentity {
                role_arn: role_arn.text()?,
                token_file: token_file.path()?,
                endpoint: sts.optional(endpoint)?,
            }
        }
        (false, false, true) => {
            Credentials::InstanceMetadata { endpoint: endpoint(&instance_metadata)? }
        }
        _ => return Err(field.fault("takes only one of file, web_identity and instance_metadata")),
    })
}
