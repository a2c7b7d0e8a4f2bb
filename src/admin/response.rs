//! The admin port's responses.

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::Full;
use serde::{Deserialize, Serialize};

pub type AdminResponse = Response<Full<Bytes>>;

pub fn ok(content_type: &'static str, body: impl Into<Bytes>) -> AdminResponse {
    let mut response = Response::new(Full::new(body.into()));
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-store"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

pub fn json(value: &impl Serialize) -> AdminResponse {
    // Only a map whose keys are not text can fail, and we have none.
    let text = serde_json::to_string_pretty(value).unwrap_or_default();
    ok("application/json", text + "\n")
}

/// The body of every error response.
#[derive(Serialize, Deserialize)]
pub struct ErrorBody {
    pub error: String,
}

pub struct AdminError {
    pub status: StatusCode,
    reason: String,
    header: Option<(HeaderName, &'static str)>,
}

impl AdminError {
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string(), header: None }
    }

    pub fn bad(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn unauthorised() -> Self {
        let error = Self::new(StatusCode::UNAUTHORIZED, "the admin token is missing or wrong");
        Self { header: Some((WWW_AUTHENTICATE, "Bearer realm=\"tenure\"")), ..error }
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        let error =
            Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}"));
        Self { header: Some((ALLOW, allowed)), ..error }
    }

    pub fn into_response(self) -> AdminResponse {
        let response = json(&ErrorBody { error: self.reason.clone() });
        self.apply_to(response)
    }

    /// Gives another body this error's status and header.
    pub fn apply_to(self, mut response: AdminResponse) -> AdminResponse {
        *response.status_mut() = self.status;
        let header = self.header.map(|(name, value)| (name, HeaderValue::from_static(value)));
        response.headers_mut().extend(header);
        response
    }
}
