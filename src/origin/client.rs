//! A worker's client for its origins.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use http::request::Parts;
use http_body::Body;
use http_body_util::BodyExt;
use tokio::task::JoinHandle;

use super::attempt::{OriginResult, OutgoingRequest};
use super::balancer::Balancer;
use super::error::OriginError;
use super::limiter::FillPermit;
use super::redirect::RedirectFollower;
use super::s3;
use super::shared::SharedOrigin;
use super::slow_clients::SlowClientMonitor;
use super::upload::{ClientBody, Upload};

/// Bounds how long a connection that the server closed keeps its descriptor.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// An origin is named by its position in the configuration.
#[derive(Clone)]
pub struct Client(Rc<WorkerOrigins>);

struct WorkerOrigins {
    origins: Rc<[OriginClient]>,
    slow_clients: Rc<SlowClientMonitor>,
    upload_timeout: Duration,
    sweeper: JoinHandle<()>,
}

/// This worker's side of one origin.
struct OriginClient {
    shared: Arc<SharedOrigin>,
    balancer: Balancer,
    redirects: Option<RedirectFollower>,
}

impl Client {
    pub(super) fn new(origins: &[Arc<SharedOrigin>], upload_timeout: Duration) -> Self {
        let origins: Rc<[_]> = origins.iter().map(OriginClient::new).collect();
        let swept = origins.clone();
        let sweeper = tokio::task::spawn_local(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                swept.iter().for_each(OriginClient::close_idle_connections);
            }
        });
        let slow_clients = Rc::default();
        Self(Rc::new(WorkerOrigins { origins, slow_clients, upload_timeout, sweeper }))
    }

    /// Sends a request without a body.
    pub async fn fetch(&self, origin: usize, request: &Parts) -> OriginResult {
        self.run(&self.0.origins[origin], request, None).await
    }

    /// Sends a request while its body arrives.
    pub async fn send(
        &self,
        origin: usize,
        mut request: Parts,
        body: impl Body<Data = Bytes> + 'static,
    ) -> OriginResult {
        let origin = &self.0.origins[origin];
        let mut body: ClientBody = Box::pin(body.map_err(|_| OriginError::UploadFailed));
        if origin.shared.bucket.is_some() && !request.method.is_safe() {
            body = s3::prepare_upload(&mut request, body)?;
        }
        self.run(origin, &request, Some(body).filter(|body| !body.is_end_stream())).await
    }

    /// Takes one retry from the origin's budget, for a caller that wants to repeat a failed read.
    pub fn may_retry(&self, origin: usize) -> bool {
        self.0.origins[origin].shared.set.may_retry()
    }

    /// Whether a request that no client waits for, and that can be left for later, is welcome now.
    pub fn has_spare_capacity(&self, origin: usize) -> bool {
        self.0.origins[origin].shared.set.limiter.has_spare_capacity()
    }

    async fn run(
        &self,
        origin: &OriginClient,
        head: &Parts,
        body: Option<ClientBody>,
    ) -> OriginResult {
        let set = &origin.shared.set;
        if !set.is_down() {
            let permit = set.limiter.acquire().await?;
            // The origin may have gone down while the request was queued.
            if !set.is_down() {
                return self.send_permitted(origin, head, body, permit).await;
            }
        }
        let send = async || {
            let permit = set.limiter.acquire().await?;
            self.send_permitted(origin, head, body, permit).await
        };
        let result = Box::pin(set.breaker.run(|| set.is_down(), send)).await;
        if matches!(result, Err(OriginError::Down)) {
            set.metrics.suppressed.inc();
        }
        result
    }

    /// One permit covers all attempts but a hedge, since they follow one another.
    async fn send_permitted(
        &self,
        origin: &OriginClient,
        head: &Parts,
        body: Option<ClientBody>,
        permit: FillPermit,
    ) -> OriginResult {
        let permit = self.0.slow_clients.watch(permit);
        origin.shared.set.budget.count_request();
        let upload = body.map(|body| Upload::streamed(body, self.0.upload_timeout, &permit));
        let request = OutgoingRequest::new(head, upload);
        let mut response = origin.send(&request).await?;
        response.body_mut().hold(permit);
        Ok(response)
    }
}

impl Drop for WorkerOrigins {
    fn drop(&mut self) {
        self.sweeper.abort();
    }
}

impl OriginClient {
    fn new(shared: &Arc<SharedOrigin>) -> Self {
        let redirects = shared.redirects.clone().map(RedirectFollower::new);
        Self { shared: shared.clone(), balancer: Balancer::new(shared.set.clone()), redirects }
    }

    /// Redirects and signing are boxed, so that they do not enlarge the task of every miss.
    async fn send(&self, request: &OutgoingRequest<'_>) -> OriginResult {
        let is_read = matches!(request.head.method, Method::GET | Method::HEAD);
        match self.redirects.as_ref().filter(|_| is_read && request.is_repeatable) {
            None => self.ask_origin(request).await,
            Some(redirects) => {
                let ask_origin = async || self.ask_origin(request).await;
                Box::pin(redirects.send(&self.balancer, request.head, ask_origin)).await
            }
        }
    }

    async fn ask_origin(&self, request: &OutgoingRequest<'_>) -> OriginResult {
        match &self.shared.bucket {
            None => self.balancer.send(request, None).await,
            Some(bucket) => Box::pin(bucket.send(&self.balancer, request)).await,
        }
    }

    fn close_idle_connections(&self) {
        self.balancer.pools.iter().for_each(|pool| pool.sweep());
        self.redirects.iter().for_each(RedirectFollower::close_idle_connections);
    }
}
