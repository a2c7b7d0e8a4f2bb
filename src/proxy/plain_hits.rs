//! Responses to plain hits, ready to be sent, for the server's shortcut around hyper.
//!
//! A plain request is an HTTP/1.1 GET with only such headers as cannot change a hit. Its response is
//! kept once the general path has served it from the worker's own layer of the RAM tier. That saves
//! routing and header work only: the cache is asked each time whether the object is still stored,
//! unpurged and fresh.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::FutureExt;
use http::header::{AGE, CONNECTION, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

use super::clock::now;
use crate::cache::{Access, CacheWorker, ObjectAddress, StoredObject};

/// What one worker spends on them.
const BUDGET: usize = 4 << 20;

/// About what an entry takes beside its texts.
const ENTRY_SIZE: usize = 256;

/// Whether a request header of this name leaves a hit as it is, if the response has no Vary. Host and
/// Connection are not among them, since their values matter.
pub fn is_plain_header(name: &str) -> bool {
    const PLAIN: [&str; 16] = [
        "accept",
        "user-agent",
        "accept-encoding",
        "accept-language",
        "referer",
        "cookie",
        "origin",
        "priority",
        "dnt",
        "upgrade-insecure-requests",
        "via",
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-real-ip",
        "x-request-id",
        "traceparent",
    ];
    PLAIN.iter().any(|plain| plain.eq_ignore_ascii_case(name))
        || name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("sec-"))
}

/// A request's Host and target, exactly as they were sent.
pub struct PlainUrl(SmallVec<[u8; 256]>);

impl PlainUrl {
    pub fn new(host: &[u8], target: &str) -> Self {
        let mut url = SmallVec::from_slice(target.as_bytes());
        url.push(b' ');
        url.extend_from_slice(host);
        Self(url)
    }

    /// `None` unless the request is plain.
    pub(super) fn of(request: &Parts) -> Option<Self> {
        let is_plain = |name: &HeaderName| {
            name == HOST || name == CONNECTION || is_plain_header(name.as_str())
        };
        let (host, target) = (request.headers.get(HOST)?, request.uri.path_and_query()?);
        (request.uri.authority().is_none() && request.headers.keys().all(is_plain))
            .then(|| Self::new(host.as_bytes(), target.as_str()))
    }
}

pub struct PlainHit {
    /// As it is sent, up to the value of Age, which is the last header.
    pub head: Rc<[u8]>,
    pub age: u64,
    pub body: Bytes,
}

/// How to find the object of a kept response again.
pub struct HitSource {
    pub route: usize,
    pub address: ObjectAddress,
    pub key: Box<[u8]>,
    pub access: Access,
    /// Weak, so that the RAM tier alone decides what stays in memory.
    pub object: Weak<StoredObject>,
}

struct KeptResponse {
    source: HitSource,
    head: Rc<[u8]>,
}

#[derive(Default)]
pub struct PlainHits {
    responses: RefCell<HashMap<Box<[u8]>, KeptResponse>>,
    size: Cell<usize>,
}

impl PlainHits {
    /// The response for a URL, and its route.
    pub fn find(&self, cache: &CacheWorker, url: &PlainUrl) -> Option<(PlainHit, usize)> {
        let responses = self.responses.borrow();
        let KeptResponse { source, head } = responses.get(&url.0[..])?;
        // While the object is alive, the look-up needs no disk.
        let kept = source.object.upgrade()?;
        let lookup = cache.look_up(source.address, &source.key, source.access, |_| Vec::new());
        let ((object, _), now) = (lookup.now_or_never()?.object?, now());
        if !Rc::ptr_eq(&object, &kept) || !object.freshness(now).is_fresh(now) {
            return None;
        }
        cache.record_hit(&object, source.access);
        let (age, body) = (object.head.freshness.age(now), object.inline.clone());
        Some((PlainHit { head: head.clone(), age, body }, source.route))
    }

    pub fn holds(&self, url: &PlainUrl, object: &Weak<StoredObject>) -> bool {
        self.responses
            .borrow()
            .get(&url.0[..])
            .is_some_and(|kept| kept.source.object.ptr_eq(object))
    }

    /// Keeps the headers that the general path is sending with a body of this length.
    pub fn keep(&self, url: &PlainUrl, source: HitSource, headers: &HeaderMap, length: usize) {
        let mut head = b"HTTP/1.1 200 OK\r\n".to_vec();
        for (name, value) in headers.iter().filter(|(name, _)| *name != AGE) {
            [name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"]
                .iter()
                .for_each(|part| head.extend(*part));
        }
        head.extend(format!("content-length: {length}\r\nage: ").into_bytes());

        let size = ENTRY_SIZE + url.0.len() + source.key.len() + head.len();
        if self.size.get() + size > BUDGET {
            // Those that are still in use come back with their next hit.
            self.clear();
        }
        self.size.update(|total| total + size);
        self.responses
            .borrow_mut()
            .insert(url.0[..].into(), KeptResponse { source, head: head.into() });
    }

    pub fn clear(&self) {
        self.responses.borrow_mut().clear();
        self.size.set(0);
    }
}
