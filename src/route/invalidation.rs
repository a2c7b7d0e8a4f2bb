//! Which URLs a write makes out of date.
//!
//! RFC 9111 names the write's own URL. An object store writes at one URL (`/k?uploadId=1`) what is
//! read at others (`/k`, `/k?x-id=GetObject`, every presigned URL), so there the query is left open.
//! That takes the origin's confirmation. Anyone can write such a request, and a site that answers 200
//! to everything would otherwise let anyone empty its cache.

use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};
use percent_encoding::percent_encode;

use super::host::{client_url, written_host};
use super::parameters::query_of;
use super::path::{ESCAPED_IN_BUCKETS, RequestPath, decoded};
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
        let mut normalized = String::new();
        let (_, host, [whole, rest]) = self.find(request, &mut normalized)?;
        let mut upstream = Vec::new();
        route.keys.write_path(whole, rest, &mut upstream);
        let mut paths = Vec::new();
        for name in names {
            let path = object_path(whole.as_str().as_bytes(), &name);
            if route.scope.is_some() {
                // The object that was checked must be the one that the bucket will delete.
                let reached = self.reachable(route, (host, &path), &Method::DELETE);
                let deleted = object_path(&upstream, &name);
                reached
                    .filter(|reached| decoded(reached) == decoded(&deleted))
                    .ok_or(FOREIGN_KEY)?;
            }
            // One origin's answer says nothing about another's objects.
            let holder = self.first_match(host, RequestPath::verbatim(&path)?);
            if holder.is_some_and(|(holder, _)| holder.server == route.server) {
                paths.push(path);
            }
        }
        Ok(Some(paths))
    }

    /// Whether the write looks like one for an object store.
    pub fn is_object_write(&self, route: usize, request: &Parts) -> bool {
        let query = query_of(request);
        self.signs(route)
            || Self::is_bulk_delete(request)
            || ClientSignature::of(request, &query).scheme.is_some()
            || query.iter().any(operation::marks_a_write)
            || operation::has_sdk_headers(&request.headers)
    }

    /// Whether the start of a successful answer's body, which is empty only if the body is, shows
    /// that an object store has made the write.
    pub fn confirms_write(request: &Parts, body: &[u8]) -> bool {
        let root = match request.method {
            Method::PUT | Method::DELETE if body.is_empty() => return true,
            Method::PUT => "<CopyObjectResult",
            Method::POST if Self::is_bulk_delete(request) => "<DeleteResult",
            Method::POST => "<CompleteMultipartUploadResult",
            _ => return false,
        };
        let declaration = body
            .strip_prefix(b"<?xml")
            .and_then(|rest| rest.splitn(2, |&byte| byte == b'>').nth(1));
        declaration.unwrap_or(body).trim_ascii_start().starts_with(root.as_bytes())
    }

    /// What to drop once a write has been answered. `deleted` is from [`Self::bulk_deleted`], and
    /// `is_confirmed` says that the route signs or [`Self::confirms_write`] has held.
    pub fn invalidations(
        &self,
        route: usize,
        request: &Parts,
        (status, response): (StatusCode, &HeaderMap),
        deleted: Option<&[String]>,
        is_confirmed: bool,
    ) -> Vec<Invalidation> {
        let mut response = response.clone();
        self.routes[route].responses.map_location(request, &mut response);
        let host = written_host(request);
        let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
        let targets = rules::invalidated(&request.method, status, &response, host, target);
        let url = |target: &str| client_url(request, target);
        let path = |target: &String| url(target.split('?').next().unwrap_or_default());
        let any_query =
            |target| [Invalidation::Url(path(target)), Invalidation::Prefix(path(target) + "?")];
        let exactly = targets.iter().map(|target| Invalidation::Url(url(target)));
        if targets.is_empty() || !self.is_object_write(route, request) {
            exactly.collect()
        } else if operation::only_stages_an_upload(&request.method, &query_of(request))
            && !Self::is_bulk_delete(request)
        {
            // Only an object store's staging URLs are sure never to be stored.
            let is_store = self.signs(route) || ClientSignature::in_request(request).is_s3();
            if is_store { Vec::new() } else { exactly.collect() }
        } else if !is_confirmed {
            // A request without the query could have had as much dropped.
            exactly.chain(targets.iter().take(1).map(path).map(Invalidation::Url)).collect()
        } else if let Some(deleted) = deleted {
            deleted.iter().flat_map(any_query).collect()
        } else if Self::is_bulk_delete(request) {
            // The store has taken a list that we could not read.
            vec![Invalidation::Prefix(url(&object_path(request.uri.path().as_bytes(), "")))]
        } else {
            targets.iter().flat_map(any_query).collect()
        }
    }
}

/// The path of an object in a bucket, in S3's spelling.
fn object_path(bucket: &[u8], name: &str) -> String {
    let mut path = decoded(bucket).into_owned();
    while path.pop_if(|byte| *byte == b'/').is_some() {}
    path.push(b'/');
    path.extend_from_slice(name.as_bytes());
    percent_encode(&path, ESCAPED_IN_BUCKETS).collect()
}
