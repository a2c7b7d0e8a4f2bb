//! What a route does to a response on its way to the client. None of it is stored.

use http::header::{ALLOW, CACHE_CONTROL, EXPIRES, LOCATION};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};

use super::classes::members;
use super::host::written_host;
use super::parameters::{QueryParameters, parameters};
use super::path::{self, RequestPath};
use super::presigned::{Presigned, presigned};
use crate::config::{Origin, Route};

pub struct ResponseRules {
    remove: Vec<HeaderName>,
    /// Each with whether it grants a lifetime.
    set: Vec<(HeaderName, HeaderValue, bool)>,
    allow: Option<HeaderValue>,
    locations: Option<LocationMap>,
}

impl ResponseRules {
    pub fn new(route: &Route, origin: &Origin) -> Self {
        let edits = &route.response_headers;
        let set = edits.set.iter();
        let methods: Vec<&str> = route.methods.iter().map(Method::as_str).collect();
        Self {
            remove: edits.remove.clone(),
            set: set
                .map(|(name, value)| (name.clone(), value.clone(), grants_lifetime(name, value)))
                .collect(),
            allow: methods.join(", ").try_into().ok().filter(|_| !methods.is_empty()),
            locations: route.rewrite_redirects.then(|| LocationMap::new(route, origin)),
        }
    }

    pub fn apply(&self, request: &Parts, status: StatusCode, response: &mut HeaderMap) {
        if !matches!(status, StatusCode::OK | StatusCode::PARTIAL_CONTENT) {
            self.map_location(request, response);
        }
        if status == StatusCode::METHOD_NOT_ALLOWED
            && let Some(allow) = &self.allow
        {
            response.entry(ALLOW).or_insert_with(|| allow.clone());
        }
        for name in &self.remove {
            response.remove(name);
        }
        let is_error = status.is_client_error() || status.is_server_error();
        for (name, value, grants_lifetime) in &self.set {
            if !(is_error && *grants_lifetime) {
                response.insert(name, value.clone());
            }
        }
    }

    pub fn map_location(&self, request: &Parts, response: &mut HeaderMap) {
        let map = |location| self.locations.as_ref()?.to_client(request, location);
        if let Some(mapped) = location(response).and_then(map) {
            response.insert(LOCATION, mapped);
        }
    }
}

/// `Cache-Control: no-store` grants none, so it goes on errors too.
fn grants_lifetime(name: &HeaderName, value: &HeaderValue) -> bool {
    const GRANTS: [&[u8]; 7] = [
        b"max-age",
        b"s-maxage",
        b"public",
        b"immutable",
        b"stale-",
        b"cache-maxage",
        b"downstream-ttl",
    ];
    let has_directives = name.as_str().ends_with(CACHE_CONTROL.as_str())
        || matches!(name.as_str(), "surrogate-control" | "edge-control");
    let grants = |directive: &[u8]| {
        let directive = directive.to_ascii_lowercase();
        !directive.ends_with(b"=0") && GRANTS.iter().any(|grant| directive.starts_with(grant))
    };
    name == EXPIRES || name == "x-accel-expires" || has_directives && members(value).any(grants)
}

fn location(response: &HeaderMap) -> Option<&str> {
    str::from_utf8(response.get(LOCATION)?.as_bytes()).ok()
}

/// The signature of the URL that a response redirects to.
pub fn signed_location(response: &HeaderMap) -> Option<Presigned> {
    location(response).and_then(signature_in)
}

fn signature_in(url: &str) -> Option<Presigned> {
    let (_, query) = url.split('#').next()?.split_once('?')?;
    presigned(&parameters(query).collect::<QueryParameters>())
}

/// Turns the origin's URLs into the route's.
struct LocationMap {
    /// The scheme and authority of each address that the origin knows itself by.
    servers: Vec<(String, String)>,
    base_path: Vec<u8>,
    /// What was stripped from the client's path, without a final slash.
    stripped: String,
    preserve_host: bool,
    /// Whether a URL that the origin has signed still works when it is sent through the route.
    passes_signatures: bool,
}

impl LocationMap {
    fn new(route: &Route, origin: &Origin) -> Self {
        let mut set = route.request_headers.set.iter();
        let fixed_host =
            set.find(|(name, _)| name == "host").and_then(|(_, host)| host.to_str().ok());
        let addresses = |server: &Uri| {
            let scheme = if server.scheme_str() == Some("https") { "https" } else { "http" };
            let hosts = [server.authority().map(|authority| authority.as_str()), fixed_host];
            let address = |host| (scheme.to_owned(), without_default_port(scheme, host).to_owned());
            hosts.into_iter().flatten().map(address).collect::<Vec<_>>()
        };
        let prefix = route.prefix.as_deref().filter(|_| route.strip_prefix).unwrap_or_default();
        let mut stripped = Vec::new();
        path::write_ascii(&prefix.trim_end_matches('/').replace(' ', "%20"), &mut stripped);
        Self {
            servers: origin.servers.iter().flat_map(addresses).collect(),
            base_path: path::decoded(&origin.base_path).into_owned(),
            stripped: String::from_utf8_lossy(&stripped).into_owned(),
            preserve_host: route.preserve_host,
            passes_signatures: !route.preserve_host && origin.s3.is_none(),
        }
    }

    /// The result names no host of its own, so it suits any name and scheme that the client used.
    fn to_client(&self, request: &Parts, location: &str) -> Option<HeaderValue> {
        if !self.passes_signatures && signature_in(location).is_some() {
            return None;
        }
        let (kept, target) = self.split(request, location)?;
        let (path, query) = target.split_at(target.find(['?', '#']).unwrap_or(target.len()));
        let path = RequestPath::verbatim(if path.is_empty() { "/" } else { path }).ok()?;
        let rest = path.after(&self.base_path)?.as_str();
        let rest = if rest.is_empty() { "/" } else { rest };
        // A browser would take the first segment of `//a/b` for a host.
        let looks_like_a_host = kept.is_empty() && matches!(rest.get(..2), Some("//" | "/\\"));
        let mount =
            if looks_like_a_host && self.stripped.is_empty() { "/." } else { &self.stripped };
        let mapped = format!("{kept}{mount}{rest}{query}");
        mapped.try_into().ok().filter(|_| rest.starts_with('/'))
    }

    /// Splits a URL of the origin's into the scheme and authority that stay, if any, and the rest.
    fn split<'a>(&self, request: &Parts, location: &'a str) -> Option<(&'a str, &'a str)> {
        if location.starts_with('/') && !location.starts_with("//") {
            return Some(("", location));
        }
        let (scheme, rest) = location.split_once("//")?;
        let scheme = scheme.strip_suffix(':').or(scheme.is_empty().then_some(""))?;
        let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let is_web = ["", "http", "https"].iter().any(|web| scheme.eq_ignore_ascii_case(web));
        if is_web && self.preserve_host && authority.eq_ignore_ascii_case(written_host(request)) {
            return Some(location.split_at(location.len() - target.len()));
        }
        // The scheme counts too: mapping a redirect from HTTP to HTTPS would make a loop.
        let is_server = |(own_scheme, own_authority): &(String, String)| {
            (scheme.is_empty() || scheme.eq_ignore_ascii_case(own_scheme))
                && without_default_port(own_scheme, authority).eq_ignore_ascii_case(own_authority)
        };
        self.servers.iter().any(is_server).then_some(("", target))
    }
}

fn without_default_port<'a>(scheme: &str, authority: &'a str) -> &'a str {
    authority.strip_suffix(if scheme == "https" { ":443" } else { ":80" }).unwrap_or(authority)
}
