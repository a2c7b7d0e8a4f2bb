//! The bytes of a connection, over TCP, TLS or a Unix socket.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::client::TlsStream;

use super::framing::ResponseHeadScanner;

pub enum OriginStream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
    Unix(UnixStream),
}

pub struct OriginTransport {
    pub stream: OriginStream,
    /// Sees everything that is read.
    pub scanner: Rc<RefCell<ResponseHeadScanner>>,
}

impl OriginTransport {
    fn writer(&mut self) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        Pin::new(match &mut self.stream {
            OriginStream::Plain(tcp) => tcp,
            OriginStream::Tls(tls) => &mut **tls,
            OriginStream::Unix(socket) => socket,
        })
    }
}

impl AsyncRead for OriginTransport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(match &mut self.stream {
            OriginStream::Plain(tcp) => Pin::new(tcp).poll_read(cx, buffer),
            OriginStream::Tls(tls) => Pin::new(tls).poll_read(cx, buffer),
            OriginStream::Unix(socket) => Pin::new(socket).poll_read(cx, buffer),
        })?;
        self.scanner.borrow_mut().scan(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for OriginTransport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.writer().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match pieces {
            // Nearly every request is a lone head, and `send` is cheaper than `writev`.
            [piece] => self.writer().poll_write(cx, piece),
            _ => self.writer().poll_write_vectored(cx, pieces),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.writer().poll_shutdown(cx)
    }
}
