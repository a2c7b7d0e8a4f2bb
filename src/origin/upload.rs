//! The body of a request to an origin, and how far it has got.

use std::cell::{Cell, OnceCell};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::error::OriginError;
use super::slow_clients::MonitoredPermit;

pub type ClientBody = Pin<Box<dyn Body<Data = Bytes, Error = OriginError>>>;

pub enum Upload {
    Whole(Bytes),
    Streamed(ClientBody, Rc<UploadProgress>),
}

/// Tells a slow or broken client from a slow or broken origin.
#[derive(Default)]
pub struct UploadProgress {
    /// How long the client may pause.
    pub timeout: Duration,
    pub moved: Cell<bool>,
    pub awaits_client: Cell<bool>,
    pub error: OnceCell<OriginError>,
    permit: Weak<MonitoredPermit>,
}

impl Upload {
    pub const NONE: Self = Self::Whole(Bytes::new());

    pub fn streamed(body: ClientBody, timeout: Duration, permit: &Rc<MonitoredPermit>) -> Self {
        let permit = Rc::downgrade(permit);
        Self::Streamed(body, Rc::new(UploadProgress { timeout, permit, ..Default::default() }))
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
    type Error = OriginError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, OriginError>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streamed(body, progress) => {
                let polled = body.as_mut().poll_frame(cx);
                progress.awaits_client.set(polled.is_pending());
                if let Some(permit) = progress.permit.upgrade() {
                    permit.set_awaits_client(polled.is_pending());
                }
                match &polled {
                    Poll::Ready(Some(Err(error))) => _ = progress.error.set(error.clone()),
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
