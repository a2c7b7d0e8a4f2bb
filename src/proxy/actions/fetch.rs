//! Joining or starting a fetch, and deciding what its answer means for this request.

use std::rc::Rc;
use std::sync::Arc;

use http::StatusCode;

use super::candidate::{Candidate, FetchedResponse, Payload};
use super::look_up::{LastLookup, stale_copy, wants_another_version};
use crate::cache::{Head, PurgeStatus, Source, StoredObject};
use crate::proxy::clock::now;
use crate::proxy::error::{Blame, RequestError};
use crate::proxy::fill::{
    Delivery, FetchOrder, FetchSpec, FillAnswer, Follower, LeaderOnly, SharedAnswer, is_far,
};
use crate::proxy::machine::{Event, FetchPlan, RequestForm, Reuse, StaleCopy, Withheld};
use crate::proxy::outcome::{ForwardReason, Outcome};
use crate::proxy::request::RequestContext;
use crate::proxy::selection::selected_spans;
use crate::rules::{self, Audience, Usability, Vary};

pub async fn fetch(
    request: &RequestContext,
    plan: FetchPlan,
    stale: Option<Candidate>,
    last: &mut LastLookup,
) -> Event<Candidate> {
    let spec = match request.fetch_spec() {
        Ok(spec) => spec,
        Err(error) => return Event::Refused(error),
    };
    let stored = stale.as_ref().and_then(Candidate::stored);
    let why = match stored {
        Some(_) => ForwardReason::Stale,
        None if last.selector.is_empty() => ForwardReason::UriMiss,
        None => ForwardReason::VaryMiss,
    };
    let must_ask_alone =
        stored.is_some_and(|stored| needs_own_answer(request, &spec, &stored.head));
    let order = FetchOrder {
        spec: spec.clone(),
        stale: stored.cloned(),
        purge_sequence: last.purge_sequence,
        form: plan.form,
        reuse: if must_ask_alone { Reuse::OnlyStored } else { plan.reuse },
    };
    let lookup = last.lookup.as_ref().filter(|_| plan.checks_lookup);
    let Some(joined) = order.join_or_start(&last.selector, lookup) else {
        return Event::CacheChanged;
    };

    let answer = joined.follower.answer().await;
    let collapsed = joined.leader.is_none();
    let leader = joined.leader.and_then(|mut leader| leader.try_recv().ok());
    let stale = || stale.and_then(|stale| stale_copy(request, stale));
    let waiter = Waiter { request, spec: &spec, why, collapsed };
    let (status, response) = match (answer, leader) {
        (FillAnswer::Failed(error), _) => return failure(error, collapsed, stale()),
        (_, Some(LeaderOnly::Response(response, form))) => {
            (response.status(), Ok(Candidate::Personal(response, form, why)))
        }
        (_, Some(LeaderOnly::Confirmed(answer))) => {
            (StatusCode::NOT_MODIFIED, Ok(waiter.candidate(answer, joined.follower, None)))
        }
        (FillAnswer::Personal(status, credentials), _) => {
            let is_alike = credentials == spec.credentials();
            (status, Err(if is_alike { Withheld::Personal } else { Withheld::OtherCredentials }))
        }
        (FillAnswer::Shared(answer), cookies) => (
            answer.status(),
            match waiter.obstacle(&answer, last) {
                Some(why) => Err(why),
                None => Ok(waiter.candidate(answer, joined.follower, cookies)),
            },
        ),
    };
    match response {
        response if rules::is_origin_error(status) => Event::OriginError(status, response, stale()),
        Ok(response) if collapsed => Event::Collapsed(response),
        Ok(response) => Event::Answered(response),
        Err(why) => Event::NotShared(why),
    }
}

/// Starts a revalidation that nobody waits for, unless one is running. If the origin is busy, it is
/// left to a later request.
pub(super) fn revalidate_in_background(
    request: &RequestContext,
    stale: &Rc<StoredObject>,
    last: &LastLookup,
) {
    let Some(spec) = request.fetch_spec().ok().filter(|_| !request.rules().forbids_storing) else {
        return;
    };
    if !spec.context.client.has_spare_capacity(request.route().origin) {
        return;
    }
    let order = FetchOrder {
        spec,
        stale: Some(stale.clone()),
        purge_sequence: last.purge_sequence,
        form: RequestForm::Blocks,
        reuse: Reuse::Anything,
    };
    order.join_or_start(&last.selector, last.lookup.as_ref());
}

/// The event for an origin that gave no answer.
pub(super) fn failure(
    error: RequestError,
    collapsed: bool,
    stale: Option<StaleCopy<Candidate>>,
) -> Event<Candidate> {
    match error.blame {
        Blame::Origin => Event::OriginUnreachable(error, stale),
        Blame::Queue => Event::Overloaded(error, stale),
        // Something about the other client's request, or its worker, stopped that fetch.
        Blame::Client | Blame::Proxy if collapsed => Event::NotShared(Withheld::Personal),
        Blame::Client | Blame::Proxy => Event::Refused(error),
    }
}

/// Whether another client's revalidation of `stale` would be of no use to this request.
fn needs_own_answer(request: &RequestContext, spec: &FetchSpec, stale: &Head) -> bool {
    let freshness = stale.freshness;
    let is_validated_per_client =
        !freshness.has_lifetime() && (spec.has_credentials || !freshness.allows_stale());
    is_validated_per_client || wants_another_version(request, stale)
}

/// A request that has waited for a fill's answer.
struct Waiter<'a> {
    request: &'a RequestContext,
    spec: &'a FetchSpec,
    why: ForwardReason,
    /// Whether the fill is another request's.
    collapsed: bool,
}

impl Waiter<'_> {
    /// What keeps this client from having the answer, if anything does. A lifetime that has run out
    /// does not: the answer is younger than any that a new request could bring as soon.
    fn obstacle(&self, answer: &SharedAnswer, last: &mut LastLookup) -> Option<Withheld> {
        let (request, head) = (self.request, &*answer.head);
        if !self.collapsed {
            return None;
        }
        if head.key != request.key || !head.suits(|vary| request.selector(vary)) {
            last.selector = request.selector(&Vary::of(&head.headers));
            return Some(Withheld::OtherVariant);
        }
        if request.cache().purge_status(request.address.id, head) != PurgeStatus::Unaffected {
            return Some(Withheld::OtherVariant);
        }
        let is_too_old = request.directives.narrows_freshness()
            && head.freshness.usability(now(), &request.directives) == Usability::Stale;
        match answer.audience {
            Audience::SameCredentials if answer.credentials != Some(self.spec.credentials()) => {
                Some(Withheld::OtherCredentials)
            }
            Audience::Requester => Some(Withheld::Personal),
            _ if is_too_old || !request.may_have(head) || wants_another_version(request, head) => {
                Some(Withheld::Personal)
            }
            _ => None,
        }
    }

    fn candidate(
        &self,
        answer: SharedAnswer,
        follower: Follower,
        leader: Option<LeaderOnly>,
    ) -> Candidate {
        let (&Self { why, collapsed, .. }, SharedAnswer { head, delivery, .. }) = (self, answer);
        let (payload, outcome) = match delivery {
            Delivery::Confirmed(inline) => {
                (Payload::stored(&head, inline, Source::Ram), Outcome::Revalidated { collapsed })
            }
            Delivery::Stored => (
                self.arriving(&head, follower),
                Outcome::Fetched { why, status: head.status, collapsed },
            ),
            Delivery::Unstored => {
                (self.arriving(&head, follower), Outcome::Uncached { why, collapsed })
            }
        };
        let cookies = match leader {
            Some(LeaderOnly::Cookies(cookies)) => cookies,
            _ => Vec::new(),
        };
        Candidate::Fetched(Box::new(FetchedResponse { head, payload, outcome, cookies }))
    }

    /// A range far ahead of another request's fill is fetched sooner as a gap of its own.
    fn arriving(&self, head: &Arc<Head>, follower: Follower) -> Payload {
        let spans =
            head.length.and_then(|length| selected_spans(self.request, &head.headers, length));
        let wants_far = spans.iter().flatten().any(|span| is_far(&follower, head, span.start));
        Payload::Blocks(head.clone(), (!(self.collapsed && wants_far)).then_some(follower))
    }
}
