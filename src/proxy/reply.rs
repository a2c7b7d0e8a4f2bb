//! A response before it is handed to hyper.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};

use super::body::Content;
use super::fault::Fault;
use super::outcome::Outcome;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub content: Content,
    pub outcome: Outcome,
}

impl Reply {
    pub fn empty(status: StatusCode, headers: HeaderMap, outcome: Outcome) -> Self {
        Self { status, headers, content: Content::Whole(Bytes::new(), None), outcome }
    }

    /// Signs the response as ours.
    pub fn into_response<B>(self, body: impl FnOnce(Content) -> B) -> Response<B> {
        let Self { status, mut headers, content, outcome } = self;
        headers.append(VIA, const { HeaderValue::from_static("1.1 tenure") });
        headers.append(const { HeaderName::from_static("cache-status") }, outcome.cache_status());
        let mut response = Response::new(body(content));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

impl From<Fault> for Reply {
    fn from(Fault { status, message }: Fault) -> Self {
        let mut headers = HeaderMap::new();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        let text = format!("tenure: {message}\n");
        Self {
            status,
            headers,
            content: Content::Whole(text.into(), None),
            outcome: Outcome::Error,
        }
    }
}
