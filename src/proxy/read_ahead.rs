//! Reads the next blocks from the SSD while a fast client takes the last one.
//!
//! A client that is slow, or that stalls, holds one block: it gets the next only once its socket has
//! taken the last, and what was read ahead for it is soon given up.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::visit::Visit;
use super::worker::Local;
use crate::cache::{BlockNumber, Head, Source};

/// Two MiB in flight keep one SSD busy.
const DEEPEST: usize = 8;

/// Blocks that all of a worker's clients together may have read ahead: 8 MiB.
pub const WORKER_ALLOWANCE: usize = 32;

/// A client that takes longer than this over a block hardly notices a read's latency, so it is not
/// worth the memory.
const BRISK: Duration = Duration::from_millis(10);

/// By then a brisk client would have come for the furthest block.
const KEPT_FOR: Duration = BRISK.saturating_mul(DEEPEST as u32);

#[derive(Default)]
pub struct ReadAhead {
    reads: VecDeque<Read>,
    depth: usize,
    last_served: Option<Instant>,
    /// Closes when the last block has been sent.
    lent: Option<oneshot::Receiver<()>>,
}

/// Each read is a task, so that a client which stalls cannot hold up others that wait for it.
struct Read {
    block: BlockNumber,
    task: JoinHandle<Option<(Bytes, Source)>>,
    /// Dropped to tell the task that the client has come for the block.
    unclaimed: Option<oneshot::Sender<()>>,
}

impl ReadAhead {
    /// Reads `block`, for a client that will go on to the byte before `end`.
    pub async fn read(
        &mut self,
        visit: &Rc<Visit>,
        head: &Arc<Head>,
        block: BlockNumber,
        end: u64,
    ) -> Option<(Bytes, Source)> {
        if let Some(lent) = self.lent.take() {
            lent.await.ok();
        }
        // A task that ends before it is claimed has failed or given up, and its block is read anew.
        let is_ahead = |read: &Read| read.block == block && !read.task.is_finished();
        if !self.reads.front().is_some_and(is_ahead) {
            self.reads.clear();
        }
        let read = self.reads.pop_front();
        let is_stored = |block| visit.cache().has_block(visit.address.partition, head, block);
        let mut read =
            read.or_else(|| is_stored(block).then(|| Read::start(visit, head, block, None)))?;
        read.unclaimed = None;

        let is_brisk = self.last_served.is_none_or(|served| served.elapsed() < BRISK);
        self.depth = if is_brisk { (2 * self.depth).clamp(1, DEEPEST) } else { 0 };
        let mut next = self.reads.back().map_or(block, |read| read.block).next();
        while self.reads.len() < self.depth
            && next.start() < end
            && is_stored(next)
            && let Some(charge) = Charge::to(&visit.local)
        {
            self.reads.push_back(Read::start(visit, head, next, Some(charge)));
            next = next.next();
        }

        let (body, source) = (&mut read.task).await.ok()??;
        self.last_served = Some(Instant::now());
        Some((if block.next().start() < end { self.lend(body) } else { body }, source))
    }

    fn lend(&mut self, body: Bytes) -> Bytes {
        let (_until_sent, lent) = oneshot::channel();
        self.lent = Some(lent);
        Bytes::from_owner(Loan { body, _until_sent })
    }
}

impl Read {
    /// It is ahead of the client if it comes with a charge.
    fn start(
        visit: &Rc<Visit>,
        head: &Arc<Head>,
        block: BlockNumber,
        charge: Option<Charge>,
    ) -> Self {
        let (local, head) = (visit.local.clone(), head.clone());
        let (partition, access) = (visit.address.partition, visit.access);
        let (unclaimed, claim) = charge.is_some().then(oneshot::channel).unzip();
        let task = tokio::task::spawn_local(async move {
            let _charge = charge;
            let body = local.cache.block(partition, &head, block, access).await?;
            if let Some(claim) = claim {
                tokio::time::timeout(KEPT_FOR, claim).await.ok()?.ok();
            }
            Some(body)
        });
        Self { block, task, unclaimed }
    }
}

impl Drop for Read {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// One block of a worker's allowance.
struct Charge(Rc<Local>);

impl Charge {
    fn to(local: &Rc<Local>) -> Option<Self> {
        local.read_ahead.set(local.read_ahead.get().checked_sub(1)?);
        Some(Self(local.clone()))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.read_ahead.set(self.0.read_ahead.get() + 1);
    }
}

/// A block on its way to a socket.
struct Loan {
    body: Bytes,
    _until_sent: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}
