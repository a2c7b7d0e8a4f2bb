//! The parameters of a query.

use std::borrow::Cow;

use http::request::Parts;
use smallvec::SmallVec;

use super::path::decoded;

/// Room for a presigned URL's, without an allocation.
pub type QueryParameters<'a> = SmallVec<[QueryParameter<'a>; 8]>;

pub struct QueryParameter<'a> {
    /// With its escapes decoded.
    pub name: Cow<'a, [u8]>,
    pub value: &'a str,
    /// The name and value as the client spelled them.
    pub written: &'a str,
    /// Whether it is in the cache key as well as in the upstream URL.
    pub is_keyed: bool,
}

impl QueryParameter<'_> {
    pub fn is(&self, name: &str) -> bool {
        *self.name == *name.as_bytes()
    }

    pub fn is_among(&self, names: &[impl AsRef<str>]) -> bool {
        names.iter().any(|name| self.is(name.as_ref()))
    }
}

pub fn parameters(query: &str) -> impl Iterator<Item = QueryParameter<'_>> {
    query.split('&').filter(|written| !written.is_empty()).map(|written| {
        let (name, value) = written.split_once('=').unwrap_or((written, ""));
        QueryParameter { name: decoded(name), value, written, is_keyed: true }
    })
}

pub fn query_of(request: &Parts) -> QueryParameters<'_> {
    parameters(request.uri.query().unwrap_or_default()).collect()
}
