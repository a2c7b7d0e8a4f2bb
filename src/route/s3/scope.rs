//! What a route that signs may be asked for. By default our credentials sign only reads of objects.

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use super::{directives, operation};
use crate::config::{Origin, QueryFilter, Route, S3};
use crate::route::host::RequestHost;
use crate::route::parameters::{QueryParameter, parameters};
use crate::route::path::decoded;
use crate::route::presigned::version_4_part;
use crate::route::refusal::Refusal;

/// S3 keeps gaining sub-resources, so we list what is harmless: the parameters of a plain read, and
/// the usual names for getting past a cache.
const HARMLESS: [&str; 8] = ["versionId", "partNumber", "x-id", "v", "ver", "t", "ts", "_"];

const WRITE: Refusal = Refusal::forbidden("this route signs only GET and HEAD (sign_everything)");
const LISTING: Refusal =
    Refusal::forbidden("this route signs only reads of objects, not listings (listings)");
const BUCKET: Refusal = Refusal::forbidden(
    "this path names a bucket, and the route has no `listings` (if the origin's host names the \
     bucket, set s3.path_style to false)",
);
const SUB_RESOURCE: Refusal = Refusal::forbidden(
    "this route signs no such query parameter (its `query` setting can ignore or keep it)",
);
const MISPLACED_DELETE: Refusal =
    Refusal::forbidden("a bulk delete must be addressed to the bucket itself");

pub struct SigningScope {
    sign_everything: bool,
    sign_acls: bool,
    sign_acl_bodies: bool,
    listings: bool,
    /// Whether clients are verified. Only they may choose a response's headers, since
    /// `response-content-type=text/html` turns any upload into a page of this site.
    trusts_clients: bool,
    /// Parameters that the route lists by name, which declares them harmless.
    named_parameters: Vec<String>,
    /// Headers that the route sets or removes, so that the client's value does not matter.
    edited_headers: Vec<HeaderName>,
    /// The bucket, if the origin's host names it rather than the path.
    hosted_bucket: Option<String>,
    /// Whether a client's path is `/bucket/key`, as far as the route's settings show.
    paths_name_buckets: bool,
}

impl SigningScope {
    pub fn new(route: &Route, origin: &Origin, s3: &S3) -> Self {
        let mut named_parameters = route.query.unkeyed.clone();
        if let QueryFilter::Keep(names) = &route.query.filter {
            named_parameters.extend_from_slice(names);
        }
        let edits = &route.request_headers;
        let host = origin.servers.first().and_then(|server| server.host()).unwrap_or_default();
        // A bucket's name may hold dots, as in `a.b.s3.example.com`.
        let service_at = host.rfind(".s3.").or(host.rfind(".s3-")).or(host.find('.'));
        Self {
            sign_everything: route.sign_everything,
            sign_acls: route.sign_acls,
            sign_acl_bodies: route.sign_acl_bodies,
            listings: route.listings,
            trusts_clients: route.authorize != Default::default(),
            named_parameters,
            edited_headers: edits
                .set
                .iter()
                .map(|(name, _)| name)
                .chain(&edits.remove)
                .cloned()
                .collect(),
            hosted_bucket: (!s3.path_style)
                .then(|| host[..service_at.unwrap_or(host.len())].to_owned()),
            paths_name_buckets: route.strip_prefix || s3.path_style && origin.base_path.is_empty(),
        }
    }

    pub fn signs_listings(&self) -> bool {
        self.listings || self.sign_everything
    }

    fn is_bucket(&self, path: &[u8]) -> bool {
        let mut segments = path.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty());
        segments.nth(usize::from(self.hosted_bucket.is_none())).is_none()
    }

    /// Whether an upstream path names a bucket or a folder rather than an object.
    pub fn is_container(&self, path: &[u8]) -> bool {
        path.ends_with(b"/") || self.is_bucket(path)
    }

    /// Whether dropping a parameter would turn the request into another operation. Without
    /// `tagging`, for one, a DELETE of an object's tags would delete the object.
    pub fn needs(
        &self,
        parameter: &QueryParameter,
        path: &[u8],
        is_read: bool,
        is_from_sdk: bool,
    ) -> bool {
        !is_read
            || parameter.is("partNumber")
            || self.signs_listings() && self.is_container(path)
            || (self.sign_everything || is_from_sdk) && operation::is_sub_resource(parameter)
            || is_from_sdk && parameter.is("versionId")
            || self.trusts_clients && operation::overrides_a_header(parameter)
    }

    /// `path` and `query` are as they would go upstream.
    pub fn check(
        &self,
        request: &Parts,
        path: &[u8],
        query: &[QueryParameter],
    ) -> Result<(), Refusal> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return self.check_write(request, path, query);
        }
        if query.iter().any(|parameter| version_4_part(&parameter.name).is_some()) {
            return Err(directives::UNKNOWN);
        }
        if self.sign_everything {
            return Ok(());
        }
        let is_container = self.is_container(path);
        if is_container && !self.listings {
            return Err(if path.ends_with(b"/") { LISTING } else { BUCKET });
        }
        let is_allowed = |parameter: &QueryParameter| {
            parameter.is_among(&HARMLESS)
                || parameter.is_among(&self.named_parameters)
                || is_container && operation::is_listing(parameter)
                || self.trusts_clients && operation::overrides_a_header(parameter)
        };
        if query.iter().all(is_allowed) { Ok(()) } else { Err(SUB_RESOURCE) }
    }

    fn check_write(
        &self,
        request: &Parts,
        path: &[u8],
        query: &[QueryParameter],
    ) -> Result<(), Refusal> {
        if !self.sign_everything {
            return Err(WRITE);
        }
        // Any other POST to a bucket is a form upload, whose body names the object and its ACL.
        let is_form = request.method == Method::POST
            && self.is_bucket(path)
            && (!query.iter().any(|parameter| parameter.is("delete")) || is_multipart(request));
        if !self.sign_acl_bodies && (is_form || query.iter().any(operation::changes_access)) {
            return Err(directives::ACL);
        }
        for (name, value) in &request.headers {
            if version_4_part(name.as_ref()).is_some() && !self.edited_headers.contains(name) {
                directives::check(name.as_str(), value.as_bytes(), self.sign_acls)?;
            }
        }
        // S3 also takes directives from the query, where presigned URLs carry them.
        for parameter in query {
            let name = String::from_utf8_lossy(&parameter.name).to_ascii_lowercase();
            if name == directives::COPY_SOURCE.as_str() {
                return Err(directives::UNKNOWN);
            } else if version_4_part(&parameter.name).is_some() {
                directives::check(&name, &decoded(parameter.value), self.sign_acls)?;
            } else if name == "delete" && !self.is_bucket(path) {
                return Err(MISPLACED_DELETE);
            }
        }
        Ok(())
    }

    /// Turns a copy's source, `bucket/key` as the client knows it, into the origin's name for it.
    /// `reach` gives the upstream path for a client's path, if the client may read that.
    pub fn map_copy_source(
        &self,
        source: &HeaderValue,
        (host, destination): (RequestHost, &str),
        reach: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Option<HeaderValue> {
        let source = source.to_str().ok()?;
        let (name, query) = source.split_at(source.find('?').unwrap_or(source.len()));
        // Some SDKs escape the slashes too.
        let name = name.replace("%2F", "/").replace("%2f", "/");
        let name = name.strip_prefix('/').unwrap_or(&name);
        let (bucket, key) = name.split_once('/')?;
        let is_arn = decoded(bucket).contains(&b':');
        if is_arn
            || !parameters(query.get(1..).unwrap_or_default()).all(|each| each.is("versionId"))
        {
            return None;
        }
        let is_in_path = destination.split('/').nth(1) == Some(bucket);
        let is_in_host = host.starts_with(bucket.as_bytes())
            || !self.paths_name_buckets && self.hosted_bucket.as_deref() == Some(bucket);
        let upstream = match (is_in_path, is_in_host) {
            (false, true) => reach(&format!("/{key}"))?,
            (false, false) if !self.paths_name_buckets => return None,
            _ => reach(&format!("/{name}"))?,
        };
        let bucket = self.hosted_bucket.as_ref().map(|bucket| format!("/{bucket}"));
        let mapped = [bucket.unwrap_or_default().as_bytes(), &upstream, query.as_bytes()].concat();
        mapped.try_into().ok().filter(|_| !self.is_bucket(&upstream))
    }
}

fn is_multipart(request: &Parts) -> bool {
    let mut types = request.headers.get_all(CONTENT_TYPE).iter();
    types.any(|value| value.as_bytes().to_ascii_lowercase().starts_with(b"multipart/"))
}
