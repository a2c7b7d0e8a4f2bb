//! Why a request could not be answered as planned.

use std::borrow::Cow;

use http::StatusCode;

use crate::origin::OriginError;
use crate::route::Refusal;

/// An error as the client is told it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Fault {
    pub status: StatusCode,
    pub message: Cow<'static, str>,
}

impl Fault {
    pub const BUSY: Self = Self::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "too many origin requests are in progress (limits.fills)",
    );
    pub const STOPPING: Self = Self::new(StatusCode::SERVICE_UNAVAILABLE, "the proxy is stopping");
    pub const NOT_CACHED: Self =
        Self::new(StatusCode::GATEWAY_TIMEOUT, "only-if-cached was asked, and this is not cached");
    pub const WRONG_LENGTH: Self =
        Self::new(StatusCode::BAD_GATEWAY, "the origin's body is not as long as it said");
    pub const TOO_MANY_RANGES: Self = Self::new(
        StatusCode::RANGE_NOT_SATISFIABLE,
        "the request has too many ranges (limits.ranges)",
    );

    const fn new(status: StatusCode, message: &'static str) -> Self {
        Self { status, message: Cow::Borrowed(message) }
    }
}

impl From<OriginError> for Fault {
    fn from(error: OriginError) -> Self {
        Self { status: error.status(), message: error.to_string().into() }
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.status, refusal.reason)
    }
}

/// Why the bytes of one version could not be had. Before the first byte is sent, the first two
/// only make the request start again.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Setback {
    #[error("the object was replaced at the origin")]
    Changed,
    #[error("a block is missing, and cannot be fetched alone")]
    Incomplete,
    #[error(transparent)]
    Failed(Fault),
}
