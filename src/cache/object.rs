//! A stored head as a worker holds it, parsed.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::HeaderMap;

use super::head::{Head, HeadForm};
use super::names::{ObjectAddress, PurgeSequence};
use super::purges::PurgeStatus;
use super::ram::LoadedRecord;
use crate::rules::{Freshness, Timestamp};
use crate::store::EntryHandle;

/// A stored head, with the body if that is inline.
pub struct StoredObject {
    pub head: Arc<Head>,
    pub inline: Bytes,
    pub(super) address: ObjectAddress,
    pub(super) handle: EntryHandle,
    pub(super) loaded: LoadedRecord,
    pub(super) form: HeadForm,
    /// A detached body's entry, once `inline` has been loaded from it.
    pub(super) body: Option<EntryHandle>,
    /// What all purges up to a sequence number say of it.
    pub(super) checked: Cell<(PurgeSequence, PurgeStatus)>,
    /// Whether it has been used without a look-up, since its worker last thought of evicting it.
    pub(super) is_reused: Cell<bool>,
}

impl StoredObject {
    /// The head's freshness, after any soft purge.
    pub fn freshness(&self, now: Timestamp) -> Freshness {
        self.checked.get().1.apply(self.head.freshness, now)
    }

    /// Its headers and inline body. They are moved if it was read for this caller alone.
    pub fn into_parts(self: Rc<Self>) -> (HeaderMap, Bytes) {
        match Rc::try_unwrap(self) {
            Ok(Self { head, inline, .. }) => (Arc::unwrap_or_clone(head).headers, inline),
            Err(shared) => (shared.head.headers.clone(), shared.inline.clone()),
        }
    }

    pub(super) fn lacks_body(&self) -> bool {
        self.form == HeadForm::Detached && self.body.is_none()
    }
}

pub fn now() -> Timestamp {
    Timestamp(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64))
}

/// A freshness after a soft purge of which the index has kept only the fact. Its time is taken to be
/// the earliest possible, but a second after the response was new, so that it still has a lifetime.
pub fn expired_long_ago(freshness: Freshness, now: Timestamp) -> Freshness {
    let seconds = freshness.age(now).saturating_sub(1);
    freshness.expired(Timestamp(now.0.saturating_sub(seconds.saturating_mul(1000))))
}
