//! Reads the JSON object in a request's body.

use std::time::Duration;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::de::DeserializeOwned;

use super::response::AdminError;

/// Twice the longest URL that hyper accepts.
const LONGEST_BODY: usize = 128 << 10;

/// Ample for one small body, and it frees the connection of a client that stalls.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn read<T: DeserializeOwned>(head: &Parts, body: Incoming) -> Result<T, AdminError> {
    // A browser sends this type across origins only with a permission that we never give.
    let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let essence = content_type.and_then(|value| value.split(';').next()).unwrap_or_default();
    if !essence.trim().eq_ignore_ascii_case("application/json") {
        let reason = "send the body with Content-Type: application/json";
        return Err(AdminError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, reason));
    }
    let body = tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, LONGEST_BODY).collect());
    match body.await {
        Ok(Ok(body)) => parse(&body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            let reason = format!("the body is longer than {LONGEST_BODY} bytes");
            Err(AdminError::new(StatusCode::PAYLOAD_TOO_LARGE, reason))
        }
        Ok(Err(error)) => Err(AdminError::bad(error)),
        Err(_) => {
            Err(AdminError::new(StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive"))
        }
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, AdminError> {
    // serde would also read an array, as the fields in order.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(AdminError::bad("the body must be a JSON object"));
    }
    serde_json::from_slice(body).map_err(AdminError::bad)
}
