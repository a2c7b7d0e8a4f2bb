//! What a device is made of: a file, a block device, or in tests a fake that misbehaves.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::BorrowedFd;

use super::address::Page;
use crate::buffer::{Buffer, PAGE_SIZE};

/// Blocking positional I/O on aligned buffers. Transfers may be short.
pub trait Medium: Send + Sync {
    /// Returns 0 at the end.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize>;

    /// Makes every completed write survive a power cut.
    fn sync(&self) -> io::Result<()>;

    fn size(&self) -> io::Result<u64>;

    /// Makes exactly `size` bytes ours, and private. A block device has them already.
    fn resize(&self, size: u64) -> io::Result<()>;

    /// Lets another process open it.
    fn unlock(&self);

    /// What io_uring can drive, if there is such a thing.
    fn descriptor(&self) -> Option<Descriptor<'_>>;
}

pub struct Descriptor<'a> {
    pub file: BorrowedFd<'a>,
    /// Whether even submitting a write can wait for the disk.
    pub submission_may_block: bool,
}

impl dyn Medium {
    pub fn read_exact(&self, buffer: &mut [u8], page: Page) -> io::Result<()> {
        let whole = self.read_until_end(buffer, page)? == buffer.len();
        whole.then_some(()).ok_or_else(ended_early)
    }

    /// Reads pages, of which any beyond the end are zeros.
    pub fn read_pages(&self, first: Page, pages: usize) -> io::Result<Buffer> {
        let mut buffer = Buffer::zeroed(pages);
        self.read_until_end(&mut buffer, first)?;
        Ok(buffer)
    }

    /// Reads pages in one go if it can, and else in pieces of `grain` pages, leaving zeros for each
    /// piece that cannot be read: a bad sector should cost only the structure that it is in.
    pub fn read_or_zero(&self, first: Page, pages: usize, grain: usize) -> Buffer {
        self.read_pages(first, pages).unwrap_or_else(|_| {
            let mut buffer = Buffer::zeroed(pages);
            for (number, piece) in buffer.chunks_mut(grain * PAGE_SIZE).enumerate() {
                if self.read_exact(piece, first.plus((number * grain) as u64)).is_err() {
                    piece.fill(0);
                }
            }
            buffer
        })
    }

    fn read_until_end(&self, buffer: &mut [u8], page: Page) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            match self.read_at(&mut buffer[done..], page.offset() + done as u64) {
                Ok(0) => break,
                // Only the end of a file is off a sector's edge, and direct I/O cannot go on from it.
                Ok(bytes) if bytes % 512 != 0 => return Ok(done + bytes),
                Ok(bytes) => done += bytes,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(done)
    }

    pub fn write_all(&self, bytes: &[u8], page: Page) -> io::Result<()> {
        self.write_all_vectored(&mut [IoSlice::new(bytes)], page)
    }

    /// Replaces two adjacent copies of a page, so that one is intact at any moment. Copy `trusted`
    /// is written last, and is not synced.
    pub fn write_copies(&self, page: &[u8], first: Page, trusted: usize) -> io::Result<()> {
        self.write_all(page, first.plus(1 - trusted as u64))?;
        self.sync()?;
        self.write_all(page, first.plus(trusted as u64))
    }

    pub fn write_all_vectored(&self, mut rest: &mut [IoSlice<'_>], page: Page) -> io::Result<()> {
        let mut offset = page.offset();
        while !rest.is_empty() {
            match self.write_at(rest, offset) {
                Ok(0) => return Err(ended_early()),
                Ok(bytes) => {
                    offset += bytes as u64;
                    IoSlice::advance_slices(&mut rest, bytes);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

pub fn ended_early() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the device is shorter than it was")
}
