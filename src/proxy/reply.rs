//! A response before it is handed to hyper.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, VIA};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::content::Content;
use super::error::{Blame, RequestError};
use super::outcome::Outcome;
use crate::cache::Head;
use crate::route::Router;
use crate::route::s3::error_document;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub content: Content,
    pub outcome: Outcome,
    /// The version whose bytes the body is, and their offset in it, if a frame may have to be read
    /// again.
    pub reread_from: Option<(Arc<Head>, u64)>,
    /// Whether the server's shortcut could answer the same request.
    pub is_plain_hit: bool,
    /// Set if the reply is an error of our own.
    error: Option<Box<RequestError>>,
}

impl Reply {
    pub fn new(status: StatusCode, headers: HeaderMap, content: Content, outcome: Outcome) -> Self {
        Self {
            status,
            headers,
            content,
            outcome,
            reread_from: None,
            is_plain_hit: false,
            error: None,
        }
    }

    pub fn empty(status: StatusCode, headers: HeaderMap, outcome: Outcome) -> Self {
        Self::new(status, headers, Content::Whole(Bytes::new(), None), outcome)
    }

    /// Fits the reply to its client and to its route, if it has one.
    pub fn finish(&mut self, router: &Router, route: Option<usize>, request: &Parts) {
        if let Some(error) = &self.error
            && router.expects_s3_errors(route, request)
        {
            let document = error_document(error.status, error.s3_code, &format!("tenure: {error}"));
            self.content = Content::Whole(document.into(), None);
            self.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        }
        if let Some(route) = route {
            router.edit_response(route, request, self.status, &mut self.headers);
        }
    }

    /// Adds our entries to Via and Cache-Status.
    pub fn into_response<B>(self, body: impl FnOnce(Content) -> B) -> Response<B> {
        let Self { status, mut headers, content, outcome, .. } = self;
        headers.append(VIA, const { HeaderValue::from_static("1.1 tenure") });
        headers.append(const { HeaderName::from_static("cache-status") }, outcome.cache_status());
        let mut response = Response::new(body(content));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

impl From<RequestError> for Reply {
    fn from(error: RequestError) -> Self {
        let RequestError { status, blame, .. } = error;
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if matches!(status, StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        let text = format!("tenure: {error}\n");
        let outcome = if blame == Blame::Queue { Outcome::Overloaded } else { Outcome::Error };
        let reply = Self::new(status, headers, Content::Whole(text.into(), None), outcome);
        Self { error: Some(Box::new(error)), ..reply }
    }
}
