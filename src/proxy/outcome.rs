//! How a request was answered, in the words of Cache-Status (RFC 9211) and of the metrics.

use http::{HeaderValue, StatusCode};

use crate::cache::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit(Source),
    Stale(StaleReason),
    /// The head was stored, but not all the blocks.
    Partial {
        collapsed: bool,
    },
    Revalidated {
        collapsed: bool,
    },
    /// Sent from the cache, after the origin had judged this client's request.
    Authorized,
    Fetched {
        why: ForwardReason,
        status: StatusCode,
        collapsed: bool,
    },
    /// Fetched, and not stored.
    Uncached {
        why: ForwardReason,
        collapsed: bool,
    },
    /// The origin's queue refused it.
    Overloaded,
    /// Any other error of our own making.
    Error,
}

/// Why a stale response was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StaleReason {
    WhileRevalidating,
    OriginError(StatusCode),
    Unreachable,
    /// An earlier error asked for a pause, so the origin was not asked.
    RetryAfter,
    Overloaded,
}

/// Why a request went to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ForwardReason {
    UriMiss,
    VaryMiss,
    Stale,
    Method,
    Bypass,
    /// The origin judges each request.
    Request,
}

/// The values of the `result` label. The first two count as hits.
pub const RESULTS: [&str; 7] =
    ["hit", "stale", "partial", "revalidated", "miss", "bypass", "error"];

/// The values of the `reason` label of stale responses.
pub const STALE_REASONS: [&str; 5] =
    ["while_revalidating", "origin_error", "unreachable", "retry_after", "overloaded"];

impl Outcome {
    /// A position in [`RESULTS`].
    pub fn result(self) -> usize {
        match self {
            Self::Hit(_) => 0,
            Self::Stale(_) => 1,
            Self::Partial { .. } => 2,
            Self::Revalidated { .. } | Self::Authorized => 3,
            Self::Fetched { .. } => 4,
            Self::Uncached { .. } => 5,
            Self::Overloaded | Self::Error => 6,
        }
    }

    /// Whether the origin has just made or confirmed this response for this client. Otherwise it
    /// carries an Age of ours.
    pub fn is_first_hand(self) -> bool {
        matches!(
            self,
            Self::Revalidated { collapsed: false }
                | Self::Fetched { collapsed: false, .. }
                | Self::Uncached { collapsed: false, .. }
        )
    }

    pub fn cache_status(self) -> HeaderValue {
        let also = |collapsed| if collapsed { "; collapsed" } else { "" };
        let text = match self {
            Self::Hit(Source::Ssd) => return fixed("tenure; hit; detail=ssd"),
            Self::Hit(_) => return fixed("tenure; hit; detail=ram"),
            Self::Stale(reason) => return reason.cache_status(),
            Self::Authorized => return fixed("tenure; fwd=request; detail=authorized"),
            Self::Overloaded => return fixed("tenure; detail=overloaded"),
            Self::Error => return fixed("tenure; detail=error"),
            Self::Fetched { why: ForwardReason::UriMiss, collapsed: false, .. } => {
                return fixed("tenure; fwd=uri-miss");
            }
            Self::Partial { collapsed } => format!("tenure; fwd=partial{}", also(collapsed)),
            Self::Revalidated { collapsed } => {
                format!("tenure; fwd=stale; fwd-status=304{}", also(collapsed))
            }
            Self::Fetched { why: ForwardReason::Stale, status, collapsed } => {
                format!("tenure; fwd=stale; fwd-status={}{}", status.as_u16(), also(collapsed))
            }
            Self::Fetched { why, collapsed, .. } => {
                format!("tenure; fwd={}{}", why.token(), also(collapsed))
            }
            Self::Uncached {
                why: why @ (ForwardReason::Method | ForwardReason::Bypass), ..
            } => {
                format!("tenure; fwd={}", why.token())
            }
            Self::Uncached { why, collapsed } => {
                format!("tenure; fwd={}; detail=uncacheable{}", why.token(), also(collapsed))
            }
        };
        composed(text)
    }
}

impl StaleReason {
    /// A position in [`STALE_REASONS`].
    pub fn position(self) -> usize {
        match self {
            Self::WhileRevalidating => 0,
            Self::OriginError(_) => 1,
            Self::Unreachable => 2,
            Self::RetryAfter => 3,
            Self::Overloaded => 4,
        }
    }

    fn cache_status(self) -> HeaderValue {
        match self {
            Self::WhileRevalidating => fixed("tenure; hit; detail=stale-while-revalidate"),
            Self::RetryAfter => fixed("tenure; hit; detail=retry-after"),
            Self::Overloaded => fixed("tenure; hit; detail=overloaded"),
            Self::Unreachable => fixed("tenure; fwd=stale; detail=unreachable"),
            Self::OriginError(status) => composed(format!(
                "tenure; fwd=stale; fwd-status={}; detail=stale-if-error",
                status.as_u16()
            )),
        }
    }
}

impl ForwardReason {
    fn token(self) -> &'static str {
        match self {
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Stale => "stale",
            Self::Method => "method",
            Self::Bypass => "bypass",
            Self::Request => "request",
        }
    }
}

const fn fixed(text: &'static str) -> HeaderValue {
    HeaderValue::from_static(text)
}

fn composed(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(fixed("tenure"))
}
