//! What a bucket's error documents mean, and which of them a client may see.

use http::header::{CONTENT_LENGTH, LOCATION, TRANSFER_ENCODING};
use http::{Response, StatusCode};

use crate::origin::body::OriginBody;
use crate::origin::error::OriginError;
use crate::origin::metrics::{OriginMetrics, WarningTopic};

const ACCESS_DENIED: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
                             <Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>";

/// The error codes that blame our signature rather than the request, and what to check.
const REJECTIONS: [(&str, &str); 9] = [
    ("SignatureDoesNotMatch", "the secret key is wrong"),
    ("InvalidAccessKeyId", "the access key is unknown"),
    ("NotSignedUp", "the access key is unknown"),
    ("ExpiredToken", "the session token has expired"),
    ("TokenRefreshRequired", "the session token has expired"),
    ("InvalidToken", "the session token is wrong"),
    ("InvalidSecurity", "the credentials are not valid"),
    ("AuthorizationHeaderMalformed", "the region may be wrong"),
    ("RequestTimeTooSkewed", "the proxy's clock is wrong"),
];

pub fn rejection(document: &str) -> Option<OriginError> {
    let given = element(document, "Code")?;
    let &(code, hint) = REJECTIONS.iter().find(|(code, _)| *code == given)?;
    Some(OriginError::Rejected { code, hint })
}

/// S3 answers 301 without a Location at another region's endpoint, and 400 to a signature for
/// another region. Both name the right one, in a header or in the document.
pub fn wrong_region<B>(response: &Response<B>, document: &str, ours: &str) -> Option<OriginError> {
    let header = response.headers().get("x-amz-bucket-region");
    let named = header.and_then(|value| value.to_str().ok()).or(element(document, "Region"));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let named = named.filter(|name| (1..=64).contains(&name.len()) && name.chars().all(is_plain));
    let is_wrong = match response.status() {
        StatusCode::MOVED_PERMANENTLY => {
            named.is_some()
                || element(document, "Code") == Some("PermanentRedirect")
                || !response.headers().contains_key(LOCATION)
        }
        StatusCode::BAD_REQUEST => {
            named.is_some_and(|name| name != ours)
                || element(document, "Code") == Some("IllegalLocationConstraintException")
        }
        _ => false,
    };
    is_wrong.then(|| OriginError::WrongRegion(named.unwrap_or("another region").into()))
}

/// Amazon explains a denial with the ARNs of our role and bucket. That is for the operator's log,
/// and the client gets the plain form.
pub fn hide_account(response: &mut Response<OriginBody>, document: &str, metrics: &OriginMetrics) {
    if response.status() != StatusCode::FORBIDDEN || !document.contains("arn:") {
        return;
    }
    let message = element(document, "Message").unwrap_or_default();
    let advice = " (without s3:ListBucket, S3 answers 403 for a missing key)";
    let advice = if message.contains("s3:ListBucket") { advice } else { "" };
    let line = format_args!("the bucket denied access: {}{advice}", message.escape_debug());
    metrics.warn(WarningTopic::AccessDenied, line);
    response.headers_mut().remove(TRANSFER_ENCODING);
    response.headers_mut().insert(CONTENT_LENGTH, ACCESS_DENIED.len().into());
    response.body_mut().replace(ACCESS_DENIED.into());
}

/// The text of the first element of that name. The few that we act on hold no markup or entities.
pub fn element<'a>(document: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = document.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0.trim())
}
