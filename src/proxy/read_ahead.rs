//! Reads the next blocks from the SSD while a fast client takes the last one.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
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

#[derive(Default)]
pub struct ReadAhead {
    reads: VecDeque<Read>,
    depth: usize,
    last_served: Option<Instant>,
}

/// Each read is a task, so that a client which stalls cannot hold up others that wait for it.
struct Read {
    block: BlockNumber,
    task: JoinHandle<Option<(Bytes, Source)>>,
    /// Whose allowance it is charged to, if it is ahead.
    charged: Option<Rc<Local>>,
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
        let is_ahead = self.reads.front().is_some_and(|read| read.block == block);
        if !is_ahead {
            self.reads.clear();
        }
        let read = self.reads.pop_front();
        let is_stored = |block| visit.cache().has_block(visit.place.partition, head, block);
        let mut read =
            read.or_else(|| is_stored(block).then(|| Read::start(visit, head, block, None)))?;

        let is_brisk = self.last_served.is_none_or(|served| served.elapsed() < BRISK);
        self.depth = if is_brisk { (2 * self.depth).clamp(1, DEEPEST) } else { 0 };
        let mut next = self.reads.back().map_or(block, |read| read.block).next();
        let allowance = &visit.local.read_ahead;
        while self.reads.len() < self.depth
            && allowance.get() > 0
            && next.start() < end
            && is_stored(next)
        {
            allowance.set(allowance.get() - 1);
            self.reads.push_back(Read::start(visit, head, next, Some(visit.local.clone())));
            next = next.next();
        }

        let body = (&mut read.task).await.ok()?;
        self.last_served = Some(Instant::now());
        body
    }
}

impl Read {
    fn start(
        visit: &Rc<Visit>,
        head: &Arc<Head>,
        block: BlockNumber,
        charged: Option<Rc<Local>>,
    ) -> Self {
        let (local, head) = (visit.local.clone(), head.clone());
        let (partition, access) = (visit.place.partition, visit.access);
        let task = tokio::task::spawn_local(async move {
            local.cache.block(partition, &head, block, access).await
        });
        Self { block, task, charged }
    }
}

impl Drop for Read {
    fn drop(&mut self) {
        self.task.abort();
        if let Some(local) = &self.charged {
            local.read_ahead.set(local.read_ahead.get() + 1);
        }
    }
}
