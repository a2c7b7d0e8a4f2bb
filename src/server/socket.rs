//! A client's TCP socket, which joins the poller only when it first has to wait.
//!
//! A request has usually arrived by the time its connection is accepted. If it is a hit and the
//! connection then closes, it is served with no system call on the poller at all.

#![expect(unsafe_code, reason = "a descriptor is registered, and read into uninitialised memory")]

use std::cell::{Cell, OnceCell};
use std::io::{self, ErrorKind, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::net::{RecvFlags, recv};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf, Ready};

pub struct ClientSocket {
    /// Declared before `stream`, so that it is dropped while the descriptor is still open.
    registration: OnceCell<AsyncFd<RawFd>>,
    stream: TcpStream,
    has_read: Cell<bool>,
    reached_end: Cell<bool>,
}

impl ClientSocket {
    /// `stream` must not block.
    pub fn new(stream: TcpStream) -> Self {
        Self {
            registration: OnceCell::new(),
            stream,
            has_read: Cell::new(false),
            reached_end: Cell::new(false),
        }
    }

    fn registered(&self) -> io::Result<&AsyncFd<RawFd>> {
        if let Some(registration) = self.registration.get() {
            return Ok(registration);
        }
        // SAFETY: `self.stream` keeps the descriptor open for longer than the registration lasts.
        let registration = unsafe { AsyncFd::register(self.stream.as_raw_fd()) }?;
        Ok(self.registration.get_or_init(|| registration))
    }

    /// Calls `send` until it does not fail with `WouldBlock`, waiting for room in between.
    pub fn poll_send(
        &self,
        context: &mut Context<'_>,
        send: impl Fn(BorrowedFd<'_>) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            let sent = match self.registration.get() {
                Some(registered) => {
                    registered.try_io(Interest::WRITABLE, |_| send(self.stream.as_fd()))
                }
                None => send(self.stream.as_fd()),
            };
            if !is_would_block(&sent) {
                return Poll::Ready(sent);
            }
            ready!(self.registered()?.poll_write_ready(context))?.retain_ready();
        }
    }

    fn receive(&self, buffer: &mut ReadBuf<'_>) -> io::Result<usize> {
        // SAFETY: the kernel only writes to these bytes.
        let unfilled = unsafe { buffer.unfilled_mut() };
        let (_, length) = recv(&self.stream, unfilled, RecvFlags::empty())?;
        // SAFETY: the kernel has written so many of them.
        unsafe { buffer.assume_init(length) };
        buffer.advance(length);
        self.reached_end.set(length == 0);
        Ok(length)
    }

    /// Whether bytes are known to be waiting, which would turn a close into a reset.
    pub fn has_unread(&self) -> bool {
        self.registration.get().filter(|_| !self.reached_end.get()).is_some_and(|registered| {
            matches!(registered.try_io(Interest::READABLE, |_| self.stream.peek(&mut [0])), Ok(1))
        })
    }

    /// Returns once the client has closed its sending side, or the connection has failed.
    pub async fn read_closed(&self) {
        // We never register for priority data, so only the close satisfies that interest.
        self.wait_for(Interest::PRIORITY | Interest::ERROR).await;
    }

    /// Returns once the connection has been reset.
    pub async fn failed(&self) {
        self.wait_for(Interest::ERROR).await;
    }

    async fn wait_for(&self, interest: Interest) {
        if let Ok(registered) = self.registered() {
            drop(registered.ready(interest).await);
        }
    }

    /// Holds back the last segment of what is written until the socket is shut down, so that it
    /// carries the FIN too.
    pub fn cork(&self) {
        // If this fails, the FIN takes a segment of its own.
        let _ = socket2::SockRef::from(&self.stream).set_tcp_cork(true);
    }

    /// Makes the close a reset.
    pub fn set_zero_linger(&self) {
        // This fails only if the connection has ended already.
        let _ = socket2::SockRef::from(&self.stream).set_linger(Some(Duration::ZERO));
    }
}

fn is_would_block(result: &io::Result<usize>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

impl AsyncRead for &ClientSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Only the first read bypasses the poller, which also limits how long a task may run.
        if !self.has_read.replace(true) {
            let received = self.receive(buffer);
            if !is_would_block(&received) {
                return Poll::Ready(received.map(drop));
            }
        }
        loop {
            let mut readiness = ready!(self.registered()?.poll_read_ready(context))?;
            let received = self.receive(buffer);
            // A short read has emptied the socket, which saves the read that would say so.
            if is_would_block(&received) || buffer.remaining() > 0 {
                readiness.clear_ready_matching(Ready::READABLE);
            }
            if !is_would_block(&received) {
                return Poll::Ready(received.map(drop));
            }
        }
    }
}

impl AsyncWrite for &ClientSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(context, |_| (&self.stream).write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.stream.shutdown(Shutdown::Write))
    }
}
