//! The proxy as one worker thread sees it, and the tower service for each of its connections.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::future::LocalBoxFuture;
use http::header::RANGE;
use http::request::Parts;
use http::{Method, Request, Response};
use hyper::body::Incoming;

use super::body::ProxyBody;
use super::fault::Fault;
use super::inspect::{Inspection, inspect};
use super::meters::Account;
use super::purge::{PurgeError, PurgeRequest, purge};
use super::read_ahead::WORKER_ALLOWANCE;
use super::reply::Reply;
use super::serve::serve;
use super::visit::Visit;
use super::{Peer, Settings, Shared};
use crate::cache::{Access, CacheWorker, ObjectAddress};
use crate::origin::Client;
use crate::route::RouteMatch;
use crate::rules::{RangeError, Ranges, RequestDirectives};

/// Room for most keys, so that writing one allocates once.
const USUAL_KEY: usize = 192;

#[derive(Clone)]
pub struct Worker(Rc<Local>);

/// What a worker has to itself.
pub struct Local {
    pub shared: Arc<Shared>,
    pub cache: CacheWorker,
    /// How many more blocks its clients may read ahead.
    pub read_ahead: Cell<usize>,
    routing: RefCell<Rc<Routing>>,
}

/// One generation of the settings, with this worker's connections to its origins.
pub struct Routing {
    pub settings: Arc<Settings>,
    pub client: Client,
}

impl Routing {
    fn current(shared: &Shared) -> Rc<Self> {
        let settings = shared.settings.lock().clone();
        Rc::new(Self { client: settings.origins.client(), settings })
    }
}

impl Local {
    pub fn routing(&self) -> Rc<Routing> {
        let mut routing = self.routing.borrow_mut();
        if routing.settings.generation != self.shared.generation() {
            *routing = Routing::current(&self.shared);
        }
        routing.clone()
    }
}

impl Worker {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self(Rc::new(Local {
            cache: CacheWorker::new(shared.cache.clone()),
            read_ahead: Cell::new(WORKER_ALLOWANCE),
            routing: RefCell::new(Routing::current(&shared)),
            shared,
        }))
    }

    pub fn connection(&self, peer: Peer) -> Connection {
        Connection { local: self.0.clone(), peer }
    }

    /// Returns once the purge is durable.
    pub async fn purge(&self, request: &PurgeRequest) -> Result<(), PurgeError> {
        purge(&self.0, request).await
    }

    pub async fn inspect(&self, url: &str) -> Result<Inspection, String> {
        inspect(&self.0, url).await
    }

    /// Finishes this worker's writes. To be awaited before its runtime ends.
    pub async fn drain(&self) {
        self.0.cache.drain().await;
    }
}

#[derive(Clone)]
pub struct Connection {
    local: Rc<Local>,
    peer: Peer,
}

impl tower::Service<Request<Incoming>> for Connection {
    type Response = Response<ProxyBody>;
    type Error = Infallible;
    type Future = LocalBoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Incoming>) -> Self::Future {
        let (started, routing) = (Instant::now(), self.local.routing());
        let (request, body) = request.into_parts();
        let mut key = Vec::with_capacity(USUAL_KEY);
        let (routed, ranges) = match admit(&routing.settings, &request, &mut key) {
            Ok(admitted) => admitted,
            Err(fault) => {
                return Box::pin(std::future::ready(Ok(
                    self.refuse(&routing, &request, fault, started)
                )));
            }
        };

        let route = &routing.settings.config.routes[routed.route];
        let visit = Rc::new(Visit {
            address: ObjectAddress {
                partition: route.partition,
                id: self.local.cache.hasher().object(&key),
            },
            wishes: RequestDirectives::parse(&request.headers, route.client_refresh),
            access: if route.read_only { Access::ReadOnly } else { Access::Counted },
            local: self.local.clone(),
            peer: self.peer,
            routing,
            started,
            request,
            routed,
            key,
            ranges,
        });
        Box::pin(async move {
            let mut reply = serve(&visit, body).await;
            visit.router().finish(visit.routed.route, &mut reply.headers);
            let (status, outcome) = (reply.status, reply.outcome);
            Ok(reply.into_response(|content| ProxyBody::new(content, visit, status, outcome)))
        })
    }
}

impl Connection {
    fn refuse(
        &self,
        routing: &Routing,
        request: &Parts,
        fault: Fault,
        started: Instant,
    ) -> Response<ProxyBody> {
        let (shared, settings) = (&*self.local.shared, &*routing.settings);
        let account = Account { shared, settings, route: None, request, peer: &self.peer };
        let reply = Reply::from(fault);
        let (status, outcome) = (reply.status, reply.outcome);
        reply.into_response(|content| {
            account.open(status, outcome, &content, started.elapsed());
            ProxyBody::untallied(content)
        })
    }
}

/// Finds the request's route and key, and its ranges. RFC 9110 has a malformed Range ignored.
fn admit(
    settings: &Settings,
    request: &Parts,
    key: &mut Vec<u8>,
) -> Result<(RouteMatch, Option<Ranges>), Fault> {
    let routed = settings.router.route(request, key)?;
    let range = request.headers.get(RANGE).filter(|_| request.method == Method::GET);
    match range.map(|range| Ranges::parse(range, settings.config.limits.ranges)) {
        Some(Err(RangeError::TooMany)) => Err(Fault::TOO_MANY_RANGES),
        ranges => Ok((routed, ranges.and_then(Result::ok))),
    }
}
