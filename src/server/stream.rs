//! A client's TCP connection, written to in the way that costs least.
//!
//! A small write first lets the other ready connections take their turn. A busy worker thus answers
//! a batch of requests and then sends a batch of responses, so each stage finds its code in the
//! CPU's caches. A worker with nothing else to do sends straight away.
//!
//! Head and body leave together, through the worker's [`SocketWriter`].

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::proxy_protocol::ProxyHeader;
use super::socket::ClientSocket;
use super::zero_copy::SocketWriter;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// Enough for most heads, so that looking at the first bytes costs no extra read.
const FIRST_READ: usize = 2048;

/// Beyond this, a response's cost is in moving its bytes, and waiting its turn gains nothing.
const BATCHED: usize = 128 << 10;

pub struct ClientStream<'a> {
    socket: &'a ClientSocket,
    writer: &'a SocketWriter,
    /// Read to learn the protocol, and yet to be passed on.
    unread: BytesMut,
    /// Whether the next write has let the other connections go first.
    has_waited: bool,
}

impl<'a> ClientStream<'a> {
    pub fn new(socket: &'a ClientSocket, writer: &'a SocketWriter) -> Self {
        Self { socket, writer, unread: BytesMut::new(), has_waited: false }
    }

    /// Consumes the PROXY header. It is never [`ProxyHeader::Incomplete`].
    pub async fn read_proxy_header(&mut self) -> io::Result<ProxyHeader> {
        loop {
            self.read_more().await?;
            match ProxyHeader::parse(&self.unread) {
                ProxyHeader::Incomplete => {}
                header @ ProxyHeader::Complete { length, .. } => {
                    self.unread.advance(length);
                    return Ok(header);
                }
                ProxyHeader::Invalid => return Ok(ProxyHeader::Invalid),
            }
        }
    }

    pub async fn starts_with_http2(&mut self) -> io::Result<bool> {
        while self.unread.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&self.unread) {
            self.read_more().await?;
        }
        Ok(self.unread.starts_with(HTTP2_PREFACE))
    }

    async fn read_more(&mut self) -> io::Result<()> {
        self.unread.reserve(FIRST_READ);
        match self.socket.read_buf(&mut self.unread).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}

impl AsyncRead for ClientStream<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.socket).poll_read(context, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..length]);
        self.unread.advance(length);
        if self.unread.is_empty() {
            // An empty view would still hold the allocation.
            self.unread = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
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
        self.socket.poll_send(context, |socket| self.writer.send(socket, pieces))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper flushes when it has written all that it has.
        self.has_waited = false;
        Poll::Ready(Ok(()))
    }

    /// The socket is closed next, or shut down in order to linger, so this saves a system call.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
