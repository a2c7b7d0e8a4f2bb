//! Why the router turns a request away.

use http::StatusCode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: StatusCode,
    /// In words for the client.
    pub reason: &'static str,
    /// S3's name for the error, where the status alone does not tell it.
    pub s3_code: Option<&'static str>,
}

impl Refusal {
    pub(super) const NO_ROUTE: Self =
        Self::new(StatusCode::NOT_FOUND, "no route matches this host and path");
    pub(super) const TOO_LONG: Self = Self::new(StatusCode::URI_TOO_LONG, "the URL is too long");
    pub(super) const NOT_A_URL: Self =
        Self::bad("expected a whole URL, like http://example.com/path");
    pub(super) const DOT_SEGMENT: Self = Self::bad("the path has a . or .. segment");

    pub(super) const fn new(status: StatusCode, reason: &'static str) -> Self {
        Self { status, reason, s3_code: None }
    }

    pub(super) const fn bad(reason: &'static str) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub(super) const fn forbidden(reason: &'static str) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }

    pub(super) const fn with_code(self, code: &'static str) -> Self {
        Self { s3_code: Some(code), ..self }
    }
}
