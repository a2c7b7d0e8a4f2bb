//! A purge as an operator asks for it, and why it may fail.

use http::request::Parts;
use serde::{Deserialize, Serialize};

use crate::route::{Refusal, client_url};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeRequest {
    pub target: PurgeTarget,
    /// Makes the objects stale instead of dropping them.
    pub soft: bool,
}

impl PurgeRequest {
    /// What a PURGE on the public port asks for. A final `*` makes a prefix, as it does in nginx.
    pub fn of(request: &Parts) -> Self {
        let url =
            client_url(request, request.uri.path_and_query().map_or("/", |each| each.as_str()));
        let target = match url.strip_suffix('*') {
            Some(prefix) => PurgeTarget::Prefix(prefix.to_owned()),
            None => PurgeTarget::Url(url),
        };
        Self { target, soft: false }
    }
}

/// URLs and prefixes are as a client would write them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PurgeTarget {
    Url(String),
    Prefix(String),
    Tag(String),
    All,
}

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error("{0}")]
    Invalid(String),
    /// It holds in this process, but a crash could undo it.
    #[error("the purge could not be made durable: {0}")]
    NotDurable(String),
}

impl From<Refusal> for PurgeError {
    fn from(refusal: Refusal) -> Self {
        Self::Invalid(refusal.reason.to_owned())
    }
}
