//! The proxy as one worker thread sees it, and the tower service for each of its connections.

use std::convert::Infallible;
use std::future::ready;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::{Body, Incoming};

use super::body::ProxyBody;
use super::driver::read;
use super::error::RequestError;
use super::inspect::{Inspection, inspect};
use super::outcome::{ForwardReason, Outcome};
use super::purge::purge;
use super::purge_request::{PurgeError, PurgeRequest};
use super::ready_hits::{PlainHit, PlainUrl};
use super::recorder::Recorder;
use super::reply::Reply;
use super::request::{RequestContext, RoutedRequest};
use super::settings::Settings;
use super::state::{ProxyState, WorkerState};
use super::warm::{WarmOutcome, warm};
use super::write::write;
use crate::route::Peer;

#[derive(Clone)]
pub struct Worker(Rc<WorkerState>);

impl Worker {
    pub(super) fn new(shared: Arc<ProxyState>) -> Self {
        Self(Rc::new(WorkerState::new(shared)))
    }

    pub fn connection(&self, peer: Peer) -> ConnectionService {
        ConnectionService { worker: self.0.clone(), peer }
    }

    /// The response to a plain request, if it is ready to be sent.
    pub fn ready_hit(&self, url: &PlainUrl) -> Option<PlainHit> {
        self.0.ready_hit(url)
    }

    /// Whether [`Self::plain_hit`] is worth trying. For a stored response that is no plain hit, the
    /// general path has to repeat its read.
    pub fn expects_plain_hits(&self) -> bool {
        self.0.expects_plain_hits.get()
    }

    /// The response to a plain request, if it is a plain hit.
    pub fn plain_hit(
        &self,
        url: &PlainUrl,
        headers: HeaderMap,
        is_signed: bool,
    ) -> impl Future<Output = Option<PlainHit>> {
        self.0.plain_hit(url, headers, is_signed)
    }

    /// Returns once the purge is durable.
    pub async fn purge(&self, request: &PurgeRequest) -> Result<(), PurgeError> {
        purge(&self.0, request).await
    }

    pub async fn inspect(&self, url: &str) -> Result<Inspection, String> {
        inspect(&self.0, url).await
    }

    /// Fetches a URL with these request headers, and has the cache admit it.
    pub async fn warm(&self, url: &str, headers: HeaderMap) -> WarmOutcome {
        warm(&self.0, url, headers).await
    }

    /// Finishes this worker's writes. To be awaited before its runtime ends.
    pub async fn drain(&self) {
        self.0.cache.drain().await;
    }
}

#[derive(Clone)]
pub struct ConnectionService {
    worker: Rc<WorkerState>,
    peer: Peer,
}

impl tower::Service<Request<Incoming>> for ConnectionService {
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = LocalBoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Incoming>) -> Self::Future {
        let (started, context) = (Instant::now(), self.worker.current());
        let (head, body) = request.into_parts();
        let routed = match context.settings.router.authorize_purge(&head, &self.peer) {
            None => RoutedRequest::of(&context.settings, &head),
            Some(Ok(())) => {
                return Box::pin(self.clone().purge(context.settings.clone(), head, started));
            }
            Some(Err(refusal)) => Err(refusal.into()),
        };
        let routed = match routed {
            Ok(routed) => routed,
            Err(error) => {
                let response = self.respond(&context.settings, &head, error.into(), started);
                return Box::pin(ready(Ok(response)));
            }
        };
        let worker = self.worker.clone();
        let request =
            Rc::new(RequestContext::new(worker, context, self.peer, started, head, routed));
        Box::pin(async move {
            let is_read = matches!(request.head.method, Method::GET | Method::HEAD);
            let mut reply = if is_read && body.is_end_stream() {
                read(&request).await
            } else {
                Box::pin(write(&request, body)).await
            };
            reply.finish(request.router(), Some(request.routed.route), &request.head);
            Ok(ProxyBody::response(reply, request))
        })
    }
}

impl ConnectionService {
    /// Answers a PURGE that its route has allowed.
    async fn purge(
        self,
        settings: Arc<Settings>,
        request: Parts,
        started: Instant,
    ) -> Result<Response<ProxyBody>, Infallible> {
        let (worker, asked) = (self.worker.clone(), PurgeRequest::of(&request));
        // A task of its own, so that a client that leaves does not keep it out of the journal.
        let purged = tokio::task::spawn_local(async move { Ok(purge(&worker, &asked).await?) });
        if let Err(error) = purged.await.unwrap_or(Err(RequestError::STOPPING)) {
            return Ok(self.respond(&settings, &request, error.into(), started));
        }
        let outcome = Outcome::Uncached { why: ForwardReason::Method, collapsed: false };
        let reply = Reply::empty(StatusCode::OK, HeaderMap::new(), outcome);
        let mut response = self.respond(&settings, &request, reply, started);
        response
            .headers_mut()
            .insert("cache-status", HeaderValue::from_static("tenure; detail=purged"));
        Ok(response)
    }

    /// Sends a reply for which neither the cache nor an origin was read.
    fn respond(
        &self,
        settings: &Settings,
        request: &Parts,
        mut reply: Reply,
        started: Instant,
    ) -> Response<ProxyBody> {
        reply.finish(&settings.router, settings.router.route_of(request), request);
        let shared = &self.worker.shared;
        let recorder = Recorder { shared, settings, route: None, request, peer: &self.peer };
        recorder.head(reply.status, reply.outcome, &reply.content, started.elapsed());
        reply.into_response(ProxyBody::recorded)
    }
}
