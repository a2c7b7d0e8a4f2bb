//! A worker's way to its origins: which server, which connection, and when to try again.
//!
//! A request that reached no server can always go to the next. One that may have reached a server
//! is repeated only if its method is safe and it has no body.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body::Body;
use hyper::body::Incoming;
use smallvec::{SmallVec, smallvec};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::connection::OriginConnection;
use super::pool::{ConnectionPool, IDLE_LIFETIME};
use super::s3::{self, RequestSigner};
use super::upload::Upload;
use super::{OriginBody, OriginError, SharedOrigin};

/// A request that cannot be repeated takes only a connection that no server would yet be closing.
const SURELY_OPEN: Duration = Duration::from_millis(900);
/// Bounds how long a connection that the server closed keeps its descriptor.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// hyper parses the response into the request's map, so room for a usual one saves growing it.
const USUAL_HEADERS: usize = 12;

pub(super) type OriginResult = Result<Response<OriginBody>, OriginError>;

#[derive(Clone)]
pub struct Client(Rc<WorkerOrigins>);

struct WorkerOrigins {
    links: Vec<OriginClient>,
    sweeper: JoinHandle<()>,
}

/// This worker's side of one origin.
pub(super) struct OriginClient {
    pub origin: Arc<SharedOrigin>,
    pools: Vec<Rc<ConnectionPool>>,
    turn: Cell<usize>,
}

/// A request on its way, through however many attempts.
pub(super) struct OutgoingRequest<'a> {
    pub request: &'a Parts,
    /// Taken by the first attempt that gets a connection.
    upload: Option<Upload>,
    pub repeatable: bool,
    attempted: bool,
}

impl Client {
    pub(super) fn new(origins: &[Arc<SharedOrigin>]) -> Self {
        let link = |origin: &Arc<SharedOrigin>| OriginClient {
            origin: origin.clone(),
            pools: ConnectionPool::for_each_server(origin),
            turn: Cell::new(0),
        };
        let links: Vec<_> = origins.iter().map(link).collect();
        let pools: Vec<_> = links.iter().flat_map(|link| link.pools.clone()).collect();
        let sweeper = tokio::task::spawn_local(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                pools.iter().for_each(|pool| pool.sweep());
            }
        });
        Self(Rc::new(WorkerOrigins { links, sweeper }))
    }

    /// Sends a request without a body to the origin at that position in the configuration.
    pub async fn fetch(&self, origin: usize, request: &Parts) -> OriginResult {
        self.run(origin, request, None).await
    }

    /// Sends a request while its body arrives.
    pub async fn send(&self, origin: usize, request: Parts, body: Incoming) -> OriginResult {
        let timeout = self.0.links[origin].origin.upload_timeout;
        let upload = (!body.is_end_stream()).then(|| Upload::streamed(body, timeout));
        self.run(origin, &request, upload).await
    }

    async fn run(&self, origin: usize, request: &Parts, upload: Option<Upload>) -> OriginResult {
        let link = &self.0.links[origin];
        let repeatable = upload.is_none() && request.method.is_safe();
        let mut outgoing = OutgoingRequest { request, upload, repeatable, attempted: false };
        match &link.origin.signer {
            None => link.deliver(&mut outgoing, None).await,
            // Boxed, like connecting, so that the rare paths do not enlarge every fill's task.
            Some(signer) => Box::pin(s3::deliver(signer, link, &mut outgoing)).await,
        }
    }
}

impl Drop for WorkerOrigins {
    fn drop(&mut self) {
        self.sweeper.abort();
    }
}

impl OriginClient {
    /// Tries each server at most once, but for a retry after a dead idle connection.
    pub async fn deliver(
        &self,
        outgoing: &mut OutgoingRequest<'_>,
        signer: Option<&RequestSigner<'_>>,
    ) -> OriginResult {
        let metrics = &self.origin.metrics;
        let (mut last, mut sent) = (OriginError::Closed, false);
        for pool in self.in_order() {
            let mut idle = pool.take(if outgoing.repeatable { IDLE_LIFETIME } else { SURELY_OPEN });
            last = loop {
                if std::mem::replace(&mut outgoing.attempted, true) {
                    metrics.retries.inc();
                }
                let may_retry = outgoing.repeatable && idle.is_some();
                let connection = match idle.take() {
                    Some(connection) => connection,
                    None => match Box::pin(pool.server().connect()).await {
                        Ok(connection) => {
                            metrics.connections.inc();
                            connection
                        }
                        Err(failure) => {
                            metrics.failure(&failure.error, failure.detail);
                            break failure.error;
                        }
                    },
                };
                let error = match self.attempt(pool, connection, outgoing, signer).await {
                    // Some servers announce the closing of an idle connection with a 408.
                    Ok(response)
                        if may_retry && response.status() == StatusCode::REQUEST_TIMEOUT =>
                    {
                        continue;
                    }
                    Err(OriginError::Closed) if may_retry => continue,
                    Ok(response) => return Ok(response),
                    Err(error) if error.is_client_fault() => return Err(error),
                    Err(error) => error,
                };
                metrics.failure(&error, &pool.server().url);
                sent = true;
                break error;
            };
            pool.server().rest();
            if sent && !outgoing.repeatable {
                break;
            }
        }
        Err(last)
    }

    async fn attempt(
        &self,
        pool: &Rc<ConnectionPool>,
        mut connection: OriginConnection,
        outgoing: &mut OutgoingRequest<'_>,
        signer: Option<&RequestSigner<'_>>,
    ) -> OriginResult {
        let started = Instant::now();
        let exchange = {
            let mut request = outgoing.build_for(&pool.server().host);
            if let Some(signer) = signer {
                signer.sign(&mut request)?;
            }
            connection.exchange(request, self.origin.read_timeout)
        };
        self.origin.metrics.requests.inc();
        let response = exchange.await?;
        self.origin.metrics.latency.observe(started.elapsed());
        Ok(response.map(|incoming| OriginBody::new(incoming, connection, pool.clone())))
    }

    /// The servers in rotation. Those that lately failed come last, but are still tried.
    fn in_order(&self) -> SmallVec<[&Rc<ConnectionPool>; 4]> {
        if let [only] = &self.pools[..] {
            return smallvec![only];
        }
        let (resting, mut pools): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) =
            self.pools.iter().partition(|pool| pool.server().is_resting());
        let turn = self.turn.replace(self.turn.get().wrapping_add(1));
        let first = turn.checked_rem(pools.len()).unwrap_or(0);
        pools.rotate_left(first);
        pools.extend(resting);
        pools
    }
}

impl OutgoingRequest<'_> {
    fn build_for(&mut self, host: &HeaderValue) -> Request<Upload> {
        let Parts { method, uri, headers: given, .. } = self.request;
        let upload = self.upload.take().unwrap_or(Upload::NONE);
        let mut headers = HeaderMap::with_capacity(USUAL_HEADERS);
        headers.insert(HOST, given.get(HOST).unwrap_or(host).clone());
        for (name, value) in given {
            if ![HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name) {
                headers.append(name, value.clone());
            }
        }
        // The framing comes from the body itself, so that no header can contradict it.
        let takes_body = [Method::POST, Method::PUT, Method::PATCH].contains(method);
        match upload.size_hint().exact() {
            Some(0) if !takes_body => None,
            Some(length) => headers.insert(CONTENT_LENGTH, length.into()),
            None => headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked")),
        };
        let mut request = Request::new(upload);
        *request.method_mut() = method.clone();
        *request.uri_mut() = uri.clone();
        *request.headers_mut() = headers;
        request
    }
}
