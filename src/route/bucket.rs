//! What a route that signs may be asked for. By default our credentials sign only reads of objects.

use http::Method;
use http::request::Parts;

use super::Refusal;
use super::presigned::version_4_part;
use super::query::parameters;
use crate::config::{QueryFilter, Route, S3};

/// S3 keeps gaining sub-resources, so we list what is harmless: the parameters of a plain read, and
/// the usual names for getting past a cache.
const HARMLESS: [&str; 8] = ["versionId", "partNumber", "x-id", "v", "ver", "t", "ts", "_"];
/// Headers with which a client signs for itself. A write means the same without them.
const CLIENTS_OWN: [&[u8]; 4] = [b"date", b"content-sha256", b"security-token", b"user-agent"];

const WRITE: Refusal = Refusal::forbidden("this route signs only GET and HEAD");
const LISTING: Refusal = Refusal::forbidden("this route signs only reads of objects, not listings");
const BUCKET: Refusal = Refusal::forbidden(
    "this path names a bucket, not an object (if the origin's host names the bucket, \
     set s3.path_style to false)",
);
const SUB_RESOURCE: Refusal = Refusal::forbidden(
    "this route signs no such query parameter (its `query` setting can ignore or keep it)",
);
const DIRECTIVE: Refusal = Refusal::forbidden("a client's x-amz- directives are never signed");

pub struct SigningScope {
    sign_everything: bool,
    path_style: bool,
    /// Parameters that the route keeps by name, which is the operator's word that they are harmless.
    kept: Vec<String>,
}

impl SigningScope {
    pub fn new(route: &Route, s3: &S3) -> Self {
        let kept = match &route.query.filter {
            QueryFilter::Keep(names) => names.clone(),
            QueryFilter::All | QueryFilter::Ignore(_) => Vec::new(),
        };
        Self { sign_everything: route.sign_everything, path_style: s3.path_style, kept }
    }

    /// `path` and `query` are as they would go upstream.
    pub fn allow(&self, request: &Parts, path: &[u8], query: &[u8]) -> Result<(), Refusal> {
        let query = str::from_utf8(query).map_err(|_| SUB_RESOURCE)?;
        for parameter in parameters(query.strip_prefix('?').unwrap_or(query)) {
            if version_4_part(&parameter.name).is_some() {
                return Err(DIRECTIVE);
            }
            let mut allowed = HARMLESS.into_iter().chain(self.kept.iter().map(String::as_str));
            if !self.sign_everything && !allowed.any(|name| *name.as_bytes() == *parameter.name) {
                return Err(SUB_RESOURCE);
            }
        }
        match (matches!(request.method, Method::GET | Method::HEAD), self.sign_everything) {
            (true, true) => Ok(()),
            (true, false) => self.allow_object(path),
            (false, true) => allow_write(request),
            (false, false) => Err(WRITE),
        }
    }

    fn allow_object(&self, path: &[u8]) -> Result<(), Refusal> {
        let mut segments = path.split(|&byte| byte == b'/').filter(|segment| !segment.is_empty());
        if path.ends_with(b"/") {
            Err(LISTING)
        } else if self.path_style && segments.nth(1).is_none() {
            Err(BUCKET)
        } else {
            Ok(())
        }
    }
}

/// Directives are dropped from a read, but refused in a write: a copy that lost its
/// `x-amz-copy-source` would replace the object with nothing.
fn allow_write(request: &Parts) -> Result<(), Refusal> {
    let mut directives = request.headers.keys().filter_map(|name| version_4_part(name.as_ref()));
    if directives.all(|directive| CLIENTS_OWN.contains(&directive)) {
        Ok(())
    } else {
        Err(DIRECTIVE)
    }
}
