//! The host that a request names.

use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Request, Uri, Version};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::refusal::Refusal;

/// Checked, and empty for an HTTP/1.0 request that names none.
#[derive(Clone, Copy, Default)]
pub struct RequestHost<'a> {
    /// Without a final dot.
    name: &'a [u8],
    /// With its colon. Empty for 80 and 443, which clients write or leave out as they please.
    port: &'a [u8],
}

impl<'a> RequestHost<'a> {
    /// A URL's own authority counts before the Host header (RFC 9112, section 3.2.2).
    pub fn of(request: &'a Parts) -> Result<Self, Refusal> {
        let mut headers = request.headers.get_all(HOST).iter();
        let header = headers.next().map(|value| Self::parse(value.as_bytes())).transpose()?;
        if headers.next().is_some() {
            return Err(Refusal::bad("the request has more than one Host header"));
        }
        let Some(authority) = request.uri.authority() else {
            let optional = (request.version < Version::HTTP_11).then(Self::default);
            return header.or(optional).ok_or(Refusal::bad("the request has no Host header"));
        };
        if !matches!(request.uri.scheme_str(), Some("http" | "https")) {
            return Err(Refusal::NOT_A_URL);
        }
        let host = Self::parse(authority.as_str().as_bytes())?;
        let differs =
            |other: Self| !other.name.eq_ignore_ascii_case(host.name) || other.port != host.port;
        if request.version == Version::HTTP_2 && header.is_some_and(differs) {
            return Err(Refusal::bad("the Host header differs from :authority"));
        }
        Ok(host)
    }

    fn parse(text: &'a [u8]) -> Result<Self, Refusal> {
        let in_name =
            |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_');
        let in_address = |byte: &&u8| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.');
        let invalid = Refusal::bad("the Host header is not a host and port");
        let length = match text {
            [b'[', address @ ..] => {
                let length = address.iter().take_while(in_address).count();
                (address.get(length) == Some(&b']')).then_some(length + 2).ok_or(invalid)?
            }
            _ => text.iter().take_while(in_name).count(),
        };
        let (name, port) = text.split_at(length);
        let port = match port {
            b"" | b":" | b":80" | b":443" => &[],
            [b':', digits @ ..] if length > 0 && digits.iter().all(u8::is_ascii_digit) => port,
            _ => return Err(invalid),
        };
        Ok(Self { name: name.strip_suffix(b".").unwrap_or(name), port })
    }

    /// `pattern` is a name, or `*.` and a domain.
    pub fn matches(self, pattern: &str) -> bool {
        match pattern.as_bytes() {
            [b'*', domain @ ..] => {
                let subdomain = self.name.len().saturating_sub(domain.len());
                subdomain > 0 && self.name[subdomain..].eq_ignore_ascii_case(domain)
            }
            name => self.name.eq_ignore_ascii_case(name),
        }
    }

    /// Whether the name's first labels are `labels`.
    pub fn starts_with(self, labels: &[u8]) -> bool {
        let split = self.name.split_at_checked(labels.len());
        split.is_some_and(|(start, rest)| {
            start.eq_ignore_ascii_case(labels) && rest.starts_with(b".")
        })
    }

    /// The one spelling that is both keyed and forwarded.
    pub fn write(self, to: &mut Vec<u8>) {
        to.extend(self.name.iter().map(u8::to_ascii_lowercase));
        to.extend_from_slice(self.port);
    }

    pub fn header(self) -> Option<HeaderValue> {
        let mut text = Vec::new();
        self.write(&mut text);
        HeaderValue::try_from(text).ok().filter(|value| !value.is_empty())
    }
}

/// The request's authority exactly as the client wrote it, which is what a signature covers.
pub fn written_host(request: &Parts) -> &str {
    let header = || request.headers.get(HOST)?.to_str().ok();
    request.uri.authority().map(|authority| authority.as_str()).or_else(header).unwrap_or_default()
}

/// The URL of `target` on the request's host.
pub fn client_url(request: &Parts, target: &str) -> String {
    let host = Some(written_host(request)).filter(|host| !host.is_empty());
    format!("http://{}{target}", host.unwrap_or("localhost"))
}

/// Marks a request that this process made for its operator, who needs no signature. No request from
/// the network can have it, since it is an extension and not a header.
#[derive(Clone, Copy)]
pub struct FromOperator;

/// The GET that a client would send for a URL that an operator has named.
pub fn request_for(url: &str) -> Result<Parts, Refusal> {
    /// What a browser escapes in a URL that a person typed.
    const TYPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let escaped = |_| utf8_percent_encode(url.trim(), TYPED).to_string().parse();
    let uri: Uri = url.parse().or_else(escaped).map_err(|_| Refusal::NOT_A_URL)?;
    let authority = uri.scheme().and(uri.authority()).ok_or(Refusal::NOT_A_URL)?;
    let request =
        Request::get(&uri).header(HOST, authority.as_str()).extension(FromOperator).body(());
    Ok(request.map_err(|_| Refusal::NOT_A_URL)?.into_parts().0)
}
