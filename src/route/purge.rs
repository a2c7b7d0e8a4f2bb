//! The keys that a purge of a URL or of a URL prefix must reach, and who may send PURGE.
//!
//! One object can be stored under several keys: clients spell its path in different ways, and routes
//! with different settings can lead to it.

use std::net::IpAddr;

use http::request::Parts;
use subtle::ConstantTimeEq;

use super::compiled::CompiledRoute;
use super::host::{RequestHost, request_for};
use super::path::{self, RequestPath};
use super::peer::Peer;
use super::query::SignatureHandling;
use super::refusal::Refusal;
use super::router::Router;
use super::spellings::letter_cases;
use crate::config::PurgeAccess;

const NOT_ALLOWED: Refusal =
    Refusal::forbidden("the `purge` of a route under this URL does not allow this client");

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum KeyScope {
    Prefix(Vec<u8>),
    Exact(Vec<u8>),
}

impl KeyScope {
    pub fn covers(&self, key: &[u8]) -> bool {
        match self {
            Self::Prefix(prefix) => key.starts_with(prefix),
            Self::Exact(exact) => key == exact,
        }
    }
}

impl Router {
    /// Every key under which the object at `url` may be stored.
    pub fn url_scopes(&self, url: &str) -> Result<Vec<KeyScope>, Refusal> {
        let (request, mut normalized) = (request_for(url)?, String::new());
        let (route, host, paths) = self.find(&request, &mut normalized)?;
        let (mut upstream, mut scopes) = (Vec::new(), Vec::new());
        route.write_path(&request, paths, &mut upstream);
        for (holder, start) in self.key_starts(route, host, &upstream, false) {
            let (query, mut keyed) = (holder.query(&request, &upstream), Vec::new());
            query.write_keyed(&mut keyed);
            let has_digest = holder.signature_handling == SignatureHandling::Keyed
                && query.signature.needs_headers();
            scopes.extend(letter_cases(&keyed).iter().map(|query| match has_digest {
                true => KeyScope::Prefix([&start, query, &b" "[..]].concat()),
                false => KeyScope::Exact([&start[..], query].concat()),
            }));
        }
        Ok(minimal(scopes))
    }

    /// The keys of everything that a URL starting with `url_prefix` can reach.
    pub fn prefix_scopes(&self, url_prefix: &str) -> Result<Vec<KeyScope>, Refusal> {
        let (request, mut normalized) = (request_for(url_prefix)?, String::new());
        if let Some(query) = request.uri.query() {
            return self.query_prefix_scopes(&request, query);
        }
        let host = RequestHost::of(&request)?;
        let path = RequestPath::of_prefix(request.uri.path(), &mut normalized)?;
        let mut scopes = Vec::new();
        for (route, rest) in self.routes_under(host, path) {
            let mut upstream = Vec::new();
            route.keys.write_path(path, rest, &mut upstream);
            let starts = self.key_starts(route, host, &upstream, true);
            scopes.extend(starts.into_iter().map(|(_, start)| KeyScope::Prefix(start)));
        }
        if scopes.is_empty() { Err(Refusal::NO_ROUTE) } else { Ok(minimal(scopes)) }
    }

    /// The routes that a path starting with `prefix` can take, each with the part of `prefix` that
    /// follows its own.
    fn routes_under<'a>(
        &self,
        host: RequestHost,
        prefix: RequestPath<'a>,
    ) -> Vec<(&CompiledRoute, RequestPath<'a>)> {
        let mut routes = Vec::new();
        for route in self.routes.iter().filter(|route| route.serves(host)) {
            let rest = prefix.after(&route.prefix);
            if rest.is_some() || route.prefix.starts_with(&path::decoded(prefix.as_str())) {
                routes.push((route, rest.unwrap_or(RequestPath::EMPTY)));
            }
            // This route takes all that is left, so no later one is reached.
            if rest.is_some() && route.settings.suffixes.is_empty() {
                break;
            }
        }
        routes
    }

    /// The keys of one whole path with any query that starts with `query`.
    fn query_prefix_scopes(&self, request: &Parts, query: &str) -> Result<Vec<KeyScope>, Refusal> {
        let (mut normalized, mut upstream, mut scopes) = (String::new(), Vec::new(), Vec::new());
        let (route, host, paths) = self.find(request, &mut normalized)?;
        route.write_path(request, paths, &mut upstream);
        let mut written = b"?".to_vec();
        path::write_ascii(query, &mut written);
        for (holder, start) in self.key_starts(route, host, &upstream, false) {
            let prefix = |query: &[u8]| KeyScope::Prefix([&start, query].concat());
            if holder.passes_queries && holder.settings.authorize == Default::default() {
                scopes.extend(letter_cases(&written).iter().map(|query| prefix(query)));
            } else {
                // Where the route rearranges queries, the start of one says nothing about its key.
                scopes.extend([prefix(b"?"), KeyScope::Exact(start.clone())]);
            }
        }
        Ok(minimal(scopes))
    }

    /// The keys, as far as the end of the path, that `route` and the routes that share its objects
    /// have for an upstream path, or for the start of one.
    fn key_starts(
        &self,
        route: &CompiledRoute,
        host: RequestHost,
        upstream: &[u8],
        is_prefix: bool,
    ) -> Vec<(&CompiledRoute, Vec<u8>)> {
        let decoded = path::decoded(upstream);
        let may_hold = |other: &&CompiledRoute| {
            let overlaps = decoded.starts_with(&other.upstream_prefix)
                || is_prefix && other.upstream_prefix.starts_with(&decoded);
            other.position == route.position || overlaps && route.shares_objects_with(other, host)
        };
        let mut starts = Vec::new();
        for holder in self.routes.iter().filter(may_hold) {
            let mut start = Vec::new();
            holder.keys.write_start(host, &mut start);
            let spellings = holder.keys.spellings(upstream);
            starts.extend(spellings.iter().map(|path| (holder, [&start[..], path].concat())));
        }
        starts
    }

    /// If the request is a PURGE for a route with `purge`: whether the client may send it.
    /// A prefix needs the consent of every route under it.
    pub fn authorize_purge(&self, request: &Parts, peer: &Peer) -> Option<Result<(), Refusal>> {
        if request.method.as_str() != "PURGE" {
            return None;
        }
        let (mut normalized, mut normalized_prefix) = (String::new(), String::new());
        let (route, host, _) = self.find(request, &mut normalized).ok()?;
        route.settings.purge.as_ref()?;
        let mut routes = vec![route];
        if let (Some(prefix), None) = (request.uri.path().strip_suffix('*'), request.uri.query()) {
            let prefix = RequestPath::of_prefix(prefix, &mut normalized_prefix).ok()?;
            routes.extend(self.routes_under(host, prefix).into_iter().map(|(route, _)| route));
        }
        let client = self.client(request, peer);
        let consents = |route: &&CompiledRoute| {
            route.settings.purge.as_ref().is_some_and(|access| allows(access, request, client))
        };
        Some(if routes.iter().all(consents) { Ok(()) } else { Err(NOT_ALLOWED) })
    }
}

fn allows(access: &PurgeAccess, request: &Parts, client: IpAddr) -> bool {
    let is_from = access.from.is_empty() || access.from.iter().any(|net| net.contains(&client));
    let has_headers = access.headers.iter().all(|(name, wanted)| {
        let sent = request.headers.get(name);
        sent.is_some_and(|sent| sent.as_bytes().ct_eq(wanted.as_bytes()).into())
    });
    is_from && has_headers
}

/// Without the scopes that others include.
fn minimal(mut scopes: Vec<KeyScope>) -> Vec<KeyScope> {
    // Prefixes sort first, and each before those that it includes.
    scopes.sort();
    let mut kept: Vec<KeyScope> = Vec::new();
    for scope in scopes {
        let (KeyScope::Prefix(key) | KeyScope::Exact(key)) = &scope;
        if !kept.iter().any(|earlier| earlier.covers(key)) {
            kept.push(scope);
        }
    }
    kept
}
