//! Writing and reading a device's checkpoint, with blocking calls that time out.

use std::ops::Range;
use std::{io, mem};

use super::address::Page;
use super::device::CacheDevice;
use super::format::{
    CHECKPOINT_HEADER_PAGES, CHUNK_ITEM_BYTES, CHUNK_PAGES, Checkpoint, JournalSequence,
    LOG_ITEM_BYTES,
};
use super::medium::Medium;
use super::probe::ProbedDevice;
use super::timeout::{BlockingCall, IoTimeouts};
use crate::buffer::{Buffer, PAGE_SIZE};

/// Pages in one write: 512 KiB, the least that the write throttle lets reads wait behind.
const WRITE_PAGES: usize = 128;
/// Pages of base and log in one part of a read. It is small, so that the same part of every device
/// fits in the CPU's cache together with the shards that it fills.
const READ_PAGES: u64 = 128;

impl CacheDevice {
    pub fn newest_checkpoint(&self) -> io::Result<Option<Checkpoint>> {
        self.check_writable()?;
        let superblock = self.superblock;
        self.call(move |medium| Checkpoint::newest(medium, &superblock))
    }

    /// Begins a new base. A device takes one writer at a time.
    pub fn write_base(&self, position: JournalSequence) -> io::Result<CheckpointWriter<'_>> {
        let checkpoint = Checkpoint::after(self.newest_checkpoint()?, &self.superblock, position);
        Ok(CheckpointWriter::new(self, checkpoint, position, true))
    }

    /// Begins to add changes to the device's `newest` checkpoint.
    pub fn write_changes(
        &self,
        newest: Checkpoint,
        position: JournalSequence,
    ) -> CheckpointWriter<'_> {
        CheckpointWriter::new(self, newest, position, false)
    }
}

/// An error fails the device. Dropping the writer leaves the previous checkpoint in force.
pub struct CheckpointWriter<'a> {
    device: &'a CacheDevice,
    checkpoint: Checkpoint,
    position: JournalSequence,
    is_base: bool,
    /// Those of the chunk or log page that is being filled.
    items: Vec<u8>,
    batch: Buffer,
    /// The batch's first page on the device, and how many of its pages are in use.
    batch_start: Page,
    batched: usize,
}

impl<'a> CheckpointWriter<'a> {
    fn new(
        device: &'a CacheDevice,
        checkpoint: Checkpoint,
        position: JournalSequence,
        is_base: bool,
    ) -> Self {
        let (batch, batch_start) =
            (Buffer::zeroed(WRITE_PAGES), checkpoint.log_page_start(checkpoint.log_pages()));
        Self {
            device,
            checkpoint,
            position,
            is_base,
            items: Vec::new(),
            batch,
            batch_start,
            batched: 0,
        }
    }

    /// Adds an item, which will be read back in one piece. Returns false, and leaves it out, if the
    /// area has no room for it. What was added before can still be finished.
    pub fn push(&mut self, item: &[u8]) -> io::Result<bool> {
        let (most, free_frames) = match self.is_base {
            true => (CHUNK_ITEM_BYTES, self.checkpoint.free_chunks()),
            false => (LOG_ITEM_BYTES, self.checkpoint.free_log_pages()),
        };
        let starts_frame = self.items.len() + item.len() > most;
        if item.len() > most || free_frames <= u64::from(starts_frame) {
            return Ok(false);
        }
        if starts_frame {
            self.end_frame();
            if self.is_base {
                self.batched = self.batched.next_multiple_of(CHUNK_PAGES);
            }
            if self.batched == WRITE_PAGES {
                self.write_batch()?;
            }
        }
        self.items.extend_from_slice(item);
        Ok(true)
    }

    /// Makes the checkpoint durable, after every record whose write had completed.
    pub fn finish(mut self, digest: u64) -> io::Result<()> {
        if !self.items.is_empty() {
            self.end_frame();
            self.write_batch()?;
        }
        let (checkpoint, position) = (self.checkpoint, self.position);
        self.write(CHECKPOINT_HEADER_PAGES, move |medium| {
            checkpoint.commit(medium, position, digest)
        })
    }

    fn end_frame(&mut self) {
        let out = &mut self.batch[self.batched * PAGE_SIZE..];
        if self.is_base {
            self.batched += self.checkpoint.add_chunk(&self.items, out);
        } else {
            self.checkpoint.add_log_page(&self.items, out);
            self.batched += 2;
        }
        self.items.clear();
    }

    fn write_batch(&mut self) -> io::Result<()> {
        let (first, pages) = (self.batch_start, mem::take(&mut self.batched));
        let batch = mem::replace(&mut self.batch, Buffer::zeroed(WRITE_PAGES));
        self.batch_start = first.plus(pages as u64);
        self.write(pages, move |medium| medium.write_all(&batch[..pages * PAGE_SIZE], first))
    }

    fn write(
        &self,
        pages: usize,
        write: impl FnOnce(&(dyn Medium + 'static)) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        self.device.check_writable()?;
        self.device.call(write)?.inspect_err(|cause| self.device.health.fail(cause))?;
        self.device.health.written_bytes.add((pages * PAGE_SIZE) as u64);
        Ok(())
    }
}

/// Reads a checkpoint at start. Several threads may read different parts at once.
pub struct CheckpointReader<'a> {
    pub checkpoint: Checkpoint,
    pub(super) device: &'a ProbedDevice,
    pub(super) timeouts: IoTimeouts,
}

impl CheckpointReader<'_> {
    /// Into how many parts the reading is best divided.
    pub fn parts(&self) -> u64 {
        (self.checkpoint.chunks() * CHUNK_PAGES as u64 + 2 * self.checkpoint.log_pages())
            .div_ceil(READ_PAGES)
    }

    /// Hands over the items of each log page. If this returns false, some are missing, and nothing
    /// of the checkpoint may be used.
    pub fn read_log(&self, mut each: impl FnMut(&[u8])) -> bool {
        let (pages, mut found, mut sum) = (self.checkpoint.log_pages(), 0, 0_u32);
        for first in (0..pages).step_by(READ_PAGES as usize) {
            self.read_log_pages(first..pages.min(first + READ_PAGES), |checksum, items| {
                (found, sum) = (found + 1, sum.wrapping_add(checksum));
                each(items);
            });
        }
        let is_complete = (found, sum) == (pages, self.checkpoint.log_checksum());
        if !is_complete {
            self.device.health.checksum_failures.inc();
        }
        is_complete
    }

    /// Hands over the items of each intact chunk and log page in one of `parts` equal parts.
    pub fn read_part(&self, part: u64, parts: u64, mut each: impl FnMut(&[u8])) {
        let share = |total: u64| total * part / parts..total * (part + 1) / parts;
        let chunks = share(self.checkpoint.chunks());
        if let Some(bytes) =
            self.read(self.checkpoint.chunk_start(chunks.start), &chunks, CHUNK_PAGES)
        {
            for (chunk, bytes) in chunks.zip(bytes.chunks(CHUNK_PAGES * PAGE_SIZE)) {
                match self.checkpoint.chunk_items(chunk, bytes) {
                    Some(items) => each(items),
                    None => self.device.health.checksum_failures.inc(),
                }
            }
        }
        self.read_log_pages(share(self.checkpoint.log_pages()), |_, items| each(items));
    }

    fn read_log_pages(&self, pages: Range<u64>, mut each: impl FnMut(u32, &[u8])) {
        let Some(bytes) = self.read(self.checkpoint.log_page_start(pages.start), &pages, 2) else {
            return;
        };
        for (page, copies) in pages.zip(bytes.chunks(2 * PAGE_SIZE)) {
            if let Some((checksum, items)) = self.checkpoint.log_items(page, copies) {
                each(checksum, items);
            }
        }
    }

    fn read(&self, first: Page, frames: &Range<u64>, frame_pages: usize) -> Option<Buffer> {
        if frames.is_empty() || !self.device.health.is_up() {
            return None;
        }
        let (medium, pages) =
            (self.device.medium.clone(), (frames.end - frames.start) as usize * frame_pages);
        let call = BlockingCall::start(move || medium.read_or_zero(first, pages, 1));
        call.finish(self.timeouts.device).inspect_err(|cause| self.device.health.fail(cause)).ok()
    }
}

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;
