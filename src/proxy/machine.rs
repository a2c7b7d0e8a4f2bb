//! The life of a read, as a pure state machine: no socket, disk or clock.
//!
//! [`Machine::next`] is the whole table of transitions. It is given an [`Event`] and answers with an
//! [`Action`]. The driver performs the action, which either answers the client or gives the next
//! event. The usual paths are:
//!
//! ```text
//! hit     LookUp -> Fresh -> Send
//! miss    LookUp -> Absent -> Fetch -> Answered -> Send
//! stale   LookUp -> Stale -> Fetch -> OriginError -> SendStale, or Send the origin's error
//! gap     LookUp -> Fresh -> Send, which fetches the missing blocks under the stored validator
//!                            -> VersionChanged or BlockLost -> LookUp again
//!                            -> GapFailed -> Fail, and the stored blocks stay
//! ```
//!
//! `Send` can give an event only before the first byte has gone out. After that, a failure cuts the
//! connection. `R` is a response that could be sent; the machine only passes it along.

mod attempt;
#[cfg(test)]
mod tests;

use http::StatusCode;

use self::attempt::{Attempt, Restart};
pub use self::attempt::{RequestForm, Reuse, Withheld};
use super::error::RequestError;
use super::outcome::StaleReason;
use crate::cache::Version;

/// What the request and its route allow.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestRules {
    /// The cache neither answers it nor keeps its answer, as with a bucket's listing.
    pub bypasses_cache: bool,
    /// The client said `only-if-cached`.
    pub only_if_cached: bool,
    /// The client said `no-store`, or the route is `read_only`.
    pub forbids_storing: bool,
    /// The route has `authorize: origin`.
    pub origin_authorizes: bool,
}

/// A stored response that is no longer fresh, and the occasions on which it may be sent all the same.
#[derive(Debug, PartialEq)]
pub struct StaleCopy<R> {
    pub response: R,
    /// It is within `stale-while-revalidate`.
    pub while_revalidating: bool,
    /// It is within `stale-if-error`.
    pub on_error: bool,
    /// Nothing forbids its use when the origin gives no answer at all.
    pub when_unreachable: bool,
}

#[derive(Debug, PartialEq)]
pub enum Event<R> {
    // What a look-up finds.
    Absent,
    Fresh(R),
    Stale(StaleCopy<R>),
    /// Stale, while the `Retry-After` of an earlier error is still running.
    StaleDuringBackoff(StaleCopy<R>),

    // What a fetch brings. A failure comes with the stale copy, if there is one and it is not purged.
    /// The origin answered this client's own request, or let it have a stored response.
    Answered(R),
    /// The origin answered another client's request, with a response that this one may have.
    Collapsed(R),
    /// The origin answered 429, 500, 502, 503 or 504, to this client or to one that it waited for.
    OriginError(StatusCode, Result<R, Withheld>, Option<StaleCopy<R>>),
    /// No connection, no answer in time, or an answer that is not HTTP.
    OriginUnreachable(RequestError, Option<StaleCopy<R>>),
    /// The origin's queue is full or too slow, so the origin was never asked.
    Overloaded(RequestError, Option<StaleCopy<R>>),
    /// The request cannot be put to the origin.
    Refused(RequestError),
    /// The origin answered another client's request, with a response that this one may not have.
    NotShared(Withheld),
    /// A head was stored or removed between the look-up and the fetch.
    CacheChanged,

    // What can keep a response from being sent.
    /// The origin has another version now.
    VersionChanged(Version),
    /// A block is missing and cannot be fetched alone, usually for want of a strong validator.
    BlockLost {
        version: Version,
        length: Option<u64>,
    },
    /// The origin kept failing to send a missing block. That says nothing about the version.
    GapFailed(RequestError),
    /// A response that cannot be stored does not hold the range that the client asked for.
    RangeMissing,
}

#[derive(Debug, PartialEq)]
pub enum Action<R> {
    LookUp(Reuse),
    /// Joins a fetch of the object or starts one. A fetch revalidates the stale copy, if any.
    Fetch(FetchPlan, Option<R>),
    /// Asks the origin, with the client's credentials, whether it may have this response.
    Authorize(R),
    Send(R),
    /// Under [`StaleReason::WhileRevalidating`] it also starts a revalidation in the background.
    SendStale(R, StaleReason),
    /// Sends the request to the origin as it came, and relays the answer without storing it.
    PassThrough,
    Fail(RequestError),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FetchPlan {
    pub form: RequestForm,
    pub reuse: Reuse,
    /// Whether to give up with [`Event::CacheChanged`] if the look-up is out of date.
    pub checks_lookup: bool,
}

pub struct Machine {
    rules: RequestRules,
    attempt: Attempt,
}

impl Machine {
    pub fn start<R>(rules: RequestRules) -> (Self, Action<R>) {
        let machine = Self { rules, attempt: Attempt::FIRST };
        let first = if rules.bypasses_cache {
            machine.pass_through()
        } else {
            Action::LookUp(machine.attempt.reuse)
        };
        (machine, first)
    }

    pub fn next<R>(&mut self, event: Event<R>) -> Action<R> {
        use Event::*;
        // Where the origin judges each request, nothing is sent without its consent.
        let may_send_stale = !self.rules.origin_authorizes;
        match event {
            Fresh(response) | Collapsed(response) => self.send_if_authorized(response),
            Answered(response) => Action::Send(response),

            StaleDuringBackoff(stale)
                if may_send_stale && (stale.on_error || stale.while_revalidating) =>
            {
                Action::SendStale(stale.response, StaleReason::RetryAfter)
            }
            Stale(stale) if may_send_stale && stale.while_revalidating => {
                Action::SendStale(stale.response, StaleReason::WhileRevalidating)
            }
            Stale(stale) | StaleDuringBackoff(stale) => self.fetch(Some(stale.response)),
            Absent => self.fetch(None),

            OriginError(status, _, Some(stale)) if may_send_stale && stale.on_error => {
                Action::SendStale(stale.response, StaleReason::OriginError(status))
            }
            OriginUnreachable(_, Some(stale)) if may_send_stale && stale.when_unreachable => {
                Action::SendStale(stale.response, StaleReason::Unreachable)
            }
            // A full queue is our own 503 and no outage, so only `stale-if-error` covers it.
            Overloaded(_, Some(stale)) if may_send_stale && stale.on_error => {
                Action::SendStale(stale.response, StaleReason::Overloaded)
            }
            OriginError(_, Ok(response), _) => Action::Send(response),
            OriginUnreachable(error, _) | Overloaded(error, _) => Action::Fail(error),
            Refused(error) | GapFailed(error) => Action::Fail(error),

            NotShared(why) | OriginError(_, Err(why), _) => self.restart(Restart::NotShared(why)),
            CacheChanged => self.restart(Restart::CacheChanged),
            VersionChanged(version) => self.restart(Restart::VersionChanged(version)),
            BlockLost { version, length } => self.restart(Restart::BlockLost { version, length }),
            RangeMissing => self.pass_through(),
        }
    }

    fn send_if_authorized<R>(&self, response: R) -> Action<R> {
        match self.rules {
            RequestRules { origin_authorizes: false, .. } => Action::Send(response),
            RequestRules { only_if_cached: true, .. } => Action::Fail(RequestError::NOT_CACHED),
            _ => Action::Authorize(response),
        }
    }

    fn fetch<R>(&self, stale: Option<R>) -> Action<R> {
        if self.rules.only_if_cached || self.rules.forbids_storing {
            return self.pass_through();
        }
        // A slot can hold a head that no look-up accepts, so a miss checks only once. A revalidation
        // always checks, or it could bring back a head that was purged a moment ago.
        let checks_lookup = stale.is_some() || self.attempt.cause != Some(Restart::CacheChanged);
        let Attempt { form, reuse, .. } = self.attempt;
        Action::Fetch(FetchPlan { form, reuse, checks_lookup }, stale)
    }

    fn restart<R>(&mut self, cause: Restart) -> Action<R> {
        let Some(attempt) = self.attempt.after(cause) else { return self.pass_through() };
        self.attempt = attempt;
        Action::LookUp(attempt.reuse)
    }

    fn pass_through<R>(&self) -> Action<R> {
        match self.rules.only_if_cached {
            true => Action::Fail(RequestError::NOT_CACHED),
            false => Action::PassThrough,
        }
    }
}
