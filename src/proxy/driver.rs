//! Performs the actions of the [`Machine`] until one answers the client.

use std::rc::Rc;

use super::actions::{self, LastLookup};
use super::machine::{Action, Machine};
use super::reply::Reply;
use super::request::RequestContext;

/// Answers a GET or HEAD. What a hit does not need is boxed, which keeps the future of every request
/// within the allocator's small sizes.
pub async fn read(request: &Rc<RequestContext>) -> Reply {
    let (mut machine, mut action) = Machine::start(request.rules());
    let mut last = LastLookup::default();
    loop {
        let answered = match action {
            Action::LookUp(reuse) => Err(actions::look_up(request, reuse, &mut last).await),
            Action::Fetch(plan, stale) => {
                Err(Box::pin(actions::fetch(request, plan, stale, &mut last)).await)
            }
            Action::Authorize(response) => {
                Err(Box::pin(actions::authorize(request, response)).await)
            }
            Action::Send(response) => actions::send(request, response).await,
            Action::SendStale(response, reason) => {
                Box::pin(actions::send_stale(request, response, reason, &last)).await
            }
            Action::PassThrough => Ok(Box::pin(actions::pass_through(request)).await),
            Action::Fail(error) => Ok(error.into()),
        };
        match answered {
            Ok(reply) => return reply,
            Err(event) => action = machine.next(event),
        }
    }
}
