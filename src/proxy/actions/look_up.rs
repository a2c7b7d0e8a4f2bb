//! Looking for a stored response, and judging how fresh it is.

use super::candidate::Candidate;
use crate::cache::{Head, Lookup, PurgeSequence, PurgeStatus};
use crate::proxy::clock::now;
use crate::proxy::machine::{Event, Reuse, StaleCopy};
use crate::proxy::outcome::Outcome;
use crate::proxy::request::RequestContext;
use crate::rules::{self, Usability};

/// What a fetch needs to know of the look-up before it.
#[derive(Default)]
pub struct LastLookup {
    pub(super) lookup: Option<Lookup>,
    /// The last purge before it began.
    pub(super) purge_sequence: PurgeSequence,
    /// The request's selector, once any response has told what the object varies on.
    pub(super) selector: Vec<u8>,
}

pub async fn look_up(
    request: &RequestContext,
    reuse: Reuse,
    last: &mut LastLookup,
) -> Event<Candidate> {
    last.purge_sequence = request.cache().purge_sequence();
    let mut lookup = request.look_up(request.access).await;
    let found = lookup.object.take().filter(|(object, _)| {
        let head = &object.head;
        (head.has_body || request.is_head()) && reuse.allows(head.version) && request.may_have(head)
    });
    if !lookup.selector.is_empty() {
        last.selector = std::mem::take(&mut lookup.selector);
    }
    last.lookup = Some(lookup);
    let Some((object, source)) = found else { return Event::Absent };

    let now = now();
    let is_fresh = object.freshness(now).usability(now, &request.directives) == Usability::Fresh
        && !wants_another_version(request, &object.head);
    let response = Candidate::Stored(object, source, Outcome::Hit(source));
    if is_fresh {
        return Event::Fresh(response);
    }
    match stale_copy(request, response) {
        None => Event::Absent,
        Some(stale) if request.context.is_backing_off(request.routed.route, request.address) => {
            Event::StaleDuringBackoff(stale)
        }
        Some(stale) => Event::Stale(stale),
    }
}

/// The version that the client names may be newer than this one, so only the origin can refuse it.
pub(super) fn wants_another_version(request: &RequestContext, head: &Head) -> bool {
    request.is_conditional
        && head.status.is_success()
        && rules::names_another_version(&request.head.headers, &head.headers)
}

/// How a stored response may be used at this moment. `None` if it has been purged.
pub(super) fn stale_copy(
    request: &RequestContext,
    response: Candidate,
) -> Option<StaleCopy<Candidate>> {
    let (head, now, directives) = (response.shared_head()?, now(), &request.directives);
    let purge = request.cache().purge_status(request.address.id, head);
    let freshness = purge.apply(head.freshness, now);
    let suits = !wants_another_version(request, head);
    (purge != PurgeStatus::Purged).then(|| StaleCopy {
        while_revalidating: suits
            && freshness.usability(now, directives) == Usability::StaleWhileRevalidating,
        on_error: suits && freshness.serves_on_error(now, directives),
        when_unreachable: suits && freshness.serves_when_unreachable(now),
        response,
    })
}
