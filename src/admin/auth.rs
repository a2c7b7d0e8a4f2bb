//! Who may purge, warm and inspect.
//!
//! Without a token the port is on loopback, where the danger is a web page in the operator's
//! browser. It can send requests across origins, which the browser labels; or it can point its own
//! name at 127.0.0.1, which shows in Host.

use std::net::IpAddr;

use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, StatusCode};
use subtle::ConstantTimeEq;

use super::response::AdminError;
use crate::config::Secret;

/// The request has the token or, where there is none, is addressed to this machine.
pub fn authorise(request: &Parts, token: Option<&Secret>) -> Result<(), AdminError> {
    match token {
        Some(Secret(token)) => {
            let offered = request.headers.get(AUTHORIZATION).and_then(bearer).unwrap_or_default();
            let matches = bool::from(offered.as_bytes().ct_eq(token.as_bytes()));
            matches.then_some(()).ok_or_else(AdminError::unauthorised)
        }
        None if authority(request).is_some_and(|host| cannot_be_rebound(host.host())) => Ok(()),
        None => Err(AdminError::new(
            StatusCode::FORBIDDEN,
            "without a token, the admin port answers only to localhost or an IP address",
        )),
    }
}

/// The request comes from the status page, from the address bar, or from no browser at all.
pub fn same_origin(request: &Parts) -> Result<(), AdminError> {
    let site = request.headers.get("sec-fetch-site").map(HeaderValue::as_bytes);
    let own = match (site, request.headers.get(ORIGIN)) {
        // The browser's own label is trusted, so the page also works behind a proxy that rewrites Host.
        (Some(b"same-origin"), _) | (None | Some(b"none"), None) => true,
        (None, Some(origin)) => {
            let host = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
            host.zip(authority(request)).is_some_and(|((_, host), ours)| ours == host)
        }
        (Some(_), _) => false,
    };
    let error = || AdminError::new(StatusCode::FORBIDDEN, "another site's page may not do this");
    own.then_some(()).ok_or_else(error)
}

fn bearer(value: &HeaderValue) -> Option<&str> {
    let (scheme, token) = value.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token.trim())
}

fn authority(request: &Parts) -> Option<Authority> {
    let header = || request.headers.get(HOST)?.as_bytes().try_into().ok();
    request.uri.authority().cloned().or_else(header)
}

fn cannot_be_rebound(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(headers: &[(&str, &str)]) -> Parts {
        let with = |request: http::request::Builder, &(name, value)| request.header(name, value);
        headers.iter().fold(http::Request::builder(), with).body(()).unwrap().into_parts().0
    }

    #[test]
    fn only_the_whole_token_is_accepted() {
        let token = Secret("sesame".into());
        let accepts =
            |value| authorise(&request(&[("authorization", value)]), Some(&token)).is_ok();
        assert!(accepts("Bearer sesame") && accepts("bearer  sesame"));
        for wrong in ["Bearer sesam", "Bearer sesame1", "Bearer ", "Basic sesame", "sesame"] {
            assert!(!accepts(wrong), "{wrong}");
        }
    }

    #[test]
    fn without_a_token_a_name_that_dns_controls_is_refused() {
        let accepts = |host| authorise(&request(&[("host", host)]), None).is_ok();
        assert!(
            ["localhost:9180", "LOCALHOST", "127.0.0.1:1", "[::1]:9180"].into_iter().all(accepts)
        );
        assert!(
            !["a.example:9180", "localhost.example", "127.0.0.1.example", ""]
                .into_iter()
                .any(accepts)
        );
    }

    #[test]
    fn a_page_on_another_port_of_the_same_host_is_another_site() {
        let accepts = |header| same_origin(&request(&[("host", "localhost:9180"), header])).is_ok();
        assert!(accepts(("origin", "http://localhost:9180")));
        assert!(accepts(("sec-fetch-site", "same-origin")) && accepts(("sec-fetch-site", "none")));
        assert!(!accepts(("origin", "http://localhost:8080")) && !accepts(("origin", "null")));
        assert!(!accepts(("sec-fetch-site", "same-site")));
    }
}
