//! What the server needs of a response's body.

use std::error::Error;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use http_body::Body;
use http_body_util::Full;

/// Gives a frame's bytes again at each call, or `None` if they are no longer to be had.
pub type Reread = Box<dyn Fn() -> LocalBoxFuture<'static, Option<Bytes>>>;

pub trait ResponseBody:
    Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static
{
    /// A way to read the last frame again, if there is one, so that it need not stay in memory.
    fn reread(&self) -> Option<Reread> {
        None
    }
}

impl ResponseBody for Full<Bytes> {}

impl<B, F> ResponseBody for http_body_util::combinators::MapErr<B, F> where
    Self: Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static
{
}
