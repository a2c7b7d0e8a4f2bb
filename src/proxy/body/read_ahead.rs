//! Reads the next blocks from the SSD while a fast client takes the last one.
//!
//! A client that is slow, or that stalls, holds one block: it gets the next only once its socket has
//! taken the last, and what was read ahead for it is soon given up.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::cache::{BLOCK_SIZE, BlockNumber, Head, Source};
use crate::proxy::request::RequestContext;
use crate::proxy::state::WorkerState;

/// Two MiB in flight keep one SSD busy.
const DEEPEST: usize = 8;

/// A client that takes longer than this over a block hardly notices a read's latency, so it is not
/// worth the memory.
const FAST_CLIENT: Duration = Duration::from_millis(10);

/// By then a fast client would have come for the furthest block.
const KEPT_FOR: Duration = FAST_CLIENT.saturating_mul(DEEPEST as u32);

#[derive(Default)]
pub struct ReadAhead {
    reads: VecDeque<BlockRead>,
    depth: usize,
    last_served: Option<Instant>,
    /// Closes when the last block has been sent.
    last_sent: Option<oneshot::Receiver<()>>,
}

/// Each read is a task, so that a client which stalls cannot hold up others that wait for it.
struct BlockRead {
    /// The offset of its first byte.
    start: u64,
    task: JoinHandle<Option<(Bytes, Source)>>,
    /// Dropped to tell the task that the client has come for the block.
    unclaimed: Option<oneshot::Sender<()>>,
}

impl ReadAhead {
    /// Reads what the first block of `span` holds of it, for a client that will go on to its end.
    pub async fn read(
        &mut self,
        request: &Rc<RequestContext>,
        head: &Arc<Head>,
        span: &Range<u64>,
    ) -> Option<(Bytes, Source)> {
        let (block, end) = (BlockNumber::holding(span.start), span.end);
        if let Some(last_sent) = self.last_sent.take() {
            last_sent.await.ok();
        }
        // A task that ends before it is claimed has failed or given up, and its block is read anew.
        let is_ahead = |read: &BlockRead| read.start == span.start && !read.task.is_finished();
        if !self.reads.front().is_some_and(is_ahead) {
            self.reads.clear();
        }
        let read = self.reads.pop_front();
        let is_stored = |block| request.cache().has_block(request.address.partition, head, block);
        let mut read = read.or_else(|| {
            is_stored(block).then(|| BlockRead::start(request, head, span.clone(), None))
        })?;
        read.unclaimed = None;

        let is_fast = self.last_served.is_none_or(|served| served.elapsed() < FAST_CLIENT);
        self.depth = if is_fast { (2 * self.depth).clamp(1, DEEPEST) } else { 0 };
        let mut next =
            self.reads.back().map_or(block, |read| BlockNumber::holding(read.start)).next();
        while self.reads.len() < self.depth
            && next.start() < end
            && is_stored(next)
            && let Some(permit) = ReadAheadPermit::take(&request.worker)
        {
            self.reads.push_back(BlockRead::start(request, head, next.start()..end, Some(permit)));
            next = next.next();
        }

        let (body, source) = (&mut read.task).await.ok()??;
        self.last_served = Some(Instant::now());
        Some((if block.next().start() < end { self.track(body) } else { body }, source))
    }

    fn track(&mut self, body: Bytes) -> Bytes {
        let (_until_sent, last_sent) = oneshot::channel();
        self.last_sent = Some(last_sent);
        Bytes::from_owner(TrackedBlock { body, _until_sent })
    }
}

impl BlockRead {
    /// It is ahead of the client if it comes with a permit.
    fn start(
        request: &Rc<RequestContext>,
        head: &Arc<Head>,
        span: Range<u64>,
        permit: Option<ReadAheadPermit>,
    ) -> Self {
        let (worker, head) = (request.worker.clone(), head.clone());
        let (partition, access) = (request.address.partition, request.access);
        let (unclaimed, claim) = permit.is_some().then(oneshot::channel).unzip();
        let block = BlockNumber::holding(span.start);
        let within = |offset: u64| (offset - block.start()).min(BLOCK_SIZE) as usize;
        let within = within(span.start)..within(span.end);
        let task = tokio::task::spawn_local(async move {
            let _permit = permit;
            let body = worker.cache.block_range(partition, &head, block, within, access).await?;
            if let Some(claim) = claim {
                tokio::time::timeout(KEPT_FOR, claim).await.ok()?.ok();
            }
            Some(body)
        });
        Self { start: span.start, task, unclaimed }
    }
}

impl Drop for BlockRead {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The right to read one block ahead, of which a worker has a fixed number.
struct ReadAheadPermit(Rc<WorkerState>);

impl ReadAheadPermit {
    fn take(worker: &Rc<WorkerState>) -> Option<Self> {
        worker.read_ahead.set(worker.read_ahead.get().checked_sub(1)?);
        Some(Self(worker.clone()))
    }
}

impl Drop for ReadAheadPermit {
    fn drop(&mut self) {
        self.0.read_ahead.set(self.0.read_ahead.get() + 1);
    }
}

/// A block on its way to a socket, which tells the reader when it has been sent.
struct TrackedBlock {
    body: Bytes,
    _until_sent: oneshot::Sender<()>,
}

impl AsRef<[u8]> for TrackedBlock {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}
