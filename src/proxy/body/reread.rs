//! Reading a frame's bytes again, so that the server need not hold them for a stream that has stalled.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use crate::cache::{Access, BodyPin, Head, Source};
use crate::proxy::request::RequestContext;

/// Gives one frame's bytes again on each call, or `None` if they can no longer be had.
pub type Reread = Box<dyn Fn() -> LocalBoxFuture<'static, Option<Bytes>>>;

/// One version of an object, without any of its bytes.
pub struct RereadSource {
    request: Rc<RequestContext>,
    head: Arc<Head>,
    _pin: BodyPin,
}

impl RereadSource {
    pub fn new(request: Rc<RequestContext>, head: Arc<Head>) -> Rc<Self> {
        let _pin = request.cache().pin_body(request.address.partition, &head);
        Rc::new(Self { request, head, _pin })
    }

    /// Whether bytes that came from the origin can be had again, though they may not be stored yet.
    pub fn can_refetch(&self) -> bool {
        self.head.length.is_some() && self.request.can_fetch_ranges(&self.head)
    }

    pub fn of(self: &Rc<Self>, span: Range<u64>) -> Reread {
        let source = self.clone();
        Box::new(move || source.clone().read(span.clone()).boxed_local())
    }

    async fn read(self: Rc<Self>, span: Range<u64>) -> Option<Bytes> {
        let is_whole = |bytes: &Bytes| bytes.len() as u64 == span.end - span.start;
        match self.stored(&span).await.map(|(bytes, _)| bytes).filter(is_whole) {
            Some(bytes) => Some(bytes),
            None if self.request.can_fetch_ranges(&self.head) => {
                self.request.fetch_spec().ok()?.read_range(&self.head, span).await
            }
            None => None,
        }
    }

    async fn stored(&self, span: &Range<u64>) -> Option<(Bytes, Source)> {
        let (request, head) = (&self.request, &self.head);
        if head.is_inline() {
            return request.read_inline(head, span).await;
        }
        request.cache().read_span(request.address.partition, head, span, Access::ReadOnly).await
    }
}
