//! The admin port's responses.

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::Full;
use serde::{Deserialize, Serialize};

pub type Reply = Response<Full<Bytes>>;

pub fn ok(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    reply
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

pub fn json(value: &impl Serialize) -> Reply {
    // Only a map whose keys are not text can fail, and we have none.
    let text = serde_json::to_string_pretty(value).unwrap_or_default();
    ok("application/json", text + "\n")
}

/// The body of every refusal.
#[derive(Serialize, Deserialize)]
pub struct Complaint {
    pub error: String,
}

pub struct Refusal {
    pub status: StatusCode,
    reason: String,
    header: Option<(HeaderName, &'static str)>,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string(), header: None }
    }

    pub fn bad(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn unauthorised() -> Self {
        let refusal = Self::new(StatusCode::UNAUTHORIZED, "the admin token is missing or wrong");
        Self { header: Some((WWW_AUTHENTICATE, "Bearer realm=\"tenure\"")), ..refusal }
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        let refusal =
            Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"));
        Self { header: Some((ALLOW, allowed)), ..refusal }
    }

    pub fn into_reply(self) -> Reply {
        let reply = json(&Complaint { error: self.reason.clone() });
        self.stamp(reply)
    }

    /// Gives another body this refusal's status and header.
    pub fn stamp(self, mut reply: Reply) -> Reply {
        *reply.status_mut() = self.status;
        let header = self.header.map(|(name, value)| (name, HeaderValue::from_static(value)));
        reply.headers_mut().extend(header);
        reply
    }
}
