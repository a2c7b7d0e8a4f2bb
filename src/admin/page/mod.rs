//! The status page: one document with its style and script inside, which reads `/metrics`.

use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderValue, StatusCode};
use rustix::rand::{GetRandomFlags, getrandom};

use super::response::{self, AdminError, AdminResponse};

const DOCUMENT: &str = include_str!("status.html");
const STYLE: &str = include_str!("status.css");
const SCRIPT: &str =
    concat!(include_str!("metrics.js"), include_str!("charts.js"), include_str!("status.js"));

/// A browser cannot put a bearer token on a navigation, so the 401 carries the page too. The page
/// holds no data of its own, and asks for the token when a form needs it.
pub fn status_page(authorised: Result<(), AdminError>) -> Result<AdminResponse, AdminError> {
    match authorised {
        Ok(()) => render(),
        Err(error) if error.status == StatusCode::UNAUTHORIZED => Ok(error.apply_to(render()?)),
        Err(error) => Err(error),
    }
}

fn render() -> Result<AdminResponse, AdminError> {
    let fault = |error: &dyn ToString| {
        AdminError::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    };
    let mut nonce = [0; 16];
    getrandom(&mut nonce, GetRandomFlags::empty()).map_err(|error| fault(&error))?;
    let nonce = format!("{:032x}", u128::from_ne_bytes(nonce));
    // Trusted Types makes the browser itself refuse to turn any text into markup.
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let document = DOCUMENT
        .replace("{version}", env!("CARGO_PKG_VERSION"))
        .replace("{nonce}", &nonce)
        .replace("/* style */", STYLE)
        .replace("/* script */", SCRIPT);
    let mut response = response::ok("text/html; charset=utf-8", document);
    let policy = HeaderValue::try_from(policy).map_err(|error| fault(&error))?;
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, policy);
    Ok(response)
}
