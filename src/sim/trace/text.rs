//! The formats whose fields are separated by spaces and known by their position.

use smallvec::SmallVec;

use super::error::LineError;
use super::fields::FieldRole::{Host, Key, Method, Request, Size, Status};
use super::logged::{LoggedRequest, TraceLine, digits};
use crate::sim::request::TraceRequest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TextFormat {
    S3,
    LoadBalancer,
    Squid,
    Envoy,
    /// The combined or common log format of nginx, Apache, Varnish and tenure.
    Combined,
}

/// A word, or the text between quotes or square brackets.
#[derive(Clone, Copy)]
pub struct TextField<'a> {
    pub text: &'a [u8],
    /// `"`, `[`, or a space for a bare word.
    opening: u8,
}

impl TextField<'_> {
    fn is_number(&self) -> bool {
        self.opening == b' ' && digits(self.text).is_some()
    }

    fn is_quoted(&self) -> bool {
        self.opening == b'"'
    }
}

impl TextFormat {
    /// The stricter first, since a line of theirs may also look like the combined format.
    pub const ALL: [Self; 5] =
        [Self::S3, Self::LoadBalancer, Self::Squid, Self::Envoy, Self::Combined];

    pub fn describe(self, example: &[u8]) -> &'static str {
        match self {
            Self::S3 => "an S3 access log",
            Self::LoadBalancer => "an AWS load balancer's log",
            Self::Squid => "a Squid log",
            Self::Envoy => "an Envoy log",
            Self::Combined => {
                let fields = split(example);
                match request_position(&fields).and_then(|at| virtual_host(&fields, at)) {
                    Some(_) => "a combined log with virtual hosts",
                    None => "a combined log without hosts",
                }
            }
        }
    }

    pub fn parse(self, line: &[u8]) -> Result<TraceLine, LineError> {
        let fields = split(line);
        let logged = match self {
            Self::S3 => s3(&fields),
            Self::LoadBalancer => load_balancer(&fields),
            Self::Squid => squid(&fields),
            Self::Envoy => envoy(&fields),
            Self::Combined => return combined(&fields),
        };
        logged.ok_or(LineError::OtherFormat)?.interpret()
    }
}

/// `key`, or `key size`.
#[inline]
pub fn parse_plain(line: &[u8]) -> Result<TraceLine, LineError> {
    // The longest traces are bare keys, which need no splitting.
    if line.iter().all(|&byte| byte > b' ') {
        return Ok(TraceLine::Unsized(TraceRequest::new(&[line], 1)));
    }
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    match (words.next().unwrap_or_default(), words.next(), words.next()) {
        _ if line.contains(&0) => Err(LineError::Binary),
        (key, None, _) => Ok(TraceLine::Unsized(TraceRequest::new(&[key], 1))),
        (key, Some(size), None) => {
            Ok(TraceLine::Sized(TraceRequest::new(&[key], digits(size).ok_or(LineError::Size)?)))
        }
        _ => Err(LineError::ExtraField),
    }
}

/// A quote that is never closed takes the rest of the line.
pub fn split(line: &[u8]) -> SmallVec<[TextField<'_>; 32]> {
    let (mut fields, mut rest) = (SmallVec::new(), line.trim_ascii());
    while let [first, inner @ ..] = rest {
        let word = || rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
        // Not the bracket of `[::1]:80`.
        let ends_field = |&at: &usize| inner.get(at + 1).is_none_or(u8::is_ascii_whitespace);
        let closing = match first {
            b'"' => Some(closing_quote(inner)),
            b'[' => memchr::memchr(b']', inner).filter(ends_field),
            _ => None,
        };
        let (field, length) = match closing {
            Some(at) => (TextField { text: &inner[..at], opening: *first }, at + 2),
            None => (TextField { text: &rest[..word()], opening: b' ' }, word()),
        };
        fields.push(field);
        rest = rest.get(length..).unwrap_or_default().trim_ascii_start();
    }
    fields
}

/// The first quote that ends a word and that no backslash escapes.
fn closing_quote(text: &[u8]) -> usize {
    let is_closing = |&at: &usize| {
        let backslashes = text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count();
        backslashes % 2 == 0 && text.get(at + 1).is_none_or(u8::is_ascii_whitespace)
    };
    memchr::memchr_iter(b'"', text).find(is_closing).unwrap_or(text.len())
}

/// `owner bucket [time] client requester id operation key "request" status error bytes ...`
fn s3<'a>(fields: &[TextField<'a>]) -> Option<LoggedRequest<'a>> {
    let [_, bucket, time, _, _, _, operation, key, _, status, _, size, _, ..] = fields else {
        return None;
    };
    let is_operation = operation.text.contains(&b'.')
        && operation.text.first().is_some_and(u8::is_ascii_uppercase);
    let is_read = matches!(operation.text, b"REST.GET.OBJECT" | b"WEBSITE.GET.OBJECT");
    // The key, not the request, since each presigned URL of an object has another query.
    let logged = response(status, size).with(Host, bucket.text).with(Key, key.text);
    (time.opening == b'[' && is_operation)
        .then(|| logged.with(Method, if is_read { b"GET" } else { operation.text }))
}

/// `[type] time name client target 3×seconds status target-status received sent "request" ...`
fn load_balancer<'a>(fields: &[TextField<'a>]) -> Option<LoggedRequest<'a>> {
    let at = fields.iter().position(TextField::is_quoted).filter(|at| matches!(at, 11 | 12))?;
    let [time, .., status, _, received, sent, request, _] = fields.get(at - 11..at + 2)? else {
        return None;
    };
    (time.text.ends_with(b"Z") && received.is_number())
        .then(|| response(status, sent).with(Request, request.text))
}

/// `seconds.millis duration client RESULT/status bytes method URL ...`
fn squid<'a>(fields: &[TextField<'a>]) -> Option<LoggedRequest<'a>> {
    let [time, duration, _, result, size, method, url, _, ..] = fields else { return None };
    let status = &result.text[memchr::memrchr(b'/', result.text)? + 1..];
    let is_time = time.text.split(|&byte| byte == b'.').all(|part| digits(part).is_some());
    let logged = LoggedRequest::default().with(Status, status).with(Size, size.text);
    (is_time && duration.is_number()).then(|| logged.with(Method, method.text).with(Key, url.text))
}

/// `[time] "request" status flags received sent duration upstream-time "client" "agent" "id" "host"`.
/// Istio puts three more fields after the flags.
fn envoy<'a>(fields: &[TextField<'a>]) -> Option<LoggedRequest<'a>> {
    let at = request_position(fields)?;
    let [time, request, status, flags, rest @ ..] = fields.get(at - 1..)? else { return None };
    let rest = if rest.first()?.is_number() { rest } else { rest.get(3..)? };
    let [received, sent, duration, _, _, _, _, host, ..] = rest else { return None };
    let is_envoy = time.text.contains(&b'T')
        && !flags.is_number()
        && [received, sent, duration].iter().all(|field| field.is_number())
        && host.is_quoted();
    is_envoy.then(|| response(status, sent).with(Request, request.text).with(Host, host.text))
}

/// `[host] client ident user [time] "request" status bytes ...`, after any prefix.
fn combined(fields: &[TextField<'_>]) -> Result<TraceLine, LineError> {
    let at = request_position(fields).ok_or(LineError::OtherFormat)?;
    let [request, status, size, rest @ ..] = &fields[at..] else {
        return Err(LineError::OtherFormat);
    };
    if size.is_quoted() || !(size.is_number() || size.text == b"-") {
        return Err(LineError::Size);
    }
    // Other layouts put a request's length or a duration before the size.
    if rest.first().is_some_and(TextField::is_number) {
        return Err(LineError::AmbiguousSize);
    }
    let logged = response(status, size).with(Request, request.text);
    virtual_host(fields, at).map_or(logged, |host| logged.with(Host, host)).interpret()
}

fn response<'a>(status: &TextField<'a>, size: &TextField<'a>) -> LoggedRequest<'a> {
    LoggedRequest::default().with(Status, status.text).with(Size, size.text)
}

/// The first quoted field that has a status after it and the time shortly before.
fn request_position(fields: &[TextField<'_>]) -> Option<usize> {
    (1..fields.len().saturating_sub(1)).find(|&at| {
        fields[at].is_quoted()
            && fields[at + 1].is_number()
            && fields[at.saturating_sub(2)..at].iter().any(|field| field.opening == b'[')
    })
}

/// A host name before the client, between the time and the request, or as `host=` at the end.
fn virtual_host<'a>(fields: &[TextField<'a>], request: usize) -> Option<&'a [u8]> {
    let is_host = |text: &&[u8]| {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte);
        // A log collector's prefix ends in a colon or a stream's flag, or is a time.
        let is_time = text.get(4) == Some(&b'-') && text.get(10) == Some(&b'T');
        text.len() > 1 && text.iter().all(is_allowed) && !text.ends_with(b":") && !is_time
    };
    let time = fields[..request].iter().rposition(|field| field.opening == b'[')?;
    let beside = if time + 1 < request { Some(time + 1) } else { time.checked_sub(4) };
    let labelled = fields[request..].iter().filter(|field| !field.is_quoted()).find_map(|field| {
        let value = field.text.strip_prefix(b"host=").or(field.text.strip_prefix(b"vhost="))?;
        Some(value.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\"")).unwrap_or(value))
    });
    labelled.or(beside.map(|at| fields[at].text).filter(is_host))
}
