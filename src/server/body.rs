//! What the server needs of a response's body.

use std::error::Error;

use bytes::Bytes;
use http_body::Body;
use http_body_util::Full;

use crate::proxy::ProxyBody;
pub use crate::proxy::Reread;

pub trait ResponseBody:
    Body<Data = Bytes, Error: Into<Box<dyn Error + Send + Sync>>> + Unpin + 'static
{
    /// A way to read the last frame again, if there is one, so that it need not stay in memory.
    fn reread(&self) -> Option<Reread> {
        None
    }
}

impl ResponseBody for Full<Bytes> {}

impl ResponseBody for ProxyBody {
    fn reread(&self) -> Option<Reread> {
        ProxyBody::reread(self)
    }
}
