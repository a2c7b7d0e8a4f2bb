//! Sends the purges to every address of a name, and retries the nodes that are down.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::StatusCode;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::addresses::{NameProgress, NodeProgress};
use crate::cli::admin_client::{AdminAddress, AdminConnection, AdminFailure, within_timeout};
use crate::cli::output;
use crate::config::Secret;

/// Nodes asked at once: a fleet in a few rounds, well within the usual limit of open files.
const AT_ONCE: usize = 128;

/// Well under any sensible `serve --wait-for-purges`.
const RETRY_INTERVAL: Duration = Duration::from_millis(250);

pub struct EncodedPurge {
    /// How messages name it.
    pub label: String,
    pub json: Bytes,
}

pub struct PurgeDelivery {
    purges: Vec<EncodedPurge>,
    token: Option<Secret>,
    deadline: Instant,
    connections: Semaphore,
    /// Nodes that answered, or that the command gave up on.
    pub nodes: Cell<usize>,
}

impl PurgeDelivery {
    pub fn new(purges: Vec<EncodedPurge>, token: Option<Secret>, retry_for: Duration) -> Self {
        let (deadline, connections) = (Instant::now() + retry_for, Semaphore::new(AT_ONCE));
        Self { purges, token, deadline, connections, nodes: Cell::new(0) }
    }

    /// Reports on each node, and returns those that were missed.
    pub async fn to(&self, name: &AdminAddress) -> std::io::Result<Vec<String>> {
        let (mut progress, mut attempts) = (NameProgress::default(), FuturesUnordered::new());
        let (mut next_round, mut lookup_error) = (Some(Instant::now()), None);
        let mut is_retry = false;
        while !attempts.is_empty() || next_round.is_some() {
            tokio::select! {
                biased;
                Some((address, node)) = attempts.next() => {
                    self.report(name, address, &node)?;
                    progress.nodes.insert(address, node);
                }
                () = sleep_until(next_round.unwrap_or(self.deadline)), if next_round.is_some() => {
                    lookup_error = name.resolve().await.map(|found| progress.resolved(found)).err();
                    for (&address, node) in &mut progress.nodes {
                        if !node.is_finished && !node.is_in_progress && progress.current.contains(&address) {
                            attempts.push(self.attempt(address, node.clone(), is_retry));
                            node.is_in_progress = true;
                        }
                    }
                    is_retry = true;
                    let now = Instant::now();
                    next_round = (now < self.deadline).then(|| now + RETRY_INTERVAL);
                }
            }
            if progress.is_complete() {
                next_round = None;
            }
        }

        let mut missed = Vec::new();
        if progress.nodes.is_empty() {
            output::complain(format_args!("{name}: {}", lookup_error.unwrap_or_default()));
            self.nodes.update(|count| count + 1);
            missed.push(name.to_string());
        }
        for (&address, node) in &progress.nodes {
            if node.is_finished || progress.awaits(address) {
                self.nodes.update(|count| count + 1);
                if let Some(error) = &node.error {
                    output::complain(format_args!("{}: {error}", name.label(address)));
                    missed.push(address.to_string());
                }
            }
        }
        Ok(missed)
    }

    fn report(
        &self,
        name: &AdminAddress,
        address: SocketAddr,
        node: &NodeProgress,
    ) -> std::io::Result<()> {
        let label = name.label(address);
        match (&node.error, self.purges.len()) {
            (None, 1) => output::say(format_args!("{label}: purged"))?,
            (None, count) => output::say(format_args!("{label}: purged {count} URLs"))?,
            (Some(error), _) if node.attempts == 2 && !node.is_finished => {
                output::complain(format_args!("{label}: {error}; still trying"));
            }
            (Some(_), _) => {}
        }
        Ok(())
    }

    async fn attempt(
        &self,
        address: SocketAddr,
        mut node: NodeProgress,
        is_retry: bool,
    ) -> (SocketAddr, NodeProgress) {
        let _permit = self.connections.acquire().await;
        let outcome = self.send_rest(address, &mut node, is_retry).await;
        node.attempts += 1;
        node.is_finished = !outcome.as_ref().is_err_and(AdminFailure::is_temporary);
        node.error = match outcome {
            Ok(()) => (!node.rejected.is_empty()).then(|| node.rejected.join("; ")),
            Err(failure) => Some(failure.into()),
        };
        (address, node)
    }

    async fn send_rest(
        &self,
        address: SocketAddr,
        node: &mut NodeProgress,
        is_retry: bool,
    ) -> Result<(), AdminFailure> {
        let mut connection = AdminConnection::open(address).await?;
        node.has_connected = true;
        // A node that has just started waits for as long as retried purges keep coming.
        let target = if is_retry { "/purge?retry" } else { "/purge" };
        for EncodedPurge { label, json } in &self.purges[node.answered..] {
            match within_timeout(connection.post(target, self.token.as_ref(), json.clone())).await {
                Ok(answer) if is_confirmation(&answer) => {}
                // The proxy's own port would pass the request to an origin, which might say 200.
                Ok(_) => {
                    let message = "it did not confirm the purge; is this the admin port?";
                    return Err(AdminFailure::new(Some(StatusCode::OK), message));
                }
                // One bad URL must not keep the others from being purged.
                Err(failure) if failure.status == Some(StatusCode::BAD_REQUEST) => {
                    node.rejected.push(format!("{label}: {failure}"));
                }
                Err(failure) => return Err(failure),
            }
            node.answered += 1;
        }
        Ok(())
    }
}

fn is_confirmation(answer: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Value>(answer).is_ok_and(|answer| answer["purged"] == true)
}
