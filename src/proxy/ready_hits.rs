//! The responses to a worker's hot plain hits, ready to be sent again.
//!
//! That saves routing and header work only: the cache is asked each time whether the object is still
//! stored, unpurged and fresh.

use std::cell::{Cell, RefCell};
use std::io::Write;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::FutureExt;
use http::header::AGE;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue};
use smallvec::SmallVec;

use super::clock::now;
use crate::cache::{Access, CacheWorker, ObjectAddress, StoredObject};

/// What one worker spends on them.
const BUDGET: usize = 4 << 20;

/// About what an entry takes beside its texts.
const ENTRY_SIZE: usize = 256;

/// Room for most heads, so that writing one allocates once.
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

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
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
    pub head: Rc<Vec<u8>>,
    pub age: u64,
    pub body: Bytes,
}

impl PlainHit {
    pub(super) fn new(headers: &HeaderMap, age: u64, body: Bytes) -> Self {
        let mut head = Vec::with_capacity(USUAL_HEAD);
        head.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
        for (name, value) in headers.iter().filter(|(name, _)| *name != AGE) {
            head.extend_from_slice(name.as_ref());
            head.extend_from_slice(b": ");
            head.extend_from_slice(value.as_bytes());
            head.extend_from_slice(b"\r\n");
        }
        // Writing to a vector cannot fail.
        _ = write!(head, "content-length: {}\r\nage: ", body.len());
        Self { head: Rc::new(head), age, body }
    }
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
    head: Rc<Vec<u8>>,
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

    pub fn keep(&self, url: &PlainUrl, source: HitSource, PlainHit { head, .. }: &PlainHit) {
        let size = ENTRY_SIZE + url.0.len() + source.key.len() + head.capacity();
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
