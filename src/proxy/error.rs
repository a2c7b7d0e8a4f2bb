//! Why a request, or the body of its response, could not be completed.

use std::borrow::Cow;

use http::StatusCode;

use super::purge_request::PurgeError;
use crate::origin::OriginError;
use crate::route::Refusal;

/// An error as the client is told it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct RequestError {
    pub status: StatusCode,
    pub blame: Blame,
    pub message: Cow<'static, str>,
    /// S3's name for the error, where the status alone does not tell it.
    pub s3_code: Option<&'static str>,
}

/// Whose fault an error is, which decides whether a stale copy may be sent in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Client,
    Origin,
    /// The origin's queue is full or too slow.
    Queue,
    Proxy,
}

impl RequestError {
    pub const STOPPING: Self =
        Self::new(StatusCode::SERVICE_UNAVAILABLE, Blame::Proxy, "the proxy is stopping");
    pub const NOT_CACHED: Self = Self::new(
        StatusCode::GATEWAY_TIMEOUT,
        Blame::Client,
        "only-if-cached was asked, and this is not cached",
    );
    pub const WRONG_LENGTH: Self = Self::new(
        StatusCode::BAD_GATEWAY,
        Blame::Origin,
        "the origin's body is not as long as it said",
    );
    pub const TOO_MANY_RANGES: Self = Self::new(
        StatusCode::RANGE_NOT_SATISFIABLE,
        Blame::Client,
        "the request has too many ranges (limits.ranges)",
    );
    pub const DELETE_LIST_TOO_LONG: Self = Self::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        Blame::Client,
        "the list of objects to delete is longer than 2 MiB",
    );
    pub const DELETE_LIST_CUT: Self = Self::new(
        StatusCode::REQUEST_TIMEOUT,
        Blame::Client,
        "the list of objects to delete did not arrive whole (limits.idle_timeout)",
    );

    const fn new(status: StatusCode, blame: Blame, message: &'static str) -> Self {
        Self { status, blame, message: Cow::Borrowed(message), s3_code: None }
    }

    /// The origin answered a request for more of a body with this error.
    pub fn gap_refused(status: StatusCode) -> Self {
        let message = format!("the origin answered {} for part of the object", status.as_u16());
        Self { status, blame: Blame::Origin, message: message.into(), s3_code: None }
    }
}

impl From<OriginError> for RequestError {
    fn from(error: OriginError) -> Self {
        let status = error.status();
        let blame = match status.is_client_error() {
            true => Blame::Client,
            false if error.is_overload() => Blame::Queue,
            false => Blame::Origin,
        };
        Self { status, blame, message: error.to_string().into(), s3_code: None }
    }
}

impl From<Refusal> for RequestError {
    fn from(refusal: Refusal) -> Self {
        Self {
            s3_code: refusal.s3_code,
            ..Self::new(refusal.status, Blame::Client, refusal.reason)
        }
    }
}

impl From<PurgeError> for RequestError {
    fn from(error: PurgeError) -> Self {
        let (status, blame) = match error {
            PurgeError::Invalid(_) => (StatusCode::BAD_REQUEST, Blame::Client),
            PurgeError::NotDurable(_) => (StatusCode::SERVICE_UNAVAILABLE, Blame::Proxy),
        };
        Self { status, blame, message: error.to_string().into(), s3_code: None }
    }
}

/// Why the bytes of one version could not be had.
#[derive(Clone, Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the object was replaced at the origin")]
    VersionChanged,
    #[error("a block is missing, and cannot be fetched alone")]
    BlockLost,
    #[error(transparent)]
    Failed(#[from] RequestError),
}

impl From<OriginError> for BodyError {
    fn from(error: OriginError) -> Self {
        Self::Failed(error.into())
    }
}
