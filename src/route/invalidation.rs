//! Which URLs a write makes out of date.
//!
//! RFC 9111 names the write's own URL. An object store writes at one URL (`/k?uploadId=1`) what is
//! read at others (`/k`, `/k?x-id=GetObject`, every presigned URL), so there the query is left open.

use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};

use super::host::{RequestHost, client_url, written_host};
use super::parameters::query_of;
use super::path::{self, ESCAPED_IN_BUCKETS};
use super::refusal::Refusal;
use super::router::Router;
use super::s3::payload::{self, PayloadSigning};
use super::s3::{bulk_delete, operation};
use super::signature::ClientSignature;
use crate::rules;

const FOREIGN_KEY: Refusal =
    Refusal::forbidden("the list names an object that this route may not delete");
const MALFORMED: Refusal =
    Refusal::bad("the list of objects to delete is not well-formed XML").with_code("MalformedXML");

/// As a client would write it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Invalidation {
    Url(String),
    Prefix(String),
}

impl Router {
    /// Whether the request's body lists objects to delete, so that it must be read before it is sent.
    pub fn is_bulk_delete(request: &Parts) -> bool {
        request.method == Method::POST && query_of(request).iter().any(|each| each.is("delete"))
    }

    /// Whether the route signs, and so must see a bulk delete's whole list.
    pub fn signs(&self, route: usize) -> bool {
        self.routes[route].scope.is_some()
    }

    /// The SHA-256 that the body must have, where we are the ones who verify the client.
    pub fn expected_payload(&self, route: usize, request: &Parts) -> Option<[u8; 32]> {
        self.routes[route].client_keys.as_ref()?;
        match PayloadSigning::of(request)? {
            PayloadSigning::Digest(digest) => Some(digest),
            PayloadSigning::Unstated
                if ClientSignature::in_request(request).not_after.is_none() =>
            {
                Some(payload::sha256(b""))
            }
            _ => None,
        }
    }

    /// The paths of the objects that a bulk delete names. A route that signs refuses the request
    /// unless its client could delete each of them alone.
    pub fn bulk_deleted(
        &self,
        route: usize,
        request: &Parts,
        body: &[u8],
    ) -> Result<Option<Vec<String>>, Refusal> {
        let route = &self.routes[route];
        let Some(names) = bulk_delete::object_names(body) else {
            return if route.scope.is_some() { Err(MALFORMED) } else { Ok(None) };
        };
        let (host, bucket) = (RequestHost::of(request)?, request.uri.path().trim_end_matches('/'));
        let mut paths = Vec::new();
        for name in names {
            let mut path = format!("{bucket}/").into_bytes();
            path::write_escaped(name.as_bytes(), ESCAPED_IN_BUCKETS, &mut path);
            let path = String::from_utf8_lossy(&path).into_owned();
            if route.scope.is_some() {
                self.reachable(route, (host, &path), &Method::DELETE).ok_or(FOREIGN_KEY)?;
            }
            paths.push(path);
        }
        Ok(Some(paths))
    }

    /// Whether the write is known to be for an object store.
    pub fn is_object_write(&self, route: usize, request: &Parts) -> bool {
        let query = query_of(request);
        self.signs(route)
            || ClientSignature::of(request, &query).scheme.is_some()
            || query.iter().any(operation::marks_a_write)
            || operation::has_sdk_headers(&request.headers)
    }

    /// What to drop once a write has been answered. `deleted` is from [`Self::bulk_deleted`].
    pub fn invalidations(
        &self,
        route: usize,
        request: &Parts,
        (status, response): (StatusCode, &HeaderMap),
        deleted: Option<&[String]>,
    ) -> Vec<Invalidation> {
        let mut response = response.clone();
        self.routes[route].responses.map_location(request, &mut response);
        let host = written_host(request);
        let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
        let targets = rules::invalidated(&request.method, status, &response, host, target);
        let url = |target: &str| client_url(request, target);
        let any_query = |target: &String| {
            let path = target.split('?').next().unwrap_or_default();
            [Invalidation::Url(url(path)), Invalidation::Prefix(url(path) + "?")]
        };
        if targets.is_empty() {
            Vec::new()
        } else if let Some(deleted) = deleted {
            deleted.iter().flat_map(any_query).collect()
        } else if !self.is_object_write(route, request) {
            targets.iter().map(|target| Invalidation::Url(url(target))).collect()
        } else if Self::is_bulk_delete(request) {
            // The store has taken a list that we could not read.
            vec![Invalidation::Prefix(url(request.uri.path().trim_end_matches('/')) + "/")]
        } else if operation::only_stages_an_upload(&request.method, &query_of(request)) {
            Vec::new()
        } else {
            targets.iter().flat_map(any_query).collect()
        }
    }
}
