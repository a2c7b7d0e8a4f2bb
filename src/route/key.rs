//! Writing a route's cache keys. They outlive the process, so their spelling must not change.

use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

use super::host::RequestHost;
use super::path::{self, ESCAPED_IN_BUCKETS, RequestPath};
use super::spellings::spellings;
use crate::config::{Authorize, Origin, Route, SetCookie};

pub struct KeyWriter {
    /// What every key of the route starts with.
    key_prefix: String,
    base_path: Vec<u8>,
    preserve_host: bool,
    strip_prefix: bool,
    signs: bool,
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
        }
    }

    /// Writes a key as far as the start of its path, and returns that position.
    pub fn write_start(&self, host: RequestHost, key: &mut Vec<u8>) -> usize {
        key.extend_from_slice(self.key_prefix.as_bytes());
        if self.preserve_host {
            key.extend_from_slice(b" host=");
            host.write(key);
            key.push(b' ');
        }
        key.len()
    }

    /// Writes the path that goes upstream. `rest` is the part of `whole` after the route's prefix.
    pub fn write_path(&self, whole: RequestPath, rest: RequestPath, to: &mut Vec<u8>) {
        to.extend_from_slice(&self.base_path);
        let path = if self.strip_prefix { rest } else { whole };
        if !path.as_str().starts_with('/') {
            to.push(b'/');
        }
        if self.signs {
            path::write_escaped(&path::decoded(path.as_str()), ESCAPED_IN_BUCKETS, to);
        } else {
            path.write(to);
        }
    }

    /// The spellings of an upstream path that this route's keys are likely to have.
    pub fn spellings(&self, upstream: &[u8]) -> Vec<Vec<u8>> {
        let (base, rest) = match upstream.strip_prefix(&*self.base_path) {
            Some(rest) => (&*self.base_path, rest),
            None => (&[][..], upstream),
        };
        if !self.signs {
            return spellings(rest).iter().map(|rest| [base, rest].concat()).collect();
        }
        let mut canonical = base.to_vec();
        path::write_escaped(&path::decoded(rest), ESCAPED_IN_BUCKETS, &mut canonical);
        vec![canonical]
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
    let unkeyed = &route.query.unkeyed;
    facts.extend(unkeyed.iter().map(|name| ("unkeyed", name.as_bytes(), &[][..])));
    let switches = [
        ("authorize", route.authorize == Authorize::Origin),
        ("force", route.ttl.force.is_some()),
        ("follow", !origin.follow_redirects.is_empty()),
    ];
    facts.extend(switches.iter().filter(|(_, on)| *on).map(|(name, _)| (*name, &[][..], &[][..])));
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
