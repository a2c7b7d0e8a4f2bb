//! Responses that go from the origin to one client, without being stored.

use futures_util::{StreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode};

use crate::cache::Source;
use crate::origin::OriginBody;
use crate::proxy::content::Content;
use crate::proxy::error::RequestError;
use crate::proxy::fill::{BodyExtent, RangedBody};
use crate::proxy::machine::RequestForm;
use crate::proxy::outcome::{ForwardReason, Outcome};
use crate::proxy::reply::Reply;
use crate::proxy::request::RequestContext;
use crate::proxy::selection::{label_spans, selected_spans, unmet_precondition};

pub async fn pass_through(request: &RequestContext) -> Reply {
    let exchange = async {
        let response = request.context.fetch(request.routed.route, &request.upstream()?).await?;
        Ok(relayed(response, ForwardReason::Bypass))
    };
    exchange.await.unwrap_or_else(|error: RequestError| error.into())
}

/// The origin's response as it is.
pub fn relayed(response: Response<OriginBody>, why: ForwardReason) -> Reply {
    let is_fragment = response.status() == StatusCode::OK
        && BodyExtent::of(&response).is_some_and(|extent| extent.is_fragment());
    let (parts, body) = response.into_parts();
    let status = if is_fragment { StatusCode::PARTIAL_CONTENT } else { parts.status };
    let outcome = Outcome::Uncached { why, collapsed: false };
    Reply::new(status, parts.headers, Content::Relayed(Box::new(body)), outcome)
}

/// The answer to a fetch, when it proves to be for one client only. Unless the request went as it
/// came, the client's conditions and range are applied here. `None` if it lacks that range.
pub(super) fn relay_personal(
    request: &RequestContext,
    response: Response<OriginBody>,
    form: RequestForm,
    why: ForwardReason,
) -> Option<Reply> {
    if form == RequestForm::Verbatim {
        return Some(relayed(response, why));
    }
    let (extent, outcome) =
        (BodyExtent::of(&response), Outcome::Uncached { why, collapsed: false });
    let is_partial = response.status() == StatusCode::PARTIAL_CONTENT
        || extent.as_ref().is_some_and(|extent| extent.is_labelled);
    let status = if is_partial { StatusCode::OK } else { response.status() };
    if let Some(reply) = unmet_precondition(request, status, response.headers(), outcome) {
        return Some(reply);
    }
    if !is_partial || form == RequestForm::Whole || request.ranges.is_none() {
        return Some(relayed(response, why));
    }

    let (extent, length) = extent.and_then(|extent| Some((extent, extent.length?)))?;
    let spans = selected_spans(request, response.headers(), length)?;
    let [span] = &spans[..] else { return None };
    if !extent.contains(span.start) || !extent.contains(span.end - 1) {
        return None;
    }
    let (parts, body) = response.into_parts();
    let mut reply = Reply::empty(status, parts.headers, outcome);
    reply.headers.remove(CONTENT_LENGTH);
    label_spans(&mut reply, &spans, length);
    let unread = (RangedBody::new(body, &extent), span.clone());
    let pieces = stream::try_unfold(unread, |(mut body, wanted)| async move {
        let piece = body.next_within(&wanted).await?;
        Ok(piece.map(|piece| ((piece, Some(Source::Origin)), (body, wanted))))
    });
    let remaining = Some(span.end - span.start);
    reply.content = Content::Pieces { pieces: pieces.boxed_local(), remaining };
    Some(reply)
}
