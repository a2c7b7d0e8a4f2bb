//! A purge as an operator asks for it, and why it may fail.

use serde::{Deserialize, Serialize};

use crate::route::Refusal;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeRequest {
    pub target: PurgeTarget,
    /// Makes the objects stale instead of dropping them.
    pub soft: bool,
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
