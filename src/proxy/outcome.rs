//! How a request was answered, in the words of Cache-Status (RFC 9211) and of the metrics.

use http::{HeaderValue, StatusCode};

use crate::cache::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit(Source),
    StaleWhileRevalidating,
    /// With the origin's status, if it could be reached.
    StaleOnError(Option<StatusCode>),
    /// The head was stored, but not all the blocks.
    Partial {
        collapsed: bool,
    },
    Revalidated {
        collapsed: bool,
    },
    Fetched {
        why: Forwarded,
        status: StatusCode,
        collapsed: bool,
    },
    /// Passed on, and not stored.
    Relayed(Forwarded),
    /// An error of our own making.
    Error,
}

/// Why a request went to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarded {
    UriMiss,
    VaryMiss,
    Stale,
    Method,
    Bypass,
}

/// The values of the `result` label. The first two are answered without waiting for the origin.
pub const RESULTS: [&str; 7] =
    ["hit", "stale", "partial", "revalidated", "miss", "bypass", "error"];

impl Outcome {
    /// A position in [`RESULTS`].
    pub fn result(self) -> usize {
        match self {
            Self::Hit(_) => 0,
            Self::StaleWhileRevalidating | Self::StaleOnError(_) => 1,
            Self::Partial { .. } => 2,
            Self::Revalidated { .. } => 3,
            Self::Fetched { .. } => 4,
            Self::Relayed(_) => 5,
            Self::Error => 6,
        }
    }

    /// Whether the origin has just vouched for this response to this client. Age says it has not.
    pub fn is_first_hand(self) -> bool {
        matches!(
            self,
            Self::Revalidated { collapsed: false } | Self::Fetched { collapsed: false, .. }
        )
    }

    pub fn cache_status(self) -> HeaderValue {
        let also = |collapsed| if collapsed { "; collapsed" } else { "" };
        let text = match self {
            Self::Hit(Source::Ssd) => return fixed("tenure; hit; detail=ssd"),
            Self::Hit(_) => return fixed("tenure; hit; detail=ram"),
            Self::StaleWhileRevalidating => {
                return fixed("tenure; hit; detail=stale-while-revalidate");
            }
            Self::StaleOnError(None) => return fixed("tenure; fwd=stale; detail=unreachable"),
            Self::Error => return fixed("tenure; detail=error"),
            Self::Fetched { why: Forwarded::UriMiss, collapsed: false, .. } => {
                return fixed("tenure; fwd=uri-miss");
            }
            Self::StaleOnError(Some(status)) => {
                format!("tenure; fwd=stale; fwd-status={}; detail=stale-if-error", status.as_u16())
            }
            Self::Partial { collapsed } => format!("tenure; fwd=partial{}", also(collapsed)),
            Self::Revalidated { collapsed } => {
                format!("tenure; fwd=stale; fwd-status=304{}", also(collapsed))
            }
            Self::Fetched { why: Forwarded::Stale, status, collapsed } => {
                format!("tenure; fwd=stale; fwd-status={}{}", status.as_u16(), also(collapsed))
            }
            Self::Fetched { why, collapsed, .. } => {
                format!("tenure; fwd={}{}", why.token(), also(collapsed))
            }
            Self::Relayed(why @ (Forwarded::Method | Forwarded::Bypass)) => {
                format!("tenure; fwd={}", why.token())
            }
            Self::Relayed(why) => format!("tenure; fwd={}; detail=uncacheable", why.token()),
        };
        HeaderValue::try_from(text).unwrap_or(fixed("tenure"))
    }
}

const fn fixed(text: &'static str) -> HeaderValue {
    HeaderValue::from_static(text)
}

impl Forwarded {
    fn token(self) -> &'static str {
        match self {
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Stale => "stale",
            Self::Method => "method",
            Self::Bypass => "bypass",
        }
    }
}
