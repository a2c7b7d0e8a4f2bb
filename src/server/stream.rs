//! A client's TCP connection, written to in the way that costs least.
//!
//! A small write first lets the other ready connections take their turn. A busy worker thus answers
//! a batch of requests and then sends a batch of responses, so each stage finds its code in the
//! CPU's caches. A worker with nothing else to do sends straight away.
//!
//! Head and body leave together, through the worker's [`SocketWriter`].

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use super::zero_copy::SocketWriter;

/// Beyond this, a response's cost is in moving its bytes, and waiting its turn gains nothing.
const BATCHED: usize = 128 << 10;

pub struct ClientStream<'a> {
    stream: &'a mut TcpStream,
    writer: &'a SocketWriter,
    /// Whether the next write has let the other connections go first.
    has_waited: bool,
}

impl<'a> ClientStream<'a> {
    pub fn new(stream: &'a mut TcpStream, writer: &'a SocketWriter) -> Self {
        Self { stream, writer, has_waited: false }
    }
}

impl AsyncRead for ClientStream<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for ClientStream<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let size: usize = pieces.iter().map(|piece| piece.len()).sum();
        if size <= BATCHED && !std::mem::replace(&mut self.has_waited, true) {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let stream = &*self.stream;
        let send = || self.writer.send(stream.as_fd(), pieces);
        loop {
            match stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ready!(stream.poll_write_ready(context))?
                }
                sent => return Poll::Ready(sent),
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper flushes when it has written all that it has.
        self.has_waited = false;
        Pin::new(&mut *self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(context)
    }
}
