//! Writing a route's cache keys. They outlive the process, so their spelling must not change.

use std::hash::Hasher;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::host::RequestHost;
use super::path::{self, RequestPath};
use super::{presigned, query};
use crate::config::{Origin, Query, Route, SetCookie};
use crate::rules::Timestamp;

/// S3's one spelling of an object's name, which is the one that gets signed and sent.
const ESCAPED_IN_BUCKETS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub struct KeyWriter {
    /// What every key of the route starts with.
    key_prefix: String,
    base_path: Vec<u8>,
    preserve_host: bool,
    strip_prefix: bool,
    signs: bool,
    query: Query,
}

impl KeyWriter {
    pub fn new(route: &Route, origin: &Origin) -> Self {
        // The first server stands for all, so that adding one keeps the cache warm and pointing
        // the origin elsewhere does not.
        let server = origin.servers.first().map(ToString::to_string).unwrap_or_default();
        let digest = digest(route, origin).map(|digest| format!(" #{digest:032x} "));
        let mut base_path = Vec::new();
        path::write_ascii(&origin.base_path, &mut base_path);
        Self {
            key_prefix: format!("{}{}", server.trim_end_matches('/'), digest.unwrap_or_default()),
            base_path,
            preserve_host: route.preserve_host,
            strip_prefix: route.strip_prefix,
            signs: origin.s3.is_some(),
            query: route.query.clone(),
        }
    }

    pub fn strips_prefix(&self) -> bool {
        self.strip_prefix
    }

    /// Writes a key as far as the end of its path, and returns where the path starts. `rest` is the
    /// part of `whole` that follows the route's prefix.
    pub fn write_path(
        &self,
        host: RequestHost,
        whole: RequestPath,
        rest: RequestPath,
        key: &mut Vec<u8>,
    ) -> usize {
        key.extend_from_slice(self.key_prefix.as_bytes());
        if self.preserve_host {
            key.extend_from_slice(b" host=");
            host.write(key);
            key.push(b' ');
        }
        let target_at = key.len();
        key.extend_from_slice(&self.base_path);
        let path = if self.strip_prefix { rest } else { whole };
        if !path.as_str().starts_with('/') {
            key.push(b'/');
        }
        if self.signs {
            path::write_escaped(&path::decoded(path.as_str()), ESCAPED_IN_BUCKETS, key);
        } else {
            path.write(key);
        }
        target_at
    }

    /// Returns the expiry of a presigned URL.
    pub fn write_query(&self, text: &str, key: &mut Vec<u8>) -> Option<Timestamp> {
        let not_after = if self.signs { None } else { presigned::expiry(text) };
        query::write(&self.query, text, not_after.is_some(), key);
        not_after
    }

    /// Where the route rearranges queries, the start of one says nothing about its key. The prefix
    /// then ends with the path, and covers more than was asked rather than less.
    pub fn write_query_prefix(&self, text: Option<&str>, key: &mut Vec<u8>) {
        if let Some(text) = text.filter(|_| self.query == Query::default()) {
            query::write(&self.query, text, false, key);
        }
    }
}

/// Covers the settings under which one URL may give another response or be shared more widely, so
/// that routes which differ in them never share an entry.
fn digest(route: &Route, origin: &Origin) -> Option<u128> {
    let mut facts: Vec<(&str, &[u8], &[u8])> = Vec::new();
    let edits = &route.request_headers;
    facts.extend(origin.s3.iter().map(|_| ("signer", origin.name.as_bytes(), &[][..])));
    facts.extend(edits.set.iter().map(|(name, value)| ("set", name.as_ref(), value.as_bytes())));
    facts.extend(edits.remove.iter().map(|name| ("remove", name.as_ref(), &[][..])));
    facts.extend(route.vary.iter().map(|name| ("vary", name.as_ref(), &[][..])));
    facts.extend(route.accept_classes.iter().map(|class| ("accept", class.as_bytes(), &[][..])));
    match route.set_cookie {
        SetCookie::Strip => {}
        SetCookie::Bypass => facts.push(("cookie", b"bypass", &[])),
        SetCookie::Store => facts.push(("cookie", b"store", &[])),
    }
    facts.sort_unstable();

    let mut hasher = SipHasher13::new();
    for part in facts.iter().flat_map(|&(kind, name, value)| [kind.as_bytes(), name, value]) {
        hasher.write(&(part.len() as u64).to_le_bytes());
        hasher.write(part);
    }
    (!facts.is_empty()).then(|| hasher.finish128().as_u128())
}
