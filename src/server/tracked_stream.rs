//! A client's stream, wrapped so that it records its progress in an [`Activity`].
//!
//! A client that has closed only its sending side still wants its answer, but looks exactly like one
//! that has gone. Only a write tells them apart. Every HTTP/1 response begins with the same byte, so
//! that byte is sent ahead as a probe, to which a closed socket answers with a reset.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::activity::Activity;

const PROBE: &[u8] = b"H";

pub struct TrackedStream<T> {
    pub stream: T,
    activity: Rc<Activity>,
    /// Whether the first byte of the next write has been sent already.
    has_probed: bool,
    /// Read already, and put back.
    unread: Bytes,
}

impl<T> TrackedStream<T> {
    pub fn new(stream: T, activity: Rc<Activity>) -> Self {
        Self { stream, activity, has_probed: false, unread: Bytes::new() }
    }

    /// Has the next read start with these bytes again.
    pub fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    fn note_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        match written {
            Poll::Ready(Ok(bytes)) => self.activity.sent(bytes),
            _ => self.activity.set_blocked(true),
        }
        written
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for TrackedStream<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread[..length]);
            // An empty slice holds no allocation.
            self.unread = self.unread.slice(length..);
            return Poll::Ready(Ok(()));
        }
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.activity.received(&buffer.filled()[before..]);
        read
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TrackedStream<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.has_probed) {
            return Poll::Ready(Ok(PROBE.len()));
        }
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.has_probed) {
            return Poll::Ready(Ok(PROBE.len()));
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, pieces);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper flushes only when its own buffers are empty, so success means that nothing waits.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.activity.needs_probe() && !self.has_probed {
            self.has_probed = ready!(self.as_mut().poll_write(context, PROBE))? > 0;
        }
        let flushed = Pin::new(&mut self.stream).poll_flush(context);
        self.activity.set_blocked(!matches!(flushed, Poll::Ready(Ok(()))));
        // hyper does not turn to a queued request by itself.
        if flushed.is_ready() && self.activity.queued.take() {
            context.waker().wake_by_ref();
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
