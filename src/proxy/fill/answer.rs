//! What the origin made of a fill's request, as the waiting clients are told it.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode};

use crate::cache::{Head, ObjectId};
use crate::origin::OriginBody;
use crate::proxy::error::RequestError;
use crate::proxy::machine::RequestForm;
use crate::rules::Audience;

/// A keyed hash of whatever in a request may tell the origin who the client is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct CredentialsHash(pub(super) ObjectId);

#[derive(Clone)]
pub enum FillAnswer {
    Shared(SharedAnswer),
    /// The response is for the leader, whose credentials these are, and for no other client.
    Personal(StatusCode, CredentialsHash),
    Failed(RequestError),
}

#[derive(Clone)]
pub struct SharedAnswer {
    pub head: Arc<Head>,
    pub delivery: Delivery,
    pub audience: Audience,
    /// The leader's, if the audience depends on them.
    pub credentials: Option<CredentialsHash>,
}

/// How the body of a shared answer reaches its clients.
#[derive(Clone)]
pub enum Delivery {
    /// It follows in the fill's channel, and is stored on the way.
    Stored,
    /// It follows in the fill's channel only.
    Unstored,
    /// The stored body still stands. It comes along if it is inline.
    Confirmed(Bytes),
}

impl SharedAnswer {
    /// The status that the origin sent.
    pub fn status(&self) -> StatusCode {
        match self.delivery {
            Delivery::Confirmed(_) => StatusCode::NOT_MODIFIED,
            Delivery::Stored | Delivery::Unstored => self.head.status,
        }
    }
}

/// What only the client whose request went to the origin may have.
pub enum LeaderOnly {
    Cookies(Vec<HeaderValue>),
    /// A stored object that still stands, under headers that cannot be shared.
    Confirmed(SharedAnswer),
    /// A response that cannot be shared, and how the request was put.
    Response(Box<Response<OriginBody>>, RequestForm),
}
