//! Which URLs a write makes out of date (RFC 9111 §4.4).

use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Method, StatusCode};

/// The path and query of each URL to drop once `method` on `target` has been answered, the target
/// first. URLs of other hosts are left alone, or one site could empty another's cache.
pub fn invalidated(
    method: &Method,
    status: StatusCode,
    response: &HeaderMap,
    host: &str,
    target: &str,
) -> Vec<String> {
    if method.is_safe() || !(status.is_success() || status.is_redirection()) {
        return Vec::new();
    }
    let mut urls = vec![target.to_owned()];
    for name in [LOCATION, CONTENT_LOCATION] {
        let reference = response.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let url = reference.and_then(|reference| resolve(reference, host, target));
        urls.extend(url.filter(|url| !urls.contains(url)));
    }
    urls
}

/// Where a reference leads from `target` (RFC 3986 §5.2), if it stays on `host`.
fn resolve(reference: &str, host: &str, target: &str) -> Option<String> {
    let (reference, _fragment) = split_before(reference, &['#']);
    let (path, query) = split_before(reference, &['?']);
    let (base, _) = split_before(target, &['?']);
    let path = match split_before(path, &[':', '/']) {
        (scheme, rest) if rest.starts_with(':') => {
            let is_web = ["http", "https"].iter().any(|web| scheme.eq_ignore_ascii_case(web));
            rest.strip_prefix(':').filter(|rest| is_web && rest.starts_with("//"))?
        }
        _ => path,
    };
    let path = if let Some(rest) = path.strip_prefix("//") {
        let (authority, path) = split_before(rest, &['/']);
        let ours = without_default_port(authority).eq_ignore_ascii_case(without_default_port(host));
        ours.then(|| without_dot_segments(path))?
    } else if path.starts_with('/') {
        without_dot_segments(path)
    } else if path.is_empty() {
        return (!query.is_empty()).then(|| format!("{base}{query}"));
    } else {
        without_dot_segments(&format!("{}/{path}", base.rsplit_once('/')?.0))
    };
    Some(path + query)
}

fn split_before<'a>(text: &'a str, marks: &[char]) -> (&'a str, &'a str) {
    text.split_at(text.find(marks).unwrap_or(text.len()))
}

fn without_default_port(authority: &str) -> &str {
    authority.strip_suffix(":80").or(authority.strip_suffix(":443")).unwrap_or(authority)
}

fn without_dot_segments(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = kept.pop(),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    fn dropped(method: &str, status: u16, response: &str) -> Vec<String> {
        let (method, status) = (method.parse().unwrap(), status.try_into().unwrap());
        invalidated(&method, status, &headers(response), "img.test", "/a/b?c")
    }

    #[test]
    fn only_an_unsafe_method_that_succeeds_invalidates() {
        assert_eq!(dropped("PUT", 204, ""), ["/a/b?c"]);
        assert_eq!(dropped("UNHEARD-OF", 303, ""), ["/a/b?c"]);
        assert!(dropped("PUT", 403, "").is_empty());
        assert!(dropped("OPTIONS", 200, "").is_empty());
    }

    #[test]
    fn locations_are_resolved_against_the_target() {
        for (location, url) in [
            ("/x//y?q=/../#part", "/x//y?q=/../"),
            ("x", "/a/x"),
            ("./x:y", "/a/x:y"),
            ("../../x/.", "/x/"),
            ("?d", "/a/b?d"),
            ("HTTPS://IMG.test:443/x", "/x"),
            ("//img.test", "/"),
        ] {
            assert_eq!(dropped("POST", 201, &format!("Location: {location}")), ["/a/b?c", url]);
        }
    }

    #[test]
    fn other_hosts_and_repeats_are_left_out() {
        for location in ["http://other.test/x", "//img.test:81/x", "ftp://img.test/x", "b?c", ""] {
            let response = format!("Content-Location: {location}");
            assert_eq!(dropped("POST", 200, &response), ["/a/b?c"], "{location}");
        }
    }
}
