//! The admin port: metrics, probes, purge, warm, inspect and the status page.

mod auth;
mod barrier;
mod json_body;
mod page;
mod purge;
mod response;
mod startup_wait;
mod warm;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use http::request::Parts;
use http::{Method, Request, StatusCode};
use hyper::body::Incoming;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_local;

pub use barrier::PurgeBarrier;
pub use purge::PurgeForm;
pub use response::ErrorBody;
use response::{AdminError, AdminResponse};
pub use startup_wait::StartupWait;
pub use warm::WarmRequest;

use crate::config::{self, Limits, Secret};
use crate::proxy::{PurgeError, PurgeRequest, Worker};
use crate::telemetry::Metrics;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// How soon a hand-over learns that the start-up wait is over.
const STARTUP_POLL: Duration = Duration::from_millis(50);

/// The admin port's own limits, so that an overload of clients never locks the operator out.
pub fn limits() -> Limits {
    Limits {
        // Far more than scrapers, probes and purge jobs use.
        connections: 256,
        head_timeout: Duration::from_secs(10),
        ..Limits::default()
    }
}

/// A purge that a predecessor passed on, and where its outcome goes.
type ForwardedPurge = (PurgeRequest, oneshot::Sender<Result<(), String>>);

/// The admin port as other threads see it.
#[derive(Clone)]
pub struct AdminHandle(Arc<AdminState>);

struct AdminState {
    metrics: Metrics,
    token: ArcSwapOption<Secret>,
    draining: AtomicBool,
    barrier: PurgeBarrier,
    startup_wait: Arc<StartupWait>,
    forwarded: mpsc::UnboundedSender<ForwardedPurge>,
    /// Until the admin thread takes it.
    receiver: Mutex<Option<mpsc::UnboundedReceiver<ForwardedPurge>>>,
}

impl AdminHandle {
    pub fn new(
        settings: &config::Admin,
        metrics: Metrics,
        barrier: PurgeBarrier,
        startup_wait: Arc<StartupWait>,
    ) -> Self {
        let (forwarded, receiver) = mpsc::unbounded_channel();
        Self(Arc::new(AdminState {
            metrics,
            token: ArcSwapOption::from_pointee(settings.token.clone()),
            draining: AtomicBool::new(false),
            barrier,
            startup_wait,
            forwarded,
            receiver: Mutex::new(Some(receiver)),
        }))
    }

    pub fn set_token(&self, token: Option<Secret>) {
        self.0.token.store(token.map(Arc::new));
    }

    /// From now on `/readyz` says no.
    pub fn set_draining(&self) {
        self.0.draining.store(true, Relaxed);
    }

    pub async fn finish_startup_wait(&self) {
        while !self.0.startup_wait.is_over() {
            tokio::time::sleep(STARTUP_POLL).await;
        }
    }

    /// Returns once no earlier process answers requests.
    pub async fn wait_for_predecessor(&self) {
        self.0.barrier.wait().await;
    }

    /// This does not wait at the barrier, since the predecessor has already applied the purge.
    pub async fn purge_for_predecessor(&self, request: PurgeRequest) -> Result<(), String> {
        let (report, outcome) = oneshot::channel();
        let _ = self.0.forwarded.send((request, report));
        outcome.await.unwrap_or_else(|_| Err("the process that holds the cache is stopping".into()))
    }

    /// To be called on the admin thread, which `worker` belongs to.
    pub fn service(&self, worker: Worker) -> AdminService {
        if let Some(receiver) = self.0.receiver.lock().take() {
            spawn_local(run_forwarded_purges(receiver, worker.clone()));
        }
        AdminService { shared: self.0.clone(), worker }
    }
}

async fn run_forwarded_purges(
    mut receiver: mpsc::UnboundedReceiver<ForwardedPurge>,
    worker: Worker,
) {
    while let Some((request, report)) = receiver.recv().await {
        let worker = worker.clone();
        spawn_local(async move {
            let _ = report.send(worker.purge(&request).await.map_err(|error| error.to_string()));
        });
    }
}

#[derive(Clone)]
pub struct AdminService {
    shared: Arc<AdminState>,
    worker: Worker,
}

impl AdminService {
    pub async fn answer(&self, request: Request<Incoming>) -> AdminResponse {
        let (head, body) = request.into_parts();
        self.dispatch(&head, body).await.unwrap_or_else(AdminError::into_response)
    }

    pub async fn drain(&self) {
        self.worker.drain().await;
    }

    async fn dispatch(&self, head: &Parts, body: Incoming) -> Result<AdminResponse, AdminError> {
        let token = self.shared.token.load_full();
        let token = token.as_deref();
        match (head.uri.path(), matches!(head.method, Method::GET | Method::HEAD)) {
            ("/metrics", true) => Ok(response::ok(PROMETHEUS_TEXT, self.shared.metrics.render())),
            ("/readyz", true) if self.shared.draining.load(Relaxed) => {
                Err(AdminError::new(StatusCode::SERVICE_UNAVAILABLE, "stopping"))
            }
            ("/readyz", true) if !self.shared.startup_wait.is_over() => {
                Err(AdminError::new(StatusCode::SERVICE_UNAVAILABLE, "waiting for missed purges"))
            }
            ("/healthz" | "/readyz", true) => Ok(response::ok("text/plain", "ok\n")),
            ("/", true) => page::status_page(auth::authorise(head, token)),
            ("/inspect", true) => {
                auth::authorise(head, token).and(auth::same_origin(head))?;
                self.inspect(head).await
            }
            ("/purge", _) if head.method == Method::POST => {
                auth::authorise(head, token).and(auth::same_origin(head))?;
                self.purge(head, body).await
            }
            ("/warm", _) if head.method == Method::POST => {
                auth::authorise(head, token).and(auth::same_origin(head))?;
                let request: WarmRequest = json_body::read(head, body).await?;
                Ok(response::json(&self.worker.warm(&request.url, request.header_map()?).await))
            }
            ("/purge" | "/warm", _) => Err(AdminError::wrong_method("POST")),
            ("/" | "/metrics" | "/healthz" | "/readyz" | "/inspect", false) => {
                Err(AdminError::wrong_method("GET, HEAD"))
            }
            _ => Err(AdminError::new(StatusCode::NOT_FOUND, "no such admin route")),
        }
    }

    async fn inspect(&self, head: &Parts) -> Result<AdminResponse, AdminError> {
        // All the rest is the URL, so that one pasted with a query of its own works.
        let encoded = head.uri.query().and_then(|query| query.strip_prefix("url="));
        let encoded = encoded.ok_or_else(|| AdminError::bad("ask for /inspect?url=URL"))?;
        let url = percent_decode_str(encoded).decode_utf8().map_err(AdminError::bad)?;
        Ok(response::json(&self.worker.inspect(&url).await.map_err(AdminError::bad)?))
    }

    async fn purge(&self, head: &Parts, body: Incoming) -> Result<AdminResponse, AdminError> {
        let is_retry = head.uri.query() == Some("retry");
        let _retry = is_retry.then(|| self.shared.startup_wait.retried_purge());
        let form: PurgeForm = json_body::read(head, body).await?;
        let mut confirmation = serde_json::json!({"purged": true});
        if let Some(warning) = form.warning("the prefix") {
            confirmation["warning"] = warning.into();
        }
        let request = form.into_request()?;
        let (worker, barrier) = (self.worker.clone(), self.shared.barrier.clone());
        // A task of its own, so that a client that hangs up cannot leave the purge half done.
        let outcome = spawn_local(async move {
            let outcome = worker.purge(&request).await;
            barrier.wait().await;
            outcome
        });
        match outcome.await {
            Ok(Ok(())) => Ok(response::json(&confirmation)),
            Ok(Err(PurgeError::Invalid(reason))) => Err(AdminError::bad(reason)),
            Ok(Err(error)) => Err(AdminError::new(StatusCode::SERVICE_UNAVAILABLE, error)),
            Err(error) => Err(AdminError::new(StatusCode::INTERNAL_SERVER_ERROR, error)),
        }
    }
}
