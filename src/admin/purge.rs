//! The body of `POST /purge`.

use std::time::Duration;

use http::StatusCode;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde::{Deserialize, Serialize};

use super::response::AdminError;
use crate::proxy::{PurgeRequest, PurgeTarget};

/// Twice the longest URL that hyper accepts.
const LONGEST_BODY: usize = 128 << 10;

/// Ample for one small body, and it frees the connection of a client that stalls.
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// An unknown field is refused: a misspelt `soft` must not become a hard purge.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeForm {
    pub url: Option<String>,
    pub prefix: Option<String>,
    pub tag: Option<String>,
    pub all: bool,
    pub soft: bool,
}

pub async fn read(head: &Parts, body: Incoming) -> Result<PurgeRequest, AdminError> {
    // A browser sends this type across origins only with a permission that we never give.
    let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let essence = content_type.and_then(|value| value.split(';').next()).unwrap_or_default();
    if !essence.trim().eq_ignore_ascii_case("application/json") {
        let reason = "send the purge with Content-Type: application/json";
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

fn parse(body: &[u8]) -> Result<PurgeRequest, AdminError> {
    // serde would also read an array, as the fields in order.
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(AdminError::bad("the body must be a JSON object"));
    }
    let form: PurgeForm = serde_json::from_slice(body).map_err(AdminError::bad)?;
    let target = match (form.url, form.prefix, form.tag, form.all) {
        (Some(url), None, None, false) => PurgeTarget::Url(url),
        (None, Some(prefix), None, false) => PurgeTarget::Prefix(prefix),
        (None, None, Some(tag), false) => PurgeTarget::Tag(tag),
        (None, None, None, true) => PurgeTarget::All,
        _ => return Err(AdminError::bad("give exactly one of url, prefix, tag and all")),
    };
    Ok(PurgeRequest { target, soft: form.soft })
}
