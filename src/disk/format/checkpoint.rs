//! A checkpoint as it lies on one device. The meaning of its items is the caller's.
//!
//! ```text
//! | header | its copy | base: chunks of 64 KiB | change log: pages, each stored twice |
//! ```
//!
//! A base lists everything, and the log what has changed since. Bases alternate between two areas.
//! The header is written last, so a crash leaves the previous checkpoint intact.
//!
//! No item spans two chunks, so damage to the base costs only the items that it touches. A lost log
//! page could bring a removed entry back, so the log counts only if it is complete.

use std::io;
use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::checksum::ChecksumSeed;
use super::layout::{CHECKPOINT_HEADER_PAGES, CHUNK_PAGES, DeviceLayout};
use super::purge::JournalSequence;
use super::superblock::{FORMAT_VERSION, Superblock};
use crate::buffer::{Buffer, PAGE_SIZE};
use crate::disk::address::Page;
use crate::disk::medium::Medium;

const MAGIC: [u8; 4] = *b"tnrC";
/// A chunk or a log page opens with its checksum and the length of its items.
const FRAME_HEADER_SIZE: usize = 8;
const COPIED_PAGES: u64 = 1024;
pub const LOG_ITEM_BYTES: usize = PAGE_SIZE - FRAME_HEADER_SIZE;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct CheckpointHeader {
    checksum: U32,
    magic: [u8; 4],
    generation: U64,
    position: U64,
    /// Random, so that the chunks of an attempt that never finished are not taken for this one's.
    nonce: U64,
    chunks: U64,
    device_size: U64,
    /// This and all that follow are zero in format version 1.
    version: U32,
    /// The sum of the log pages' checksums.
    log_checksum: U32,
    /// The pages that the base takes. The log starts right after them.
    base_pages: U64,
    /// Not counting their copies.
    log_pages: U64,
    base_position: U64,
    digest: U64,
}

#[derive(Clone, Copy)]
pub struct Checkpoint {
    area: u64,
    layout: DeviceLayout,
    seed: ChecksumSeed,
    header: CheckpointHeader,
    trusted_copy: usize,
}

impl Checkpoint {
    pub fn newest(medium: &(dyn Medium + 'static), superblock: &Superblock) -> Option<Self> {
        let (layout, seed, mut found) = (superblock.layout, superblock.seed(), Vec::new());
        for area in 0..2 {
            let pages =
                medium.read_or_zero(layout.checkpoint_area(area).start, CHECKPOINT_HEADER_PAGES, 1);
            for (trusted_copy, page) in pages.chunks(PAGE_SIZE).enumerate() {
                let (header, _) = CheckpointHeader::read_from_prefix(page).ok()?;
                let checkpoint = Self { area, layout, seed, header, trusted_copy };
                found.extend(
                    (seed.verifies(page) && checkpoint.is_possible()).then_some(checkpoint),
                );
            }
        }
        found.into_iter().max_by_key(|found| {
            (found.header.generation.get(), found.position(), found.log_pages())
        })
    }

    /// An empty checkpoint, in the area that `last` does not use.
    pub fn after(last: Option<Self>, superblock: &Superblock, position: JournalSequence) -> Self {
        let header = CheckpointHeader {
            magic: MAGIC,
            generation: last.map_or(1, |last| last.header.generation.get().wrapping_add(1)).into(),
            nonce: fastrand::u64(..).into(),
            device_size: superblock.layout.size().into(),
            version: FORMAT_VERSION.into(),
            base_position: position.0.into(),
            ..CheckpointHeader::new_zeroed()
        };
        let area = last.map_or(0, |last| 1 - last.area);
        Self { area, layout: superblock.layout, seed: superblock.seed(), header, trusted_copy: 0 }
    }

    /// The format version of its items.
    pub fn version(&self) -> u32 {
        self.header.version.get().max(1)
    }

    /// The journal's position when its last changes began to be collected.
    pub fn position(&self) -> JournalSequence {
        JournalSequence(self.header.position.get())
    }

    /// The journal's position when its base began.
    pub fn base_position(&self) -> JournalSequence {
        JournalSequence(self.header.base_position.get())
    }

    /// The caller's summary of all that it lists.
    pub fn digest(&self) -> u64 {
        self.header.digest.get()
    }

    pub fn chunks(&self) -> u64 {
        self.header.chunks.get()
    }

    pub fn log_pages(&self) -> u64 {
        self.header.log_pages.get()
    }

    /// Whether the log has grown so long that a new base is worth its cost, or will soon be needed.
    pub fn has_long_log(&self) -> bool {
        let (base, log) = (self.header.base_pages.get(), 2 * self.log_pages());
        log > (base / 2).max(CHUNK_PAGES as u64).min((self.capacity() - base) * 3 / 4)
    }

    pub fn free_chunks(&self) -> u64 {
        self.capacity() / CHUNK_PAGES as u64 - self.chunks()
    }

    pub fn free_log_pages(&self) -> u64 {
        (self.capacity() - self.header.base_pages.get()) / 2 - self.log_pages()
    }

    pub fn chunk_start(&self, chunk: u64) -> Page {
        self.header_start().plus(CHECKPOINT_HEADER_PAGES as u64 + chunk * CHUNK_PAGES as u64)
    }

    pub fn log_page_start(&self, page: u64) -> Page {
        self.chunk_start(0).plus(self.header.base_pages.get() + 2 * page)
    }

    /// Encodes the next chunk into `out`, and says how many pages it takes.
    pub fn add_chunk(&mut self, items: &[u8], out: &mut [u8]) -> usize {
        encode_frame(items, self.chunk_seed(self.chunks()), out);
        let pages = (FRAME_HEADER_SIZE + items.len()).div_ceil(PAGE_SIZE);
        self.header.base_pages.set(self.chunks() * CHUNK_PAGES as u64 + pages as u64);
        self.header.chunks += 1;
        pages
    }

    /// Encodes the next log page and its copy into `out`.
    pub fn add_log_page(&mut self, items: &[u8], out: &mut [u8]) {
        let checksum = encode_frame(items, self.log_seed(self.log_pages()), out);
        out.copy_within(..PAGE_SIZE, PAGE_SIZE);
        self.header.log_checksum.set(self.header.log_checksum.get().wrapping_add(checksum));
        self.header.log_pages += 1;
    }

    /// The items of a chunk, if it is intact.
    pub fn chunk_items<'a>(&self, chunk: u64, bytes: &'a [u8]) -> Option<&'a [u8]> {
        decode_frame(bytes, self.chunk_seed(chunk)).map(|(_, items)| items)
    }

    /// The checksum and the items of a log page, if either of its `copies` is intact.
    pub fn log_items<'a>(&self, page: u64, copies: &'a [u8]) -> Option<(u32, &'a [u8])> {
        copies.chunks(PAGE_SIZE).find_map(|copy| decode_frame(copy, self.log_seed(page)))
    }

    /// Tells the log's pages from those of an attempt that never finished.
    pub fn log_checksum(&self) -> u32 {
        self.header.log_checksum.get()
    }

    /// Makes it durable, after every write that has completed.
    pub fn commit(
        mut self,
        medium: &(dyn Medium + 'static),
        position: JournalSequence,
        digest: u64,
    ) -> io::Result<()> {
        (self.header.position, self.header.digest) = (position.0.into(), digest.into());
        let mut page = Buffer::zeroed(1);
        page[..size_of::<CheckpointHeader>()].copy_from_slice(self.header.as_bytes());
        self.seed.sign(&mut page);
        medium.sync()?;
        medium.write_copies(&page, self.header_start(), self.trusted_copy)?;
        medium.sync()
    }

    /// Copies it to where a device with the layout of `next` looks for it, and leaves it intact until
    /// that superblock is written. A device that shrinks may have no place for it.
    pub fn copy_for_resize(
        self,
        medium: &(dyn Medium + 'static),
        next: &Superblock,
    ) -> io::Result<()> {
        let grows = next.layout.size() > self.layout.size();
        let newest = Self::newest(medium, next).map_or(0, |stale| stale.header.generation.get());
        let copy_in = |layout: DeviceLayout, area, generation: u64| {
            let header = CheckpointHeader {
                device_size: layout.size().into(),
                generation: generation.wrapping_add(1).into(),
                ..self.header
            };
            Self { area, layout, header, ..self }
        };
        let copy = copy_in(next.layout, 1, newest);
        if !copy.is_possible() || !grows && copy.pages().end > self.layout.data().end {
            return Ok(());
        }
        // After slight growth the new area 1 overlaps the old one, but never the old area 0.
        let source = match grows && self.area == 1 && copy.pages().start < self.pages().end {
            true => self.copy_to(medium, copy_in(self.layout, 0, self.header.generation.get()))?,
            false => self,
        };
        source.copy_to(medium, copy).map(drop)
    }

    fn copy_to(self, medium: &(dyn Medium + 'static), copy: Self) -> io::Result<Self> {
        let pages = self.pages().end.0 - self.chunk_start(0).0;
        for first in (0..pages).step_by(COPIED_PAGES as usize) {
            let bytes = medium.read_or_zero(
                self.chunk_start(0).plus(first),
                COPIED_PAGES.min(pages - first) as usize,
                1,
            );
            medium.write_all(&bytes, copy.chunk_start(0).plus(first))?;
        }
        copy.commit(medium, self.position(), self.digest()).map(|()| copy)
    }

    /// The pages in use. In format version 1 only the number of chunks says how many.
    fn pages(&self) -> Range<Page> {
        let end = if self.version() == 1 {
            self.chunk_start(self.chunks())
        } else {
            self.log_page_start(self.log_pages())
        };
        self.header_start()..end
    }

    pub fn header_start(&self) -> Page {
        self.layout.checkpoint_area(self.area).start
    }

    pub fn chunk_seed(&self, chunk: u64) -> ChecksumSeed {
        self.seed.then(self.header.nonce.as_bytes()).then(&chunk.to_le_bytes())
    }

    /// Log pages are numbered downwards from the highest number, so none shares a chunk's seed.
    pub fn log_seed(&self, page: u64) -> ChecksumSeed {
        self.chunk_seed(!page)
    }

    /// The area's pages after the header.
    fn capacity(&self) -> u64 {
        self.layout.checkpoint_area(self.area).end.0 - self.chunk_start(0).0
    }

    fn is_possible(&self) -> bool {
        let used = self.header.base_pages.get().saturating_add(self.log_pages().saturating_mul(2));
        self.header.magic == MAGIC
            && self.header.device_size.get() == self.layout.size()
            && self.chunks() <= self.capacity() / CHUNK_PAGES as u64
            && used <= self.capacity()
    }
}

/// Returns the frame's checksum.
fn encode_frame(items: &[u8], seed: ChecksumSeed, out: &mut [u8]) -> u32 {
    let frame = &mut out[..FRAME_HEADER_SIZE + items.len()];
    frame[4..FRAME_HEADER_SIZE].copy_from_slice(&(items.len() as u32).to_le_bytes());
    frame[FRAME_HEADER_SIZE..].copy_from_slice(items);
    let checksum = seed.checksum(&frame[4..]);
    frame[..4].copy_from_slice(&checksum.to_le_bytes());
    checksum
}

fn decode_frame(bytes: &[u8], seed: ChecksumSeed) -> Option<(u32, &[u8])> {
    let ([checksum, length], rest) = <[U32; 2]>::read_from_prefix(bytes).ok()?;
    let items = rest.get(..length.get() as usize)?;
    seed.verifies(&bytes[..FRAME_HEADER_SIZE + items.len()]).then_some((checksum.get(), items))
}
