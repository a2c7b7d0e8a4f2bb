//! A response that could be sent, as the machine passes it from one action to the next.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response};

use crate::cache::{Head, Source, StoredObject};
use crate::origin::OriginBody;
use crate::proxy::fill::Follower;
use crate::proxy::machine::RequestForm;
use crate::proxy::outcome::{ForwardReason, Outcome};

pub enum Candidate {
    /// Found by a look-up.
    Stored(Rc<StoredObject>, Source, Outcome),
    /// Brought or confirmed by a fill.
    Fetched(Box<FetchedResponse>),
    /// The origin's answer to this client alone, and how the request was put.
    Personal(Box<Response<OriginBody>>, RequestForm, ForwardReason),
}

pub struct FetchedResponse {
    pub head: Arc<Head>,
    pub payload: Payload,
    pub outcome: Outcome,
    /// Only the client whose request went to the origin has any.
    pub cookies: Vec<HeaderValue>,
}

/// Where a head's body is to be had.
pub enum Payload {
    /// All of it is here.
    Inline(Bytes, Source),
    /// In blocks, which may be stored, missing, or on their way in this fill.
    Blocks(Arc<Head>, Option<Follower>),
}

impl Payload {
    /// The body of a head that is in the cache, beside `inline` if it is short.
    pub fn stored(head: &Arc<Head>, inline: Bytes, source: Source) -> Self {
        if head.is_inline() {
            Self::Inline(inline, source)
        } else {
            Self::Blocks(head.clone(), None)
        }
    }
}

impl Candidate {
    /// The head of a response that other clients may have too.
    pub fn shared_head(&self) -> Option<&Arc<Head>> {
        match self {
            Self::Stored(object, ..) => Some(&object.head),
            Self::Fetched(fetched) => Some(&fetched.head),
            Self::Personal(..) => None,
        }
    }

    pub fn stored(&self) -> Option<&Rc<StoredObject>> {
        if let Self::Stored(object, ..) = self { Some(object) } else { None }
    }

    /// Changes how a stored response is reported. Others keep the outcome of their fetch.
    pub fn reported_as(self, outcome: Outcome) -> Self {
        match self {
            Self::Stored(object, source, _) => Self::Stored(object, source, outcome),
            other => other,
        }
    }
}
