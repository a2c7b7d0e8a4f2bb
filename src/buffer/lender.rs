//! Gives a socket the pages of a hot buffer, instead of a copy of them.
//!
//! `vmsplice` puts references to the pages in a pipe, and `splice` moves those on to the socket. The
//! kernel never says when it has done with them: a client on the same machine may read them long
//! after it has acknowledged them. So lent pages are never written again. A buffer's are swapped
//! for new ones when it is freed, and what goes before the body is staged in pages used only once.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use memmap2::MmapMut;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};
use rustix::pipe::{self, IoSliceRaw, PipeFlags, SpliceFlags};

use super::{Arena, PAGE_SIZE};
use crate::telemetry::Counter;

/// Below this, a copy costs less than the second system call.
pub const SMALLEST_LOAN: usize = 24 << 10;

/// A response's head, or a chunk's, is far shorter than this.
const LONGEST_PREFACE: usize = 16 << 10;

/// Replacing it interrupts every other worker, so it lasts for a thousand heads or so.
const STAGE_SIZE: usize = 512 << 10;

/// A block and its preface, each page of which takes a slot.
const PIPE_SIZE: usize = 512 << 10;

/// One worker's way to write to its sockets.
#[derive(Default)]
pub struct Lender(RefCell<Option<Conduit>>);

struct Conduit {
    arena: Arc<Arena>,
    /// Empty between calls, since all of the worker's connections use it.
    pipe: Pipe,
    stage: MmapMut,
    staged: usize,
    lent: Counter,
}

struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
    drain: File,
}

/// Why a loan failed.
enum Fault {
    Socket(io::Error),
    /// The pipe may not be empty, so it must not be used again. This much had been sent.
    Conduit(io::Error, usize),
}

impl Lender {
    /// `lent` counts the bytes that are not copied.
    pub(super) fn new(arena: Arc<Arena>, lent: Counter) -> io::Result<Self> {
        if rustix::param::page_size() != PAGE_SIZE {
            return Err(io::Error::other("the kernel's pages are larger than a buffer's"));
        }
        let (pipe, stage) = (Pipe::new()?, MmapMut::map_anon(STAGE_SIZE)?);
        Ok(Self(RefCell::new(Some(Conduit { arena, pipe, stage, staged: 0, lent }))))
    }

    /// Writes to a socket that does not block, as `writev` would.
    pub fn send(&self, socket: BorrowedFd<'_>, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut slot = self.0.borrow_mut();
        let Some((conduit, (position, pages))) =
            slot.as_mut().and_then(|conduit| conduit.body_in(pieces).map(|body| (conduit, body)))
        else {
            return copy(socket, pieces);
        };
        let preface: usize = pieces[..position].iter().map(|piece| piece.len()).sum();
        if !conduit.arena.heat.is_hot(pages.start) || preface > LONGEST_PREFACE {
            let sent = copy(socket, pieces)?;
            let copied = sent.saturating_sub(preface).div_ceil(PAGE_SIZE).min(pages.len());
            conduit.arena.heat.warm(pages.start..pages.start + copied);
            return Ok(sent);
        }
        match conduit.lend(socket, &pieces[..position], &pieces[position]) {
            Ok(sent) => {
                conduit.lent.add(sent.saturating_sub(preface) as u64);
                Ok(sent)
            }
            Err(Fault::Socket(cause)) => Err(cause),
            Err(Fault::Conduit(cause, sent)) => {
                tracing::warn!(%cause, "cannot lend pages to sockets; this worker now copies them");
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

impl Conduit {
    /// The first piece that is worth lending, and its pages in the arena.
    fn body_in(&self, pieces: &[IoSlice<'_>]) -> Option<(usize, Range<usize>)> {
        let mut large = pieces.iter().enumerate().filter(|(_, piece)| piece.len() >= SMALLEST_LOAN);
        large.find_map(|(position, piece)| Some((position, self.arena.pages_of(piece)?)))
    }

    fn lend(
        &mut self,
        socket: BorrowedFd<'_>,
        preface: &[IoSlice<'_>],
        body: &[u8],
    ) -> Result<usize, Fault> {
        let unsent = |cause| Fault::Conduit(cause, 0);
        let preface = self.stage(preface).map_err(unsent)?;
        let piped = self.pipe.fill([&self.stage[preface], body]).map_err(unsent)?;
        let sent = self.pipe.pour(socket, piped);
        let taken = sent.as_ref().map_or(0, |&sent| sent);
        self.pipe.discard(piped - taken).map_err(|cause| Fault::Conduit(cause, taken))?;
        sent.map_err(Fault::Socket)
    }

    fn stage(&mut self, pieces: &[IoSlice<'_>]) -> io::Result<Range<usize>> {
        if self.staged + LONGEST_PREFACE > STAGE_SIZE {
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
        let (outlet, inlet) = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        // A user with too many pipes gets tiny ones, which would cost more than copying.
        pipe::fcntl_setpipe_size(&inlet, PIPE_SIZE)?;
        let pipe = Self { outlet, inlet, drain: File::options().write(true).open("/dev/null")? };
        // Some sandboxes forbid these calls.
        pipe.discard(pipe.fill([b"", b"?"])?)?;
        Ok(pipe)
    }

    fn fill(&self, pieces: [&[u8]; 2]) -> io::Result<usize> {
        let pieces = pieces.map(IoSliceRaw::from_slice);
        // SAFETY: this is the end that is written to, so the kernel only reads the pieces.
        Ok(unsafe { pipe::vmsplice(&self.inlet, &pieces, SpliceFlags::NONBLOCK) }?)
    }

    /// A closed socket raises SIGPIPE, which Rust programs ignore.
    fn pour(&self, into: impl AsFd, bytes: usize) -> io::Result<usize> {
        Ok(pipe::splice(&self.outlet, None, into, None, bytes, SpliceFlags::NONBLOCK)?)
    }

    fn discard(&self, bytes: usize) -> io::Result<()> {
        if bytes == 0 || self.pour(&self.drain, bytes)? == bytes {
            return Ok(());
        }
        Err(io::Error::other("the pipe did not empty"))
    }
}

#[cfg(test)]
mod tests;
