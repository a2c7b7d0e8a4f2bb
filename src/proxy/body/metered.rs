//! The body that hyper polls, which also counts what it hands over.

use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body::{Body, Frame, SizeHint};

use super::reread::{Reread, RereadSource};
use crate::cache::Source;
use crate::proxy::content::Content;
use crate::proxy::error::BodyError;
use crate::proxy::outcome::Outcome;
use crate::proxy::reply::Reply;
use crate::proxy::request::RequestContext;

pub struct ProxyBody {
    content: Content,
    progress: Option<BodyProgress>,
    position: Option<Box<BodyPosition>>,
    /// Whether the server's shortcut could answer the same request.
    pub is_plain_hit: bool,
}

/// Where in its object the last frame lay.
struct BodyPosition {
    source: Rc<RereadSource>,
    last_frame: Range<u64>,
    is_repeatable: bool,
}

/// What has been sent of a streamed response. It is recorded when the body is dropped.
struct BodyProgress {
    request: Rc<RequestContext>,
    status: StatusCode,
    outcome: Outcome,
    bytes: u64,
}

impl ProxyBody {
    /// For a response that has been recorded already.
    pub fn recorded(content: Content) -> Self {
        Self { content, progress: None, position: None, is_plain_hit: false }
    }

    pub fn response(mut reply: Reply, request: Rc<RequestContext>) -> Response<Self> {
        let (status, outcome) = (reply.status, reply.outcome);
        let streams =
            request.recorder().head(status, outcome, &reply.content, request.started.elapsed());
        let position = reply.reread_from.take().map(|(head, offset)| {
            let source = RereadSource::new(request.clone(), head);
            Box::new(BodyPosition { source, last_frame: offset..offset, is_repeatable: false })
        });
        let progress = streams.then(|| BodyProgress { request, status, outcome, bytes: 0 });
        let is_plain_hit = reply.is_plain_hit;
        reply.into_response(|content| Self { content, progress, position, is_plain_hit })
    }

    /// A way to get the last frame's bytes again, if there is one.
    pub fn reread(&self) -> Option<Reread> {
        let position = self.position.as_ref().filter(|position| position.is_repeatable)?;
        Some(position.source.of(position.last_frame.clone()))
    }
}

impl Body for ProxyBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let polled = ready!(self.content.poll(context));
        if let (Some(position), Some(Ok((frame, source)))) = (&mut self.position, &polled) {
            let start = position.last_frame.end;
            position.last_frame = start..start + frame.data_ref().map_or(0, Bytes::len) as u64;
            position.is_repeatable =
                *source != Some(Source::Origin) || position.source.can_refetch();
        }
        match (&mut self.progress, &polled) {
            (Some(progress), Some(Ok((frame, source)))) => {
                let size = frame.data_ref().map_or(0, Bytes::len);
                progress.request.recorder().bytes(size, *source);
                progress.bytes += size as u64;
            }
            (Some(progress), Some(Err(error))) => {
                let route = &progress.request.route().name;
                tracing::debug!(route, "a response was cut: {error}");
                progress.outcome = Outcome::Error;
            }
            _ => {}
        }
        Poll::Ready(polled.map(|polled| polled.map(|(frame, _)| frame)))
    }

    fn is_end_stream(&self) -> bool {
        self.content.has_ended()
    }

    fn size_hint(&self) -> SizeHint {
        self.content.size_hint()
    }
}

impl Drop for BodyProgress {
    fn drop(&mut self) {
        let duration = self.request.started.elapsed();
        self.request.recorder().end(self.status, self.outcome, self.bytes, duration);
    }
}
