//! The proxy as one worker thread sees it, and the tower service for each of its connections.

use std::convert::Infallible;
use std::future::ready;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response};
use hyper::body::{Body, Incoming};

use super::body::ProxyBody;
use super::driver::read;
use super::error::RequestError;
use super::inspect::{Inspection, inspect};
use super::purge::purge;
use super::purge_request::{PurgeError, PurgeRequest};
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
        let routed = match RoutedRequest::of(&context.settings, &head) {
            Ok(routed) => routed,
            Err(error) => {
                return Box::pin(ready(Ok(self.refuse(&context.settings, &head, error, started))));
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
            request.router().finish(request.routed.route, &mut reply.headers);
            Ok(ProxyBody::response(reply, request))
        })
    }
}

impl ConnectionService {
    fn refuse(
        &self,
        settings: &Settings,
        request: &Parts,
        error: RequestError,
        started: Instant,
    ) -> Response<ProxyBody> {
        let shared = &self.worker.shared;
        let recorder = Recorder { shared, settings, route: None, request, peer: &self.peer };
        let reply = Reply::from(error);
        recorder.head(reply.status, reply.outcome, &reply.content, started.elapsed());
        reply.into_response(ProxyBody::recorded)
    }
}
