//! Scenarios for the router, each a few routes in YAML and a few requests.

mod buckets;
mod headers;
mod invalidation;
mod keys;
mod responses;
mod signed;
mod verified;

use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};

use super::*;
use crate::config::Config;
use crate::rules::Timestamp;

const ORIGINS: &str = "
storage: {devices: [{path: cache, size: 8MiB}]}
trusted_proxies: [10.0.0.0/8]
origins:
  web: {url: 'http://web:9000'}
  deep: {url: 'http://web:9000/base/'}
  bucket: {url: 'https://photos.s3.example.com', s3: {region: auto}}
  store: {url: 'http://store:9000', s3: {region: auto}}
routes: ";

fn router(routes: &str) -> Router {
    Router::new(&Config::from_yaml(&format!("{ORIGINS}[{routes}]"), "/".as_ref()).unwrap(), "n1")
}

/// `line` is a method and a target. Host is `a.example` unless `headers` has one.
fn request(line: &str, headers: &[(&str, &str)]) -> Parts {
    let (method, target) = line.split_once(' ').unwrap();
    let mut builder = Request::builder().method(method).uri(target);
    for (name, value) in headers {
        builder = builder.header(*name, *value);
    }
    let mut parts = builder.body(()).unwrap().into_parts().0;
    parts.headers.entry("host").or_insert(HeaderValue::from_static("a.example"));
    parts
}

fn peer(address: &str) -> Peer {
    Peer { address: (address.parse::<IpAddr>().unwrap(), 50000).into() }
}

/// The key, or the status of the refusal.
fn key_of(router: &Router, request: &Parts) -> Result<String, u16> {
    let mut key = b"left over".to_vec();
    router.route(request, &mut key).map_err(|refusal| refusal.status.as_u16())?;
    Ok(String::from_utf8(key).unwrap())
}

fn key(router: &Router, line: &str) -> Result<String, u16> {
    key_of(router, &request(line, &[]))
}

fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn routed(router: &Router, line: &str, headers: &[(&str, &str)]) -> RouteMatch {
    router.route(&request(line, headers), &mut Vec::new()).unwrap()
}

/// Whether any of the scopes covers the key of a GET of `target`.
fn covers(router: &Router, scopes: &[KeyScope], target: &str) -> bool {
    let mut key = Vec::new();
    router.route(&request(&format!("GET {target}"), &[]), &mut key).unwrap();
    scopes.iter().any(|scope| scope.covers(&key))
}

fn sent_from(router: &Router, request: &Parts, address: &str) -> Parts {
    let mut key = Vec::new();
    let routed = router.route(request, &mut key).unwrap();
    router.upstream(&routed, &key, request, &peer(address)).unwrap()
}

fn sent(router: &Router, line: &str, headers: &[(&str, &str)]) -> Parts {
    sent_from(router, &request(line, headers), "192.0.2.1")
}
