//! `authorize: origin`: asking the origin whether a client may have a response that we hold.

use super::candidate::Candidate;
use super::fetch::failure;
use crate::proxy::fill::Probe;
use crate::proxy::machine::{Event, RequestForm};
use crate::proxy::outcome::{ForwardReason, Outcome};
use crate::proxy::request::RequestContext;

pub async fn authorize(request: &RequestContext, response: Candidate) -> Event<Candidate> {
    let Some(head) = response.shared_head() else { return Event::Answered(response) };
    let probed = async { request.fetch_spec()?.probe(head, true).await };
    match probed.await {
        Ok(Probe::Same(_)) => Event::Answered(response.reported_as(Outcome::Authorized)),
        // It stays stored until a fetch replaces it, since this may be one client's login page.
        Ok(Probe::Different) => Event::VersionChanged(head.version),
        Ok(Probe::Other(refusal)) => Event::Answered(Candidate::Personal(
            refusal,
            RequestForm::Verbatim,
            ForwardReason::Request,
        )),
        Err(error) => failure(error, false, None),
    }
}
