//! What the connections of one listener have in common.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_rustls::TlsAcceptor;

use super::deferred_accept::DeferredAccept;
use super::proxy_protocol::TrustedProxies;
use crate::admin::StartupWait;

const WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Endpoint {
    pub tls: Option<TlsAcceptor>,
    /// Set if each connection begins with a PROXY header.
    pub proxy_protocol: Option<TrustedProxies>,
    /// Until this is over, connections are closed unanswered, so that a balancer tries another node.
    pub startup_wait: Option<Arc<StartupWait>>,
    pub deferred_accept: DeferredAccept,
    pub last_warning: Mutex<Option<Instant>>,
}

impl Endpoint {
    pub fn is_open(&self) -> bool {
        self.startup_wait.as_ref().is_none_or(|wait| wait.is_over())
    }

    /// Logs why a connection is not served, but not so often that clients could flood the log.
    pub fn warn(&self, cause: impl Display) {
        let mut last = self.last_warning.lock();
        if last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            *last = Some(Instant::now());
            drop(last);
            tracing::warn!("cannot take a connection: {cause}");
        }
    }
}
