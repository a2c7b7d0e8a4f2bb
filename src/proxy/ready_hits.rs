//! The responses to a worker's hot plain hits, ready to be sent again.
//!
//! That saves routing and header work only: the cache is asked each time whether the object is still
//! stored, unpurged and fresh.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use http::header::AGE;
use http::uri::PathAndQuery;
use http::{HeaderValue, Response, StatusCode};
use smallvec::SmallVec;

use super::clock::now;
use crate::cache::{Access, CacheWorker, StoredObject};

/// What one worker spends on them.
const BUDGET: usize = 4 << 20;

/// About what an entry takes beside its texts.
const ENTRY_SIZE: usize = 256;

/// Room for most heads, so that writing one does not reallocate.
const USUAL_HEAD: usize = 512;

/// A request's Host and target, exactly as they were sent.
pub struct PlainUrl(SmallVec<[u8; 256]>);

impl PlainUrl {
    pub fn new(host: &[u8], target: &str) -> Self {
        let mut url = SmallVec::from_slice(target.as_bytes());
        url.push(b' ');
        url.extend_from_slice(host);
        Self(url)
    }

    /// The target, if it is a path as hyper would read it, and the Host.
    pub(super) fn parts(&self) -> Option<(PathAndQuery, HeaderValue)> {
        let (text, space) = (Bytes::copy_from_slice(&self.0), memchr::memchr(b' ', &self.0)?);
        let target = PathAndQuery::from_maybe_shared(text.slice(..space)).ok();
        let host = HeaderValue::from_maybe_shared(text.slice(space + 1..)).ok();
        target.filter(|_| text.starts_with(b"/")).zip(host)
    }
}

pub struct PlainHit {
    /// As it is sent, up to the value of Age, which is the last header.
    pub head: Rc<[u8]>,
    pub age: u64,
    pub body: Bytes,
}

impl PlainHit {
    pub(super) fn new(response: &Response<()>, age: u64, body: Bytes) -> Self {
        let (mut head, status) = (Vec::with_capacity(USUAL_HEAD), response.status());
        let reason = status.canonical_reason().unwrap_or_default();
        for text in ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\n"] {
            head.extend_from_slice(text.as_bytes());
        }
        for (name, value) in response.headers().iter().filter(|(name, _)| *name != AGE) {
            for bytes in [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"] {
                head.extend_from_slice(bytes);
            }
        }
        if status != StatusCode::NOT_MODIFIED {
            head.extend_from_slice(b"content-length: ");
            head.extend_from_slice(itoa::Buffer::new().format(body.len()).as_bytes());
            head.extend_from_slice(b"\r\n");
        }
        head.extend_from_slice(b"age: ");
        Self { head: head.into(), age, body }
    }
}

/// What a kept response was made from.
pub struct HitSource {
    pub route: usize,
    pub access: Access,
    /// Weak, so that the RAM tier alone decides what stays in memory.
    pub object: Weak<StoredObject>,
}

struct KeptResponse {
    source: HitSource,
    head: Rc<[u8]>,
}

#[derive(Default)]
pub struct ReadyHits {
    responses: RefCell<HashMap<Box<[u8]>, KeptResponse>>,
    size: Cell<usize>,
}

impl ReadyHits {
    /// The response for a URL, and its route.
    pub fn find(&self, cache: &CacheWorker, url: &PlainUrl) -> Option<(PlainHit, usize)> {
        let responses = self.responses.borrow();
        let KeptResponse { source, head } = responses.get(&url.0[..])?;
        let (object, now) = (source.object.upgrade()?, now());
        if !cache.may_reuse(&object) || !object.freshness(now).is_fresh(now) {
            return None;
        }
        cache.record_hit(&object, source.access);
        let (age, body) = (object.head.freshness.age(now), object.inline.clone());
        Some((PlainHit { head: head.clone(), age, body }, source.route))
    }

    pub fn keep(&self, url: &PlainUrl, source: HitSource, PlainHit { head, .. }: &PlainHit) {
        let size = ENTRY_SIZE + url.0.len() + head.len();
        if self.size.get() + size > BUDGET {
            // Those that are still in use come back with their next hit.
            self.clear();
        }
        self.size.update(|total| total + size);
        self.responses
            .borrow_mut()
            .insert(url.0[..].into(), KeptResponse { source, head: head.clone() });
    }

    pub fn clear(&self) {
        self.responses.borrow_mut().clear();
        self.size.set(0);
    }
}
