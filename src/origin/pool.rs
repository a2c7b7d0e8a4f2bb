//! One worker's idle connections to one server.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::connection::OriginConnection;
use super::error::OriginError;
use super::server::OriginServer;

/// Covers a burst of misses.
pub const MAX_IDLE: usize = 128;
/// Beyond this many idle connections, one gives up a large read buffer as it joins them.
pub const MAX_IDLE_WITH_BUFFERS: usize = 16;
/// Just under the 20 seconds after which S3 closes an idle connection.
pub const IDLE_LIFETIME: Duration = Duration::from_secs(15);
/// A busy connection would otherwise never follow its server's name to a new address.
pub const LIFETIME: Duration = Duration::from_secs(60);

pub struct ConnectionPool {
    pub server: Arc<OriginServer>,
    /// With the time each became idle, the oldest first.
    idle: RefCell<VecDeque<(OriginConnection, Instant)>>,
}

impl ConnectionPool {
    pub fn new(server: Arc<OriginServer>) -> Rc<Self> {
        Rc::new(Self { server, idle: RefCell::default() })
    }

    /// Opens a new connection. A server that accepts none starts a rest.
    pub async fn connect(&self) -> Result<OriginConnection, OriginError> {
        let connection = self.server.connect().await.map_err(|failure| {
            self.server.record_failure(&failure.error, failure.detail);
            failure.error
        })?;
        self.server.metrics.connections.inc();
        Ok(connection)
    }

    /// The connection used last, so that those a burst left over can expire.
    pub fn take(&self, longest_idle: Duration) -> Option<OriginConnection> {
        let mut idle = self.idle.borrow_mut();
        while idle.back()?.1.elapsed() < longest_idle {
            let (mut connection, _) = idle.pop_back()?;
            if connection.is_usable() {
                return Some(connection);
            }
        }
        None
    }

    /// Takes back a connection whose response has been read to its end.
    pub fn put(&self, mut connection: OriginConnection) {
        if connection.is_uploading() {
            tokio::task::spawn_local(connection.finish_upload(self.server.read_timeout));
            return;
        }
        let now = Instant::now();
        let is_old = self.server.has_dns_name() && now - connection.opened >= LIFETIME;
        if is_old || !(connection.is_idle() || connection.is_usable()) {
            return;
        }
        let mut idle = self.idle.borrow_mut();
        if connection.has_large_buffer && idle.len() >= MAX_IDLE_WITH_BUFFERS {
            let Some(smaller) = connection.without_buffers() else { return };
            connection = smaller;
        }
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back((connection, now));
    }

    /// Closes what has expired, and what the server has closed.
    pub fn sweep(&self) {
        self.idle.borrow_mut().retain_mut(|(connection, since)| {
            since.elapsed() < IDLE_LIFETIME && connection.is_usable()
        });
    }
}
