//! Which route a request takes, what it is cached under, and what the origin is told.
//!
//! One rule keeps a client from poisoning what others receive: whatever the origin is told is either
//! in the key, or is a header whose value [`Router::header_values`] gives exactly as it is sent.
//! So the upstream URL is read back out of the key, and both views of a header come from one place.
//!
//! A key is the origin's first URL, a digest of the route's settings where they matter, the Host
//! where it is forwarded, and last the path and query, so that a URL prefix is a key prefix.

mod bucket;
mod classes;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod headers;
mod hop;
mod host;
mod key;
mod path;
mod peer;
mod presigned;
mod query;

#[cfg(test)]
mod tests;

use std::net::IpAddr;

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

use self::headers::HeaderRules;
use self::hop::ProxyHop;
use self::host::RequestHost;
use self::key::KeyWriter;
use self::path::RequestPath;
pub use self::peer::Peer;
use crate::config::Config;
use crate::rules::Timestamp;

#[derive(Clone, Copy, Debug)]
pub struct RouteMatch {
    /// A position in [`Config::routes`].
    pub route: usize,
    /// Where the path starts in the key.
    pub target_at: usize,
    /// When a presigned URL expires.
    pub not_after: Option<Timestamp>,
}

/// Why a request goes no further, in words for the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: StatusCode,
    pub reason: &'static str,
}

impl Refusal {
    const NO_ROUTE: Self = Self::new(StatusCode::NOT_FOUND, "no route matches this host and path");
    const TOO_LONG: Self = Self::new(StatusCode::URI_TOO_LONG, "the URL is too long");
    const LOOP: Self =
        Self::new(StatusCode::LOOP_DETECTED, "the request has come back to this proxy");
    const TUNNEL: Self = Self::new(StatusCode::NOT_IMPLEMENTED, "this proxy opens no tunnels");
    const TRACE: Self = Self::forbidden("TRACE would show the headers that this route adds");
    const NOT_A_URL: Self = Self::bad("expected a whole URL, like http://example.com/path");

    const fn new(status: StatusCode, reason: &'static str) -> Self {
        Self { status, reason }
    }

    const fn bad(reason: &'static str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    const fn forbidden(reason: &'static str) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }
}

pub struct Router {
    routes: Vec<CompiledRoute>,
    hop: ProxyHop,
    url_length: usize,
}

/// A route, prepared for use.
struct CompiledRoute {
    host: Option<String>,
    /// With its escapes decoded.
    prefix: Vec<u8>,
    keys: KeyWriter,
    headers: HeaderRules,
    bucket: Option<bucket::SigningScope>,
    /// Whether the origin is sent something that clients must not see.
    has_secrets: bool,
}

impl Router {
    /// `node` is this process's random token, by which it knows its own requests.
    pub fn new(config: &Config, node: &str) -> Self {
        let routes = config.routes.iter().map(|route| {
            let origin = &config.origins[route.origin];
            CompiledRoute {
                host: route.host.clone(),
                prefix: path::decoded(route.prefix.as_deref().unwrap_or_default()).into_owned(),
                keys: KeyWriter::new(route, origin),
                headers: HeaderRules::new(route, origin),
                bucket: origin.s3.as_ref().map(|s3| bucket::SigningScope::new(route, s3)),
                has_secrets: origin.s3.is_some() || !route.request_headers.set.is_empty(),
            }
        });
        let hop = ProxyHop::new(node, config.trusted_proxies.clone());
        Self { routes: routes.collect(), hop, url_length: config.limits.url_length }
    }

    /// Finds the request's route and writes its key, which is the same for every method.
    pub fn route(&self, request: &Parts, key: &mut Vec<u8>) -> Result<RouteMatch, Refusal> {
        if request.method == Method::CONNECT {
            return Err(Refusal::TUNNEL);
        }
        if request.uri.path_and_query().map_or(0, |target| target.as_str().len()) > self.url_length
        {
            return Err(Refusal::TOO_LONG);
        }
        if self.hop.has_seen(&request.headers) {
            return Err(Refusal::LOOP);
        }
        let (host, path) = (RequestHost::of(request)?, RequestPath::of(&request.uri)?);
        path.refuse_dot_segments()?;
        let mut routes = self.routes_for(host);
        let (route, compiled, rest) = routes
            .find_map(|(route, compiled)| Some((route, compiled, path.after(&compiled.prefix)?)))
            .ok_or(Refusal::NO_ROUTE)?;
        if compiled.has_secrets && request.method == Method::TRACE {
            return Err(Refusal::TRACE);
        }
        if compiled.keys.strips_prefix() {
            // Stripping `/img` from `/img../x` would make a dot segment that was not there.
            rest.refuse_dot_segments()?;
        }

        key.clear();
        let target_at = compiled.keys.write_path(host, path, rest, key);
        let query_at = key.len();
        let not_after = request.uri.query().and_then(|query| compiled.keys.write_query(query, key));
        if let Some(bucket) = &compiled.bucket {
            bucket.allow(request, &key[target_at..query_at], &key[query_at..])?;
        }
        Ok(RouteMatch { route, target_at, not_after })
    }

    fn routes_for(&self, host: RequestHost) -> impl Iterator<Item = (usize, &CompiledRoute)> {
        let serves = move |compiled: &CompiledRoute| {
            compiled.host.as_ref().is_none_or(|name| host.matches(name))
        };
        self.routes.iter().enumerate().filter(move |(_, compiled)| serves(compiled))
    }

    /// One header as it would go upstream.
    pub fn header_values(
        &self,
        route: usize,
        request: &Parts,
        name: &HeaderName,
    ) -> SmallVec<[HeaderValue; 1]> {
        self.routes[route].headers.values(&self.hop, request, name)
    }

    /// The request to send to the origin. Its Range and conditions are still the client's.
    pub fn upstream(
        &self,
        routed: &RouteMatch,
        key: &[u8],
        request: &Parts,
        peer: &Peer,
    ) -> Result<Parts, Refusal> {
        let target = key.get(routed.target_at..).unwrap_or_default();
        let (mut upstream, ()) = Request::new(()).into_parts();
        upstream.method = request.method.clone();
        upstream.uri = PathAndQuery::try_from(target).map_err(|_| Refusal::TOO_LONG)?.into();
        upstream.headers = self.routes[routed.route].headers.upstream(&self.hop, request, peer)?;
        Ok(upstream)
    }

    /// Completes the Vary of an origin's response, before it is assessed or stored.
    pub fn received(&self, route: usize, response: &mut HeaderMap) {
        self.routes[route].headers.complete_vary(response);
    }

    /// Applies the route's edits to a response on its way to the client.
    pub fn finish(&self, route: usize, response: &mut HeaderMap) {
        self.routes[route].headers.edit_response(response);
    }

    /// The client's address: the peer's, or the one that trusted proxies report.
    pub fn client(&self, request: &Parts, peer: &Peer) -> IpAddr {
        self.hop.client(&request.headers, peer)
    }

    /// The key prefixes of everything that a URL starting with `url_prefix` can reach.
    pub fn prefixes(&self, url_prefix: &str) -> Result<Vec<Vec<u8>>, Refusal> {
        let request = request_for(url_prefix)?;
        let (host, path) = (RequestHost::of(&request)?, RequestPath::of(&request.uri)?);
        let (query, mut prefixes) = (request.uri.query(), Vec::new());
        for (_, compiled) in self.routes_for(host) {
            let mut key = Vec::new();
            if let Some(rest) = path.after(&compiled.prefix) {
                compiled.keys.write_path(host, path, rest, &mut key);
                compiled.keys.write_query_prefix(query, &mut key);
                prefixes.push(key);
                // This route takes all that is left, so no later one is reached.
                break;
            }
            if query.is_none() && compiled.prefix.starts_with(&path::decoded(path.as_str())) {
                compiled.keys.write_path(host, path, RequestPath::EMPTY, &mut key);
                prefixes.push(key);
            }
        }
        prefixes.sort();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        if prefixes.is_empty() { Err(Refusal::NO_ROUTE) } else { Ok(prefixes) }
    }
}

/// The GET that a client would send for a URL.
pub fn request_for(url: &str) -> Result<Parts, Refusal> {
    /// What a browser escapes in a URL that a person typed.
    const TYPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let escaped = |_| utf8_percent_encode(url.trim(), TYPED).to_string().parse();
    let uri: Uri = url.parse().or_else(escaped).map_err(|_| Refusal::NOT_A_URL)?;
    let authority = uri.scheme().and(uri.authority()).ok_or(Refusal::NOT_A_URL)?;
    let request = Request::get(&uri).header(http::header::HOST, authority.as_str()).body(());
    Ok(request.map_err(|_| Refusal::NOT_A_URL)?.into_parts().0)
}
