//! The admin port: metrics, probes, purge, inspect and the status page.

mod gate;
mod guard;
mod page;
mod purge;
mod reply;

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

pub use gate::Gate;
pub use purge::PurgeForm;
pub use reply::Complaint;
use reply::{Refusal, Reply};

use crate::config::{self, Limits, Secret};
use crate::proxy::{PurgeError, PurgeRequest, Worker};
use crate::telemetry::Metrics;

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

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
type Errand = (PurgeRequest, oneshot::Sender<Result<(), String>>);

/// The admin port as other threads see it.
#[derive(Clone)]
pub struct Admin(Arc<Shared>);

struct Shared {
    metrics: Metrics,
    token: ArcSwapOption<Secret>,
    draining: AtomicBool,
    gate: Gate,
    errands: mpsc::UnboundedSender<Errand>,
    /// Until the admin thread takes it.
    inbox: Mutex<Option<mpsc::UnboundedReceiver<Errand>>>,
}

impl Admin {
    pub fn new(settings: &config::Admin, metrics: Metrics, gate: Gate) -> Self {
        let (errands, inbox) = mpsc::unbounded_channel();
        Self(Arc::new(Shared {
            metrics,
            token: ArcSwapOption::from_pointee(settings.token.clone()),
            draining: AtomicBool::new(false),
            gate,
            errands,
            inbox: Mutex::new(Some(inbox)),
        }))
    }

    pub fn set_token(&self, token: Option<Secret>) {
        self.0.token.store(token.map(Arc::new));
    }

    /// From now on `/readyz` says no.
    pub fn set_draining(&self) {
        self.0.draining.store(true, Relaxed);
    }

    /// Returns once no earlier process answers requests.
    pub async fn outwait_predecessor(&self) {
        self.0.gate.pass().await;
    }

    /// This does not wait at the gate, since the predecessor has made the purge its own.
    pub async fn purge_for_predecessor(&self, request: PurgeRequest) -> Result<(), String> {
        let (report, outcome) = oneshot::channel();
        let _ = self.0.errands.send((request, report));
        outcome.await.unwrap_or_else(|_| Err("the process that holds the cache is stopping".into()))
    }

    /// To be called on the admin thread, which `worker` belongs to.
    pub fn routes(&self, worker: Worker) -> Routes {
        if let Some(inbox) = self.0.inbox.lock().take() {
            spawn_local(run_errands(inbox, worker.clone()));
        }
        Routes { shared: self.0.clone(), worker }
    }
}

async fn run_errands(mut inbox: mpsc::UnboundedReceiver<Errand>, worker: Worker) {
    while let Some((request, report)) = inbox.recv().await {
        let worker = worker.clone();
        spawn_local(async move {
            let _ = report.send(worker.purge(&request).await.map_err(|error| error.to_string()));
        });
    }
}

#[derive(Clone)]
pub struct Routes {
    shared: Arc<Shared>,
    worker: Worker,
}

impl Routes {
    pub async fn answer(&self, request: Request<Incoming>) -> Reply {
        let (head, body) = request.into_parts();
        self.dispatch(&head, body).await.unwrap_or_else(Refusal::into_reply)
    }

    pub async fn drain(&self) {
        self.worker.drain().await;
    }

    async fn dispatch(&self, head: &Parts, body: Incoming) -> Result<Reply, Refusal> {
        let token = self.shared.token.load_full();
        let token = token.as_deref();
        match (head.uri.path(), matches!(head.method, Method::GET | Method::HEAD)) {
            ("/metrics", true) => Ok(reply::ok(PROMETHEUS_TEXT, self.shared.metrics.render())),
            ("/readyz", true) if self.shared.draining.load(Relaxed) => {
                Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "stopping"))
            }
            ("/healthz" | "/readyz", true) => Ok(reply::ok("text/plain", "ok\n")),
            ("/", true) => page::status_page(guard::operator(head, token)),
            ("/inspect", true) => {
                guard::operator(head, token).and(guard::own_page(head))?;
                self.inspect(head).await
            }
            ("/purge", _) if head.method == Method::POST => {
                guard::operator(head, token).and(guard::own_page(head))?;
                self.purge(head, body).await
            }
            ("/purge", _) => Err(Refusal::wrong_method("POST")),
            ("/" | "/metrics" | "/healthz" | "/readyz" | "/inspect", false) => {
                Err(Refusal::wrong_method("GET, HEAD"))
            }
            _ => Err(Refusal::new(StatusCode::NOT_FOUND, "no such admin route")),
        }
    }

    async fn inspect(&self, head: &Parts) -> Result<Reply, Refusal> {
        // All the rest is the URL, so that one pasted with a query of its own works.
        let encoded = head.uri.query().and_then(|query| query.strip_prefix("url="));
        let encoded = encoded.ok_or_else(|| Refusal::bad("ask for /inspect?url=URL"))?;
        let url = percent_decode_str(encoded).decode_utf8().map_err(Refusal::bad)?;
        Ok(reply::json(&self.worker.inspect(&url).await.map_err(Refusal::bad)?))
    }

    async fn purge(&self, head: &Parts, body: Incoming) -> Result<Reply, Refusal> {
        let request = purge::read(head, body).await?;
        let (worker, gate) = (self.worker.clone(), self.shared.gate.clone());
        // A task of its own, so that a client that hangs up cannot leave the purge half done.
        let outcome = spawn_local(async move {
            let outcome = worker.purge(&request).await;
            gate.pass().await;
            outcome
        });
        match outcome.await {
            Ok(Ok(())) => Ok(reply::json(&serde_json::json!({"purged": true}))),
            Ok(Err(PurgeError::Invalid(reason))) => Err(Refusal::bad(reason)),
            Ok(Err(error)) => Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, error)),
            Err(error) => Err(Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error)),
        }
    }
}
