//! Zero-copy sending: a socket gets the pages of a hot buffer instead of a copy of them.
//!
//! `vmsplice` puts references to the pages in a pipe, and `splice` moves those on to the socket. The
//! kernel never reports when it has done with them: a client on the same machine may read them long
//! after it has acknowledged them. So those pages are never written again. The buffer pool replaces
//! a hot buffer's pages when it is freed, and the bytes before the body are staged in pages that are
//! used only once.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Once;

use memmap2::MmapMut;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use rustix::pipe::{self, IoSliceRaw, PipeFlags, SpliceFlags};

use crate::buffer::{PAGE_SIZE, ZeroCopyPages};
use crate::telemetry::Counter;

/// A response's head, or a chunk's, is far shorter than this.
const MAX_PREFIX: usize = 16 << 10;

/// Replacing it interrupts every other worker, so it lasts for a thousand heads or so.
const STAGE_SIZE: usize = 512 << 10;

/// A block and its prefix, each page of which takes a slot.
const PIPE_SIZE: usize = 512 << 10;

/// One worker's way to write to its sockets.
#[derive(Default)]
pub struct SocketWriter(RefCell<Option<Splicer>>);

struct Splicer {
    pages: ZeroCopyPages,
    /// Empty between calls, since all of the worker's connections use it.
    pipe: Pipe,
    stage: MmapMut,
    staged: usize,
    zero_copy_bytes: Counter,
}

struct Pipe {
    read_end: OwnedFd,
    write_end: OwnedFd,
    null: File,
}

/// Why a zero-copy send failed.
enum SpliceError {
    Socket(io::Error),
    /// The pipe may not be empty, so it must not be used again. This much had been sent.
    Pipe(io::Error, usize),
}

impl SocketWriter {
    /// Where zero-copy sending is not possible the writer copies, and the log says why.
    pub fn for_worker(zero_copy_bytes: Counter) -> Self {
        static EXPLAINED: Once = Once::new();
        let Some(pages) = ZeroCopyPages::current() else { return Self::default() };
        Self::new(pages, zero_copy_bytes).unwrap_or_else(|cause| {
            EXPLAINED.call_once(|| tracing::info!(%cause, "hot bodies will be copied to sockets"));
            Self::default()
        })
    }

    fn new(pages: ZeroCopyPages, zero_copy_bytes: Counter) -> io::Result<Self> {
        if rustix::param::page_size() != PAGE_SIZE {
            return Err(io::Error::other("the kernel's pages are larger than a buffer's"));
        }
        let (pipe, stage) = (Pipe::new()?, MmapMut::map_anon(STAGE_SIZE)?);
        Ok(Self(RefCell::new(Some(Splicer { pages, pipe, stage, staged: 0, zero_copy_bytes }))))
    }

    /// Writes to a socket that does not block, as `writev` would.
    pub fn send(&self, socket: BorrowedFd<'_>, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut slot = self.0.borrow_mut();
        let Some((splicer, (position, pages))) =
            slot.as_mut().and_then(|splicer| splicer.body_in(pieces).map(|body| (splicer, body)))
        else {
            return copy(socket, pieces);
        };
        let prefix: usize = pieces[..position].iter().map(|piece| piece.len()).sum();
        if !splicer.pages.is_hot(pages.start) || prefix > MAX_PREFIX {
            let sent = copy(socket, pieces)?;
            let copied = sent.saturating_sub(prefix).div_ceil(PAGE_SIZE).min(pages.len());
            splicer.pages.count_copy(pages.start..pages.start + copied);
            return Ok(sent);
        }
        match splicer.splice(socket, &pieces[..position], &pieces[position]) {
            Ok(sent) => {
                splicer.zero_copy_bytes.add(sent.saturating_sub(prefix) as u64);
                Ok(sent)
            }
            Err(SpliceError::Socket(cause)) => Err(cause),
            Err(SpliceError::Pipe(cause, sent)) => {
                tracing::warn!(%cause, "zero-copy sending failed; this worker now copies");
                *slot = None;
                if sent > 0 { Ok(sent) } else { copy(socket, pieces) }
            }
        }
    }
}

/// Tokio's `writev` takes a detour through the file layer.
fn copy(socket: BorrowedFd<'_>, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
    Ok(sendmsg(socket, pieces, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL)?)
}

impl Splicer {
    /// The first piece that is worth sending without a copy, and its pages in the arena.
    fn body_in(&self, pieces: &[IoSlice<'_>]) -> Option<(usize, Range<usize>)> {
        let mut pieces = pieces.iter().enumerate();
        pieces.find_map(|(position, piece)| Some((position, self.pages.find(piece)?)))
    }

    fn splice(
        &mut self,
        socket: BorrowedFd<'_>,
        prefix: &[IoSlice<'_>],
        body: &[u8],
    ) -> Result<usize, SpliceError> {
        let unsent = |cause| SpliceError::Pipe(cause, 0);
        let prefix = self.stage(prefix).map_err(unsent)?;
        let piped = self.pipe.fill([&self.stage[prefix], body]).map_err(unsent)?;
        let sent = self.pipe.splice_to(socket, piped);
        let taken = sent.as_ref().map_or(0, |&sent| sent);
        self.pipe.discard(piped - taken).map_err(|cause| SpliceError::Pipe(cause, taken))?;
        sent.map_err(SpliceError::Socket)
    }

    fn stage(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<Range<usize>> {
        if self.staged + MAX_PREFIX > STAGE_SIZE {
            (self.stage, self.staged) = (MmapMut::map_anon(STAGE_SIZE)?, 0);
        }
        let start = self.staged;
        for piece in pieces {
            self.stage[self.staged..][..piece.len()].copy_from_slice(piece);
            self.staged += piece.len();
        }
        Ok(start..self.staged)
    }
}

impl Pipe {
    fn new() -> io::Result<Self> {
        let (read_end, write_end) = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        // A user with too many pipes gets tiny ones, which would cost more than copying.
        pipe::fcntl_setpipe_size(&write_end, PIPE_SIZE)?;
        let pipe =
            Self { read_end, write_end, null: File::options().write(true).open("/dev/null")? };
        // Some sandboxes forbid these calls.
        pipe.discard(pipe.fill([b"", b"?"])?)?;
        Ok(pipe)
    }

    #[expect(unsafe_code, reason = "`vmsplice` can also write to memory")]
    fn fill(&self, pieces: [&[u8]; 2]) -> io::Result<usize> {
        let pieces = pieces.map(IoSliceRaw::from_slice);
        // SAFETY: this is the end that is written to, so the kernel only reads the pieces.
        Ok(unsafe { pipe::vmsplice(&self.write_end, &pieces, SpliceFlags::NONBLOCK) }?)
    }

    /// A closed socket raises SIGPIPE, which Rust programs ignore.
    fn splice_to(&self, into: impl AsFd, bytes: usize) -> io::Result<usize> {
        Ok(pipe::splice(&self.read_end, None, into, None, bytes, SpliceFlags::NONBLOCK)?)
    }

    fn discard(&self, bytes: usize) -> io::Result<()> {
        if bytes == 0 || self.splice_to(&self.null, bytes)? == bytes {
            return Ok(());
        }
        Err(io::Error::other("the pipe did not empty"))
    }
}

#[cfg(test)]
mod tests;
