//! A device's copy of its part of the index, as items whose meaning is the caller's.
//!
//! ```text
//! | header page | its copy | chunk of 64 KiB | chunk | ...
//! ```
//!
//! Checkpoints alternate between two areas, and the header is written last, so a crash leaves the
//! previous one whole. Chunks have fixed places and their own checksums, and no item spans two, so
//! damage costs only the items of the chunks that it touches.

use std::ops::Range;
use std::{io, mem};

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::address::Page;
use super::device::CacheDevice;
use super::format::{CHUNK_PAGES, ChecksumSeed, DeviceLayout, JournalSequence};
use super::medium::Medium;
use super::probe::ProbedDevice;
use super::timeout::{BlockingCall, IoTimeouts};
use crate::buffer::{Buffer, PAGE_SIZE};

const MAGIC: [u8; 4] = *b"tnrC";
const HEADER_PAGES: usize = 2;

const CHUNK_SIZE: usize = CHUNK_PAGES * PAGE_SIZE;
/// A chunk opens with its checksum and the length of its items.
const CHUNK_HEADER_SIZE: usize = 8;

/// Chunks in one write: 512 KiB, the least that the governor lets reads wait behind.
const WRITE_CHUNKS: usize = 8;
/// Chunks in one read: 4 MiB, which is near a drive's full speed with one read at a time.
const READ_CHUNKS: u64 = 64;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct CheckpointHeader {
    checksum: U32,
    magic: [u8; 4],
    generation: U64,
    mark: U64,
    /// Random, so that the chunks of an attempt that never finished are not taken for this one's.
    nonce: U64,
    chunks: U64,
    device_size: U64,
}

/// A checkpoint's place and identity.
#[derive(Clone, Copy)]
struct CheckpointArea {
    number: u64,
    layout: DeviceLayout,
    seed: ChecksumSeed,
    header: CheckpointHeader,
}

impl CheckpointArea {
    fn newest(
        medium: &(dyn Medium + 'static),
        layout: DeviceLayout,
        seed: ChecksumSeed,
    ) -> Option<Self> {
        let read = |number| {
            let pages = medium.read_or_zero(layout.checkpoint_area(number).start, HEADER_PAGES, 1);
            let page = pages.chunks(PAGE_SIZE).find(|page| seed.verifies(page))?;
            let (header, _) = CheckpointHeader::read_from_prefix(page).ok()?;
            let area = Self { number, layout, seed, header };
            let ours = header.magic == MAGIC && header.device_size.get() == layout.size();
            (ours && header.chunks.get() <= area.capacity()).then_some(area)
        };
        (0..2).filter_map(read).max_by_key(|area| area.header.generation.get())
    }

    fn pages(&self) -> Range<Page> {
        self.layout.checkpoint_area(self.number)
    }

    /// In chunks.
    fn capacity(&self) -> u64 {
        (self.pages().end.0 - self.chunk_page(0).0) / CHUNK_PAGES as u64
    }

    fn chunk_page(&self, chunk: u64) -> Page {
        self.pages().start.plus(HEADER_PAGES as u64 + chunk * CHUNK_PAGES as u64)
    }

    fn chunk_seed(&self, chunk: u64) -> ChecksumSeed {
        self.seed.then(self.header.nonce.as_bytes()).then(&chunk.to_le_bytes())
    }
}

/// Writes a checkpoint, blocking as it goes. A failure retires the device; dropping the writer
/// leaves the previous checkpoint in force.
pub struct CheckpointWriter<'a> {
    device: &'a CacheDevice,
    area: CheckpointArea,
    capacity: u64,
    /// The chunks from number `written` on; the one numbered `sealed` is being filled.
    batch: Buffer,
    written: u64,
    sealed: u64,
    filled: usize,
}

impl<'a> CheckpointWriter<'a> {
    pub const MAX_ITEM: usize = CHUNK_SIZE - CHUNK_HEADER_SIZE;

    pub(super) fn new(device: &'a CacheDevice, mark: JournalSequence) -> io::Result<Self> {
        device.check_writable()?;
        let (layout, seed) = (device.layout, device.seed);
        let last = device.call(move |medium| CheckpointArea::newest(medium, layout, seed))?;
        let header = CheckpointHeader {
            checksum: U32::ZERO,
            magic: MAGIC,
            generation: last.map_or(1, |last| last.header.generation.get().wrapping_add(1)).into(),
            mark: mark.0.into(),
            nonce: fastrand::u64(..).into(),
            chunks: U64::ZERO,
            device_size: layout.size().into(),
        };
        let area =
            CheckpointArea { number: last.map_or(0, |last| 1 - last.number), layout, seed, header };
        let batch = Buffer::zeroed(WRITE_CHUNKS * CHUNK_PAGES);
        let capacity = area.capacity();
        Ok(Self { device, area, capacity, batch, written: 0, sealed: 0, filled: 0 })
    }

    /// Adds an item, which will be read back within one chunk. Returns false, and leaves it out, if
    /// the area has no room for it; what was added before can still be finished.
    pub fn push(&mut self, item: &[u8]) -> io::Result<bool> {
        if self.filled + item.len() > Self::MAX_ITEM {
            if item.len() > Self::MAX_ITEM || self.sealed + 1 >= self.capacity {
                return Ok(false);
            }
            self.seal_chunk();
            if self.sealed - self.written == WRITE_CHUNKS as u64 {
                self.write_batch()?;
            }
        }
        let at = self.chunk_offset() + CHUNK_HEADER_SIZE + self.filled;
        self.batch[at..at + item.len()].copy_from_slice(item);
        self.filled += item.len();
        Ok(true)
    }

    /// Makes the checkpoint durable, after every record whose write had completed.
    pub fn finish(mut self) -> io::Result<()> {
        self.seal_chunk();
        self.write_batch()?;
        self.area.header.chunks = self.sealed.into();
        let mut pages = Buffer::zeroed(HEADER_PAGES);
        for page in pages.chunks_mut(PAGE_SIZE) {
            page[..size_of::<CheckpointHeader>()].copy_from_slice(self.area.header.as_bytes());
            self.area.seed.sign(page);
        }
        let first = self.area.pages().start;
        self.write(pages.len(), move |medium| {
            medium.sync()?;
            medium.write_all(&pages, first)?;
            medium.sync()
        })
    }

    fn chunk_offset(&self) -> usize {
        (self.sealed - self.written) as usize * CHUNK_SIZE
    }

    fn seal_chunk(&mut self) {
        let (offset, length) = (self.chunk_offset(), mem::take(&mut self.filled));
        let chunk = &mut self.batch[offset..offset + CHUNK_HEADER_SIZE + length];
        chunk[4..CHUNK_HEADER_SIZE].copy_from_slice(&(length as u32).to_le_bytes());
        self.area.chunk_seed(self.sealed).sign(chunk);
        self.sealed += 1;
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let (bytes, first) = (self.chunk_offset(), self.area.chunk_page(self.written));
        let batch = mem::replace(&mut self.batch, Buffer::zeroed(WRITE_CHUNKS * CHUNK_PAGES));
        self.written = self.sealed;
        self.write(bytes, move |medium| medium.write_all(&batch[..bytes], first))
    }

    fn write(
        &self,
        bytes: usize,
        write: impl FnOnce(&(dyn Medium + 'static)) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        self.device.check_writable()?;
        self.device.call(write)?.inspect_err(|cause| self.device.health.fail(cause))?;
        self.device.health.written_bytes.add(bytes as u64);
        Ok(())
    }
}

/// Reads a checkpoint, blocking as it goes, one batch ahead of its caller.
pub struct CheckpointReader<'a> {
    probed: &'a ProbedDevice,
    area: CheckpointArea,
    timeouts: IoTimeouts,
    /// The batch that holds the chunk before `next`.
    batch: Buffer,
    ahead: Option<BlockingCall<Buffer>>,
    next: u64,
}

impl<'a> CheckpointReader<'a> {
    pub(super) fn newest(
        probed: &'a ProbedDevice,
        oldest: JournalSequence,
        timeouts: IoTimeouts,
    ) -> Option<Self> {
        let (medium, superblock) = (probed.medium.clone(), probed.superblock);
        let call = BlockingCall::start(move || {
            CheckpointArea::newest(&*medium, superblock.layout, superblock.seed())
        });
        let area = call.finish(timeouts.device).inspect_err(|cause| probed.health.fail(cause));
        let area = area.ok()?.filter(|area| JournalSequence(area.header.mark.get()) >= oldest)?;
        let batch = Buffer::zeroed(0);
        let mut reader = Self { probed, area, timeouts, batch, ahead: None, next: 0 };
        reader.read_ahead(0);
        Some(reader)
    }

    pub(super) fn mark(&self) -> JournalSequence {
        JournalSequence(self.area.header.mark.get())
    }

    /// The next undamaged chunk: whole items, end to end, in the order they were pushed.
    pub fn next_chunk(&mut self) -> Option<&[u8]> {
        while self.next < self.area.header.chunks.get() {
            let chunk = self.next;
            if chunk.is_multiple_of(READ_CHUNKS) {
                let batch = self.ahead.take()?.finish(self.timeouts.device);
                self.batch = batch.inspect_err(|cause| self.probed.health.fail(cause)).ok()?;
                self.read_ahead(chunk + READ_CHUNKS);
            }
            self.next += 1;
            let start = (chunk % READ_CHUNKS) as usize * CHUNK_SIZE;
            match verified_length(
                &self.batch[start..start + CHUNK_SIZE],
                self.area.chunk_seed(chunk),
            ) {
                Some(length) => return Some(&self.batch[start + CHUNK_HEADER_SIZE..][..length]),
                None => self.probed.health.checksum_failures.inc(),
            }
        }
        None
    }

    fn read_ahead(&mut self, chunk: u64) {
        let chunks = self.area.header.chunks.get().saturating_sub(chunk).min(READ_CHUNKS) as usize;
        let (medium, first) = (self.probed.medium.clone(), self.area.chunk_page(chunk));
        let read = move || medium.read_or_zero(first, chunks * CHUNK_PAGES, CHUNK_PAGES);
        self.ahead = (chunks > 0).then(|| BlockingCall::start(read));
    }
}

fn verified_length(chunk: &[u8], seed: ChecksumSeed) -> Option<usize> {
    let length = u32::from_le_bytes(*chunk.get(4..)?.first_chunk()?) as usize;
    seed.verifies(chunk.get(..length.checked_add(CHUNK_HEADER_SIZE)?)?).then_some(length)
}

impl CacheDevice {
    /// Begins a checkpoint, which covers the purges up to `mark`. One at a time on each device.
    pub fn checkpoint(&self, mark: JournalSequence) -> io::Result<CheckpointWriter<'_>> {
        CheckpointWriter::new(self, mark)
    }
}

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;
