//! The io_uring engine: one ring for each worker.
//!
//! Starting a transfer only queues it. One system call then submits the writes, and the reads that
//! their device's [`ReadDepth`] has room for. Completions are read from shared memory when the
//! runtime reports the ring's descriptor readable.
//! The ring owns a transfer's memory until the last of its operations has completed, whatever has
//! become of whoever asked for it.

#![expect(unsafe_code, reason = "the ring is driven here")]

mod depth;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::task::{Context, Poll};

use io_uring::squeue::{Entry, Flags};
use io_uring::{IoUring, opcode, types};
use rustix::process::{Resource, getrlimit};
use smallvec::SmallVec;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use self::depth::ReadDepth;
use super::transfer::{FinishedTransfer, Transfer};
use crate::disk::address::{DeviceNumber, Page};
use crate::disk::device::CacheDevice;
use crate::disk::medium::ended_early;

/// Submission and completion entries. More transfers than that may be in flight: the kernel keeps
/// the completions that do not fit.
const ROOMY: (u32, u32) = (256, 1024);
/// Two pages in all, for kernels that count a ring as locked memory where little is allowed.
const TIGHT: (u32, u32) = (64, 128);
const ROOMY_LOCKED_MEMORY: u64 = 4 << 20;

/// The kernel starts threads, as needed, for operations that would block. Its default of four for
/// each CPU would all be held by one hanging device, and the others would seem to hang too.
const KERNEL_THREADS: u32 = 2048;

pub struct UringQueue {
    ring: IoUring,
    /// By slot.
    transfers: Vec<Option<RingTransfer>>,
    /// Operations yet to enter the ring, as slot and position.
    queued: VecDeque<(usize, usize)>,
    /// By device.
    depths: Vec<ReadDepth>,
    /// By device. A write whose submission could block the worker is handed to a kernel thread,
    /// which costs two context switches, and so is done only there.
    write_flags: Vec<Flags>,
}

struct RingTransfer {
    transfer: Transfer,
    device: DeviceNumber,
    operations: SmallVec<[RingOperation; 1]>,
    /// Inline only while there is one, and a lone vector is passed to the kernel by value. So what
    /// the kernel points at stays in place when the transfer moves.
    vectors: SmallVec<[libc::iovec; 1]>,
    unfinished: usize,
    result: io::Result<()>,
}

/// What is left of one contiguous read or write.
struct RingOperation {
    offset: u64,
    vectors: Range<usize>,
    /// The device's queue was full. From a kernel thread it waits its turn, and does not spin.
    was_deferred: bool,
}

impl UringQueue {
    /// Only the thread that makes a ring may use it.
    pub fn new(devices: &[Arc<CacheDevice>]) -> io::Result<Self> {
        let descriptors: Option<Vec<_>> = devices.iter().map(|d| d.medium.descriptor()).collect();
        let descriptors = descriptors.ok_or_else(|| io::Error::other("a device is not a file"))?;
        let locked = getrlimit(Resource::Memlock).current;
        let ring = match locked.is_none_or(|bytes| bytes >= ROOMY_LOCKED_MEMORY) {
            true => set_up(ROOMY).or_else(|_| set_up(TIGHT))?,
            false => set_up(TIGHT)?,
        };
        // Linux 5.6 brought this feature, and with it the plain read and write operations.
        if !ring.params().is_feature_rw_cur_pos() {
            return Err(io::Error::other("the kernel is older than 5.6"));
        }
        let files: Vec<_> = descriptors.iter().map(|d| d.file.as_raw_fd()).collect();
        if !files.is_empty() {
            ring.submitter().register_files(&files)?;
        }
        // Before Linux 5.15 the default stays.
        _ = ring.submitter().register_iowq_max_workers(&mut [KERNEL_THREADS, 0]);
        let flags = |may_block| if may_block { Flags::ASYNC } else { Flags::empty() };
        let write_flags = descriptors.iter().map(|d| flags(d.submission_may_block)).collect();
        let depths = devices.iter().map(|_| ReadDepth::default()).collect();
        Ok(Self { ring, transfers: Vec::new(), queued: VecDeque::new(), depths, write_flags })
    }

    pub fn start(&mut self, slot: usize, device: DeviceNumber, transfer: Transfer) {
        let active = RingTransfer::new(device, transfer);
        match active.bytes_to_read() {
            Some(bytes) => self.depths[device.index()].hold(slot, bytes),
            None => self.queued.extend(active.positions(slot)),
        }
        if self.transfers.len() <= slot {
            self.transfers.resize_with(slot + 1, || None);
        }
        self.transfers[slot] = Some(active);
    }

    /// Submits what is queued and collects what has finished, without waiting. An error means that
    /// the kernel takes nothing for now; what is queued stays so.
    pub fn turn(&mut self, finished: &mut Vec<FinishedTransfer>) -> io::Result<()> {
        loop {
            self.reap(finished);
            self.release_reads();
            self.fill();
            let submission = self.ring.submission();
            if submission.is_empty() && !submission.cq_overflow() {
                return Ok(());
            }
            drop(submission);
            match self.ring.submit() {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if self.ring.completion().is_empty() => return Err(error),
                _ => {}
            }
        }
    }

    /// Carries out one transfer on an idle ring, blocking.
    pub fn perform(&mut self, device: DeviceNumber, transfer: Transfer) -> io::Result<Transfer> {
        let mut finished = Vec::new();
        self.start(0, device, transfer);
        loop {
            self.turn(&mut finished)?;
            if let Some(FinishedTransfer { transfer, result, .. }) = finished.pop() {
                return result.map(|()| transfer);
            }
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }

    fn release_reads(&mut self) {
        for depth in &mut self.depths {
            while let Some(slot) = depth.release() {
                self.queued.extend(self.transfers[slot].iter().flat_map(|f| f.positions(slot)));
            }
        }
    }

    fn fill(&mut self) {
        let mut submission = self.ring.submission();
        while !submission.is_full()
            && let Some((slot, position)) = self.queued.pop_front()
        {
            if let Some(active) = &self.transfers[slot] {
                let flags = match active.transfer {
                    _ if active.operations[position].was_deferred => Flags::ASYNC,
                    Transfer::Read { .. } => Flags::empty(),
                    Transfer::Write(_) => self.write_flags[active.device.index()],
                };
                let entry = active.entry(position).flags(flags);
                let entry = entry.user_data((slot as u64) << 32 | position as u64);
                // SAFETY: the transfer owns the buffers and vectors that the entry points at. It stays
                // in `transfers` until this operation completes, or is leaked when the ring is dropped.
                _ = unsafe { submission.push(&entry) };
            }
        }
    }

    fn reap(&mut self, finished: &mut Vec<FinishedTransfer>) {
        for completion in self.ring.completion() {
            let slot = (completion.user_data() >> 32) as usize;
            let position = completion.user_data() as u32 as usize;
            let Some(active) = &mut self.transfers[slot] else { continue };
            if !active.advance(position, completion.result()) {
                self.queued.push_back((slot, position));
            } else if let Some(active) = self.transfers[slot].take_if(|f| f.unfinished == 0) {
                self.depths[active.device.index()].finish(active.bytes_to_read().unwrap_or(0));
                finished.push(FinishedTransfer {
                    slot,
                    transfer: active.transfer,
                    result: active.result,
                });
            }
        }
    }
}

fn set_up((submissions, completions): (u32, u32)) -> io::Result<IoUring> {
    let mut plain = IoUring::builder();
    plain.setup_cqsize(completions);
    // From Linux 6.0: completions wait for the worker's next system call instead of interrupting it.
    let mut tuned = plain.clone();
    tuned.setup_coop_taskrun().setup_single_issuer().setup_submit_all();
    tuned.build(submissions).or_else(|_| plain.build(submissions))
}

impl Drop for UringQueue {
    /// Closing a ring does not wait for its operations, so their memory must never be reused.
    fn drop(&mut self) {
        self.reap(&mut Vec::new());
        self.transfers.drain(..).flatten().for_each(mem::forget);
    }
}

impl RingTransfer {
    fn new(device: DeviceNumber, mut transfer: Transfer) -> Self {
        let (mut operations, mut vectors) = (SmallVec::new(), SmallVec::new());
        let vector = |start: *mut u8, iov_len| libc::iovec { iov_base: start.cast(), iov_len };
        let mut add = |start: Page, vectors| {
            operations.push(RingOperation { offset: start.offset(), vectors, was_deferred: false });
        };
        match &mut transfer {
            Transfer::Read { buffer, runs } => {
                let mut rest = &mut buffer[..];
                for run in runs {
                    let (part, later) = rest.split_at_mut(run.bytes());
                    vectors.push(vector(part.as_mut_ptr(), part.len()));
                    add(run.start, vectors.len() - 1..vectors.len());
                    rest = later;
                }
            }
            Transfer::Write(extents) => {
                for extent in extents {
                    let first = vectors.len();
                    vectors.extend(extent.parts().map(|p| vector(p.as_ptr().cast_mut(), p.len())));
                    add(extent.start, first..vectors.len());
                }
            }
        }
        Self { transfer, device, unfinished: operations.len(), operations, vectors, result: Ok(()) }
    }

    fn bytes_to_read(&self) -> Option<u64> {
        matches!(self.transfer, Transfer::Read { .. }).then(|| self.transfer.bytes())
    }

    fn positions(&self, slot: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..self.operations.len()).map(move |position| (slot, position))
    }

    fn entry(&self, position: usize) -> Entry {
        let RingOperation { offset, vectors, .. } = &self.operations[position];
        let file = types::Fixed(self.device.0.into());
        match (&self.transfer, &self.vectors[vectors.clone()]) {
            (Transfer::Read { .. }, [one, ..]) => {
                opcode::Read::new(file, one.iov_base.cast(), one.iov_len as u32)
                    .offset(*offset)
                    .build()
            }
            (_, [one]) => opcode::Write::new(file, one.iov_base.cast(), one.iov_len as u32)
                .offset(*offset)
                .build(),
            (_, many) => {
                opcode::Writev::new(file, many.as_ptr(), many.len() as u32).offset(*offset).build()
            }
        }
    }

    /// Applies an operation's result. Returns false if there is more of it to submit.
    fn advance(&mut self, position: usize, result: i32) -> bool {
        let operation = &mut self.operations[position];
        match usize::try_from(result) {
            Err(_) if result == -libc::EINTR => return false,
            Err(_) if result == -libc::EAGAIN && !operation.was_deferred => {
                operation.was_deferred = true;
                return false;
            }
            Err(_) => self.result = Err(io::Error::from_raw_os_error(-result)),
            Ok(0) => self.result = Err(ended_early()),
            Ok(mut bytes) => {
                operation.offset += bytes as u64;
                for vector in &mut self.vectors[operation.vectors.clone()] {
                    if bytes < vector.iov_len {
                        vector.iov_base = vector.iov_base.wrapping_byte_add(bytes);
                        vector.iov_len -= bytes;
                        return false;
                    }
                    bytes -= vector.iov_len;
                    operation.vectors.start += 1;
                }
            }
        }
        self.unfinished -= 1;
        true
    }
}

/// A ring whose descriptor the runtime watches.
pub struct PolledRing(AsyncFd<UringQueue>);

impl AsRawFd for UringQueue {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}

impl PolledRing {
    pub fn new(devices: &[Arc<CacheDevice>]) -> io::Result<Self> {
        let ring = UringQueue::new(devices)?;
        // SAFETY: a `UringQueue` owns its descriptor, and keeps the same one until it is dropped.
        Ok(Self(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?))
    }

    pub fn start(&mut self, slot: usize, device: DeviceNumber, transfer: Transfer) {
        self.0.get_mut().start(slot, device, transfer);
    }

    /// Takes a turn, and has `cx` woken by any completion that comes after it.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        finished: &mut Vec<FinishedTransfer>,
    ) -> io::Result<()> {
        while let Poll::Ready(ready) = self.0.poll_read_ready(cx) {
            ready?.clear_ready();
        }
        self.0.get_mut().turn(finished)
    }
}

#[cfg(test)]
mod tests;
