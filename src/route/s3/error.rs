//! Our own errors in S3's XML, the only form whose message an SDK shows.

use http::StatusCode;

/// Without a `code`, the one that S3 uses for the status is given, so that SDKs retry as they would.
pub fn error_document(status: StatusCode, code: Option<&str>, message: &str) -> String {
    let code = code.unwrap_or(match status.as_u16() {
        403 => "AccessDenied",
        404 => "NoSuchBucket",
        405 => "MethodNotAllowed",
        408 => "RequestTimeout",
        413 => "MaxMessageLengthExceeded",
        416 => "InvalidRange",
        501 => "NotImplemented",
        503 => "SlowDown",
        500.. => "InternalError",
        _ => "InvalidRequest",
    });
    let message = message.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let message = message.replace(char::is_control, " ");
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
         <Error><Code>{code}</Code><Message>{message}</Message></Error>\n"
    )
}
