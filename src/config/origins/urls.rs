//! The URLs of an origin's servers, and the hosts that its redirects may lead to.
//!
//! A URL can hold a password or a signature, so no error here quotes one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};

use http::Uri;
use http::uri::Authority;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

/// `sun_path` holds 108 bytes, with the final zero.
const MAX_SOCKET_PATH: usize = 107;
const ESCAPED_IN_SOCKET_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

/// A server as [`super::Origin::servers`] holds it, and the URL's path without a final slash.
pub fn split_url(text: &str, base_dir: &Path) -> Result<(Uri, String), String> {
    let (server, url) = match text.split_once(':') {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("unix") => {
            // As in nginx, a colon ends the socket's path and starts the URL's.
            let (socket, path) = rest.split_once(":/").unwrap_or((rest, ""));
            (socket_url(socket, base_dir)?, http_url(&format!("http://localhost/{path}"))?)
        }
        _ => {
            let url = http_url(text)?;
            let authority = url.authority().map_or("", Authority::as_str);
            let server = format!("{}://{authority}", url.scheme_str().unwrap_or_default());
            (http_url(&server.to_ascii_lowercase())?, url)
        }
    };
    if url.path().split('/').any(|segment| segment == "." || segment == "..") {
        return Err("the URL's path must not hold `.` or `..`".to_owned());
    }
    Ok((server, url.path().trim_end_matches('/').to_owned()))
}

fn socket_url(socket: &str, base_dir: &Path) -> Result<Uri, String> {
    if socket.is_empty() || socket.ends_with('/') || socket.contains('\0') {
        return Err("write a socket like unix:/run/app.sock".to_owned());
    }
    // `unix:///run/app.sock` is a common spelling of the same path.
    let socket = socket.strip_prefix("//").filter(|rest| rest.starts_with('/')).unwrap_or(socket);
    let path = path::absolute(base_dir.join(socket))
        .map_err(|error| format!("the socket's path cannot be resolved: {error}"))?;
    let path = path.as_os_str().as_bytes();
    if path.len() > MAX_SOCKET_PATH {
        return Err(format!("the socket's path is longer than {MAX_SOCKET_PATH} bytes"));
    }
    let url = format!("unix://localhost{}", percent_encode(path, ESCAPED_IN_SOCKET_PATH));
    url.parse().map_err(|error| format!("the socket's path is not valid: {error}"))
}

/// The path of the Unix socket that a server's URL names, if it names one.
pub fn socket_path(server: &Uri) -> Option<PathBuf> {
    let decoded = || percent_decode_str(server.path()).collect::<Vec<u8>>();
    (server.scheme_str() == Some("unix")).then(|| OsStr::from_bytes(&decoded()).into())
}

/// The URL's port, or the default of its scheme.
pub fn port_of(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 })
}

pub fn http_url(text: &str) -> Result<Uri, String> {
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
    } else if authority.eq_ignore_ascii_case("unix:") {
        "write a socket like unix:/run/app.sock, without http://"
    } else if authority != host && url.port_u16().is_none() {
        "the URL's port is not a number up to 65535"
    } else if text.contains(['?', '#']) {
        "the URL must not have a query or a fragment"
    } else {
        return Ok(url);
    };
    Err(cause.to_owned())
}

/// A host, or with a leading `*.` all of its subdomains. Without a port it matches every port.
#[derive(Clone, Debug, PartialEq)]
pub struct RedirectHost {
    /// In lower case. For a wildcard, the suffix from the dot on.
    name: String,
    port: Option<u16>,
}

impl RedirectHost {
    pub fn parse(text: &str) -> Result<Self, String> {
        let advice = || "is not a host; write cdn.example.com or \"*.example.com\"".to_owned();
        if matches!(text, "true" | "false") {
            return Err(advice());
        }
        let (dot, rest) = text.strip_prefix("*.").map_or(("", text), |rest| (".", rest));
        let authority: Authority = rest.parse().map_err(|_| advice())?;
        let (host, port) = (authority.host(), authority.port_u16());
        let is_plain = !rest.contains(['*', '@', ',']) && !host.starts_with('.');
        if host.is_empty() || !is_plain || (host != rest && port.is_none()) {
            return Err(advice());
        }
        Ok(Self { name: format!("{dot}{}", host.to_ascii_lowercase()), port })
    }

    pub fn matches(&self, url: &Uri) -> bool {
        let host = url.host().unwrap_or_default().to_ascii_lowercase();
        let is_wildcard = self.name.starts_with('.');
        (if is_wildcard { host.ends_with(&self.name) } else { host == self.name })
            && self.port.is_none_or(|port| port == port_of(url))
    }
}
