//! The body of a request to an origin, and whose turn it is while that body is on its way.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

pub enum Upload {
    Whole(Bytes),
    Streamed(Box<Incoming>, Rc<UploadProgress>),
}

/// Tells a slow or broken client from a slow or broken origin.
pub struct UploadProgress {
    /// How long the client may pause.
    pub timeout: Duration,
    pub moved: Cell<bool>,
    pub awaits_client: Cell<bool>,
    pub failed: Cell<bool>,
}

impl Upload {
    pub const NONE: Self = Self::Whole(Bytes::new());

    pub fn streamed(body: Incoming, timeout: Duration) -> Self {
        let [moved, awaits_client, failed] = Default::default();
        Self::Streamed(
            Box::new(body),
            Rc::new(UploadProgress { timeout, moved, awaits_client, failed }),
        )
    }

    pub fn progress(&self) -> Option<Rc<UploadProgress>> {
        match self {
            Self::Whole(_) => None,
            Self::Streamed(_, progress) => Some(progress.clone()),
        }
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streamed(body, progress) => {
                let polled = Pin::new(body).poll_frame(cx);
                progress.awaits_client.set(polled.is_pending());
                match &polled {
                    Poll::Ready(Some(Err(_))) => progress.failed.set(true),
                    Poll::Ready(_) => progress.moved.set(true),
                    Poll::Pending => {}
                }
                polled
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streamed(body, _) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(body, _) => body.size_hint(),
        }
    }
}
