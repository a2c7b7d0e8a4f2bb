//! From the fields of a log line to a request, alike for every format.

use super::error::LineError;
use super::fields::{FieldMap, FieldRole, ROLES};
use crate::sim::request::TraceRequest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceLine {
    Sized(TraceRequest),
    Unsized(TraceRequest),
    /// A request that fetched no cacheable body.
    Uncacheable,
    /// A 206 that does not say which bytes it sent. Two of them for one URL need not overlap.
    UnplacedRange,
    /// A blank line, a comment or a header.
    Ignored,
}

#[derive(Clone, Copy, Default)]
pub struct LoggedRequest<'a> {
    fields: [Option<&'a [u8]>; ROLES],
    /// Whether `1.000,0` is a thousand, as in files that are separated by semicolons.
    pub has_decimal_comma: bool,
}

impl<'a> LoggedRequest<'a> {
    pub fn of(map: &FieldMap, field: impl Fn(usize) -> Option<&'a [u8]>) -> Self {
        LoggedRequest { fields: map.0.map(|at| at.and_then(&field)), has_decimal_comma: false }
    }

    pub fn with(mut self, role: FieldRole, value: &'a [u8]) -> Self {
        self.fields[role as usize] = Some(value);
        self
    }

    /// Servers write `-` for a value that they do not have.
    fn get(&self, role: FieldRole) -> Option<&'a [u8]> {
        let value = self.fields[role as usize]?.trim_ascii();
        (!matches!(value, b"" | b"-")).then_some(value)
    }

    pub fn interpret(&self) -> Result<TraceLine, LineError> {
        let number = |text| whole_number(text, self.has_decimal_comma);
        let has = |role| self.fields[role as usize].is_some();
        let status = match self.get(FieldRole::Status) {
            // Some add the reason phrase.
            Some(text) => text.split(|&byte| byte == b' ').next().and_then(number),
            // No response was sent.
            None if self.fields[FieldRole::Status as usize] == Some(b"-") => Some(0),
            None if has(FieldRole::Status) => None,
            None if self.get(FieldRole::Range).is_some() => Some(206),
            None => Some(200),
        };
        let status = status.ok_or(LineError::Status)?;
        let size = match self.fields[FieldRole::Size as usize].map(<[u8]>::trim_ascii) {
            None | Some(b"") => None,
            Some(b"-") => Some(0),
            Some(text) => Some(number(text).ok_or(LineError::Size)?),
        };
        if !has(FieldRole::Key) && !has(FieldRole::Request) {
            return Err(LineError::NoKey);
        }

        let request = self.get(FieldRole::Request).map(split_request_line);
        let key = self.get(FieldRole::Key).map(split_request_line);
        let method = |line: Option<(Option<&'a [u8]>, _)>| line?.0;
        let method = self.get(FieldRole::Method).or(method(request)).or(method(key));
        // With any other status, the bytes in the log say nothing of the object.
        if method.is_some_and(|method| !method.eq_ignore_ascii_case(b"GET"))
            || !matches!(status, 200 | 206)
            || self.get(FieldRole::CacheResult) == Some(b"bypass")
        {
            return Ok(TraceLine::Uncacheable);
        }
        let (_, target) = key.or(request).ok_or(LineError::NoKey)?;
        let request = self.whole_object(target, size.unwrap_or(1));
        let request = if status == 206 { self.place(request) } else { Some(request) };
        Ok(match (request, size) {
            (None, _) => TraceLine::UnplacedRange,
            (Some(request), Some(_)) => TraceLine::Sized(request),
            (Some(request), None) => TraceLine::Unsized(request),
        })
    }

    /// The key is the host, the path and the query. Like the proxy, it leaves out the scheme.
    fn whole_object(&self, target: &[u8], size: u64) -> TraceRequest {
        let schemes: [&[u8]; 2] = [b"http://", b"https://"];
        let (host, path) = match schemes.iter().find_map(|scheme| target.strip_prefix(*scheme)) {
            Some(rest) => rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len())),
            None => (self.get(FieldRole::Host).unwrap_or_default(), target),
        };
        let host = host.strip_suffix(b":443").or(host.strip_suffix(b":80")).unwrap_or(host);
        let query = self.get(FieldRole::Query).filter(|_| !path.contains(&b'?'));
        let mark: &[u8] = if query.is_some_and(|query| query[0] != b'?') { b"?" } else { b"" };
        TraceRequest::new(
            &[&host.to_ascii_lowercase(), path, mark, query.unwrap_or_default()],
            size,
        )
    }

    /// Reads `bytes=FIRST-LAST`, `bytes FIRST-LAST/LENGTH` or `FIRST`. Several ranges, or one that is
    /// counted from the end, have no known offset.
    fn place(&self, request: TraceRequest) -> Option<TraceRequest> {
        let range = self.get(FieldRole::Range).filter(|range| !range.contains(&b','))?;
        let range = range.strip_prefix(b"bytes").and_then(|rest| rest.get(1..)).unwrap_or(range);
        let offset = digits(range.split(|&byte| byte == b'-').next()?)?;
        let length = memchr::memchr(b'/', range).and_then(|at| digits(&range[at + 1..]));
        request.at(offset, length)
    }
}

/// The method and target of `GET /path HTTP/1.1` or `GET /path`. Other text is all target.
fn split_request_line(text: &[u8]) -> (Option<&[u8]>, &[u8]) {
    let (method, rest) = text.split_at(memchr::memchr(b' ', text).unwrap_or(0));
    let version = memchr::memmem::rfind(rest, b" HTTP/");
    let is_method = !method.is_empty() && method.iter().all(u8::is_ascii_uppercase);
    if is_method && (version.is_some() || rest.starts_with(b" /")) {
        (Some(method), rest[..version.unwrap_or(rest.len())].trim_ascii())
    } else {
        (None, text)
    }
}

pub fn digits(text: &[u8]) -> Option<u64> {
    let digit = |byte: &u8| char::from(*byte).to_digit(10).map(u64::from);
    let add = |number: u64, byte| number.checked_mul(10)?.checked_add(digit(byte)?);
    text.iter().try_fold(0, add).filter(|_| !text.is_empty())
}

/// Also as a spreadsheet writes it: with an exponent, its thousands grouped, or a fraction of zero.
/// A fraction of three zeros is refused, since it could be a group.
fn whole_number(text: &[u8], has_decimal_comma: bool) -> Option<u64> {
    digits(text).or_else(|| {
        let text = str::from_utf8(text).ok()?;
        if text.contains(['e', 'E']) {
            let number: f64 = text.replace(',', ".").parse().ok()?;
            return (number as u64 as f64 == number).then_some(number as u64);
        }
        let is_zero =
            |fraction: &str| fraction.len() != 3 && digits(fraction.as_bytes()) == Some(0);
        let whole = text.rsplit_once(['.', ',']).filter(|(_, fraction)| is_zero(fraction));
        let group_mark = if has_decimal_comma { '.' } else { ',' };
        let marks = [group_mark, ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}'];
        let mut groups = whole.map_or(text, |(whole, _)| whole).split(marks);
        groups.next().and_then(|first| digits(first.as_bytes())).and_then(|first| {
            groups.try_fold(first, |number, group| {
                let value = digits(group.as_bytes()).filter(|_| group.len() == 3)?;
                number.checked_mul(1000)?.checked_add(value)
            })
        })
    })
}
