//! What the server needs of whatever answers its requests.

use std::convert::Infallible;
use std::error::Error;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use http_body_util::Full;
use hyper::body::Incoming;

pub use crate::proxy::Reread;
use crate::proxy::{Peer, ProxyBody, Worker};

/// What a thread serves. It is made on that thread and never leaves it.
pub trait Application: 'static {
    fn connection(&self, peer: Peer) -> impl Responder + use<Self>;

    /// What answers plain hits without hyper, if anything does.
    fn shortcut(&self) -> Option<Worker> {
        None
    }

    /// Finishes background work, after the last connection has ended.
    fn finish(&self) -> impl Future<Output = ()>;
}

/// A tower service that is always ready and answers every request.
pub trait Responder:
    tower::Service<
        Request<Incoming>,
        Response = Response<Self::Body>,
        Error = Infallible,
        Future: Unpin,
    > + Clone
    + 'static
{
    type Body: ResponseBody;
}

impl<S, B> Responder for S
where
    S: tower::Service<Request<Incoming>, Response = Response<B>, Error = Infallible>,
    S: Clone + 'static,
    S::Future: Unpin,
    B: ResponseBody,
{
    type Body = B;
}

pub trait ResponseBody:
    Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static
{
    /// A way to read the last frame again, if there is one, so that it need not stay in memory.
    fn reread(&self) -> Option<Reread> {
        None
    }

    /// Whether the shortcut could answer the same request.
    fn is_plain_hit(&self) -> bool {
        false
    }
}

impl ResponseBody for Full<Bytes> {}

impl ResponseBody for ProxyBody {
    fn reread(&self) -> Option<Reread> {
        ProxyBody::reread(self)
    }

    fn is_plain_hit(&self) -> bool {
        self.is_plain_hit
    }
}
