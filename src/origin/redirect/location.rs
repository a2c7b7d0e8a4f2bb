//! Where a Location header leads (RFC 3986 §5.2).

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// Servers send these unescaped, and browsers escape them.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'\\');

/// The absolute URL, if it is a valid http or https one without a user or password.
pub fn resolve(base: &Uri, location: &[u8]) -> Option<Uri> {
    let location = percent_encode(location.trim_ascii(), ESCAPED).to_string();
    let reference = location.split('#').next().filter(|reference| !reference.is_empty())?;
    let (scheme, authority, path) = (base.scheme_str()?, base.authority()?, base.path());
    let first_mark = reference.char_indices().find(|(_, mark)| ":/?".contains(*mark));
    let absolute = match first_mark {
        Some((_, ':')) => reference.to_owned(),
        _ if reference.starts_with("//") => format!("{scheme}:{reference}"),
        Some((0, '/')) => format!("{scheme}://{authority}{reference}"),
        Some((0, '?')) => format!("{scheme}://{authority}{path}{reference}"),
        _ => format!("{scheme}://{authority}{}/{reference}", path.rsplit_once('/')?.0),
    };
    let url: Uri = absolute.parse().ok()?;
    let (scheme, authority) = (url.scheme_str()?, url.authority()?);
    let is_host_and_port = authority.as_str() == authority.host()
        || authority.port_u16().is_some() && !authority.as_str().contains('@');
    if !matches!(scheme, "http" | "https") || !is_host_and_port || authority.host().is_empty() {
        return None;
    }
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{authority}{}{query}", normalise(url.path())).parse().ok()
}

/// Resolves the `.` and `..` segments of an absolute path.
fn normalise(path: &str) -> String {
    let mut resolved = String::from("/");
    for segment in path.split_inclusive('/').skip(1) {
        match segment.trim_end_matches('/') {
            "." => {}
            ".." => {
                let parent = resolved[..resolved.len() - 1].rfind('/').unwrap_or(0);
                resolved.truncate(parent + 1);
            }
            _ => resolved += segment,
        }
    }
    resolved
}

#[cfg(any(test, fuzzing))]
pub mod fuzz {
    use super::{Uri, resolve};

    /// Whatever is followed is a plain web URL, which leads to itself from anywhere.
    pub fn locations(input: &[u8]) {
        let Some(url) = resolve(&Uri::from_static("https://a.test/b/c?d"), input) else { return };
        assert!(matches!(url.scheme_str(), Some("http" | "https")));
        assert!(url.authority().is_some_and(|authority| !authority.as_str().contains('@')));
        assert!(url.path().split('/').all(|segment| segment != "." && segment != ".."));
        let again = resolve(&Uri::from_static("http://other.test/"), url.to_string().as_bytes());
        assert_eq!(again, Some(url));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(location: &str) -> Option<String> {
        let base = Uri::from_static("https://a:1/b/c/d?q");
        resolve(&base, location.as_bytes()).map(|url| url.to_string())
    }

    #[test]
    fn a_reference_is_resolved_against_the_url_that_gave_it() {
        for (location, expected) in [
            ("HTTP://x/y?s=a%2Fb+c#part", "http://x/y?s=a%2Fb+c"),
            ("http://x?y", "http://x/?y"),
            ("//x:2//y", "https://x:2//y"),
            ("/y?u=http://z/../", "https://a:1/y?u=http://z/../"),
            ("?r", "https://a:1/b/c/d?r"),
            ("e/sha256:f", "https://a:1/b/c/e/sha256:f"),
            ("./../e/.", "https://a:1/b/e/"),
            ("../../../../e", "https://a:1/e"),
            ("é b", "https://a:1/b/c/%C3%A9%20b"),
        ] {
            assert_eq!(resolved(location).unwrap(), expected);
        }
    }

    #[test]
    fn only_a_plain_web_url_is_followed() {
        for location in
            ["", "#a", "ftp://x/", "unix://x/s", "x:80", "http://u@x:1/", "//x\\@y/", "//x:99999/"]
        {
            assert_eq!(resolved(location), None, "{location}");
        }
    }
}
