//! A client's service, wrapped so that it records each request's progress in an [`Activity`].

use std::cell::Cell;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, Version};
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use pin_project_lite::pin_project;

use super::activity::Activity;
use super::service::{Reread, ResponseBody};

/// Ends the connection: nothing after such a request can be trusted to be another.
#[derive(Debug, thiserror::Error)]
#[error("the request's body is framed ambiguously")]
pub struct AmbiguousFraming;

/// What the last request means for the way that its connection ends.
#[derive(Clone, Copy, Default)]
pub struct LastRequest {
    pub has_body: bool,
    pub is_http10: bool,
}

pub struct TrackedService<S> {
    service: S,
    activity: Rc<Activity>,
    pub last: Cell<LastRequest>,
}

impl<S> TrackedService<S> {
    pub fn new(service: S, activity: Rc<Activity>) -> Self {
        Self { service, activity, last: Cell::default() }
    }
}

impl<S, B> hyper::service::Service<Request<Incoming>> for TrackedService<S>
where
    S: tower::Service<Request<Incoming>, Response = Response<B>, Error = Infallible> + Clone,
    S::Future: Unpin,
    B: ResponseBody,
{
    type Response = Response<TrackedBody<B>>;
    type Error = AmbiguousFraming;
    type Future = ResponseFuture<Either<Ready<Result<Response<B>, Infallible>>, S::Future>>;

    fn call(&self, request: Request<Incoming>) -> Self::Future {
        let head = self.activity.request_began();
        let guard = RequestGuard { activity: self.activity.clone(), waiting: false };
        let (has_body, version) = (!request.body().is_end_stream(), request.version());
        let before =
            self.last.replace(LastRequest { has_body, is_http10: version == Version::HTTP_10 });
        let ambiguous = has_body && head.is_ambiguous(request.headers());
        let mut response = (!ambiguous).then(|| self.service.clone().call(request));
        let http1 = version < Version::HTTP_2;
        // After an upload, hyper may take the next request before the last response has left. If
        // that request began now, it would hold up all that share its work until the client read.
        let queued = http1 && before.has_body;
        self.activity.queued.set(queued);
        // hyper can reuse its read buffer only once the request has been dropped.
        let early = response.as_mut().filter(|_| http1 && !queued);
        let response = match early.and_then(FutureExt::now_or_never) {
            Some(answered) => Some(Either::Left(ready(answered))),
            None => response.map(Either::Right),
        };
        ResponseFuture { response, guard: Some(guard), http1 }
    }
}

/// One request, from its head until the last of its response has been handed to hyper.
struct RequestGuard {
    activity: Rc<Activity>,
    waiting: bool,
}

impl RequestGuard {
    fn set_waiting(&mut self, waiting: bool) {
        match (std::mem::replace(&mut self.waiting, waiting), waiting) {
            (false, true) => self.activity.wait_began(),
            (true, false) => self.activity.wait_ended(),
            _ => {}
        }
    }
}

impl Drop for RequestGuard {
    fn drop(&mut self) {
        self.set_waiting(false);
        self.activity.request_ended();
    }
}

pin_project! {
    pub struct ResponseFuture<F> {
        #[pin]
        response: Option<F>,
        guard: Option<RequestGuard>,
        http1: bool,
    }
}

impl<F: Future<Output = Result<Response<B>, Infallible>>, B: ResponseBody> Future
    for ResponseFuture<F>
{
    type Output = Result<Response<TrackedBody<B>>, AmbiguousFraming>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (Some(response), Some(mut guard)) = (this.response.as_pin_mut(), this.guard.take())
        else {
            return Poll::Ready(Err(AmbiguousFraming));
        };
        let polled = response.poll(context);
        guard.set_waiting(polled.is_pending());
        guard.activity.head_is_due.set(polled.is_pending());
        let Poll::Ready(Ok(mut response)) = polled else {
            *this.guard = Some(guard);
            return Poll::Pending;
        };
        guard.activity.had_plain_hit.set(response.body().is_plain_hit());
        if *this.http1 && guard.activity.is_draining() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        Poll::Ready(Ok(response.map(|body| TrackedBody { body, guard })))
    }
}

pub struct TrackedBody<B> {
    body: B,
    guard: RequestGuard,
}

impl<B: Body + Unpin> Body for TrackedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        self.guard.set_waiting(frame.is_pending());
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl<B: ResponseBody> ResponseBody for TrackedBody<B> {
    fn reread(&self) -> Option<Reread> {
        self.body.reread()
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use bytes::Bytes;
    use http_body_util::{BodyExt, Full};
    use hyper::server::conn::http1;
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};
    use tokio::task::{LocalSet, spawn_local};

    use super::*;
    use crate::server::tracked_stream::TrackedStream;

    /// The clock is paused, so this ends when nothing else can move.
    async fn settle() {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_behind_an_upload_begins_when_the_last_response_has_left() {
        let (called, begun) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        let counts = (called.clone(), begun.clone());
        // It answers before an upload has ended, with more than the connection takes at once.
        let service = tower::service_fn(move |request: Request<Incoming>| {
            let (called, begun) = counts.clone();
            called.update(|count| count + 1);
            Box::pin(async move {
                begun.update(|count| count + 1);
                spawn_local(request.into_body().collect());
                Ok(Response::new(Full::new(Bytes::from(vec![0; 2000]))))
            })
        });
        let activity = Rc::new(Activity::new(Instant::now()));
        let service = TrackedService::new(service, activity.clone());
        let (mut client, server) = duplex(1500);
        let server = TrackedStream::new(server, activity);
        let simulation = async {
            spawn_local(
                http1::Builder::new()
                    .half_close(true)
                    .serve_connection(TokioIo::new(server), service),
            );
            client.write_all(b"POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\na").await.unwrap();
            settle().await;
            client.write_all(b"bGET / HTTP/1.1\r\n\r\n").await.unwrap();
            settle().await;
            assert_eq!((called.get(), begun.get()), (2, 1));
            client.read_exact(&mut [0; 2000]).await.unwrap();
            settle().await;
            assert_eq!(begun.get(), 2);
        };
        LocalSet::new().run_until(simulation).await;
    }
}
