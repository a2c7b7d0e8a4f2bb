//! One line of a trace or an access log, as a pure function of its bytes.

use std::borrow::Cow;

use serde::Deserialize;

use super::TraceRequest;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// `key`, or `key size`.
    Plain,
    /// The combined or common log format of nginx, Apache and tenure.
    Combined,
    /// tenure's JSON log.
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    Sized(TraceRequest),
    Unsized(TraceRequest),
    /// A logged request that fetched no cacheable body.
    Skipped,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LineError {
    #[error("expected `key` or `key size`, and found more fields")]
    ExtraField,
    #[error("the size is not a whole number of bytes")]
    Size,
    #[error("this is binary data, not text")]
    Binary,
    #[error(
        "expected the combined log format: client - - [time] \"GET /path HTTP/1.1\" status bytes"
    )]
    NotCombined,
    #[error("expected a line of tenure's JSON log: {0}")]
    NotJson(String),
}

impl Syntax {
    /// Judges a file by its first line that is not blank.
    pub fn of(line: &[u8]) -> Syntax {
        if line.starts_with(b"{") && line.contains(&b'"') {
            Syntax::Json
        } else if split_at(line, b"] \"").is_some() {
            Syntax::Combined
        } else {
            Syntax::Plain
        }
    }

    pub fn parse(self, line: &[u8]) -> Result<Line, LineError> {
        match self {
            Syntax::Plain => plain(line),
            Syntax::Combined => combined(line).ok_or(LineError::NotCombined),
            Syntax::Json => json(line),
        }
    }
}

fn plain(line: &[u8]) -> Result<Line, LineError> {
    // The longest traces are bare keys, which need no splitting.
    if line.iter().all(|&byte| byte > b' ') {
        return Ok(Line::Unsized(TraceRequest::new(&[line], 1)));
    }
    let mut fields = fields(line);
    match (fields.next().unwrap_or_default(), fields.next(), fields.next()) {
        _ if line.contains(&0) => Err(LineError::Binary),
        (key, None, _) => Ok(Line::Unsized(TraceRequest::new(&[key], 1))),
        (key, Some(size), None) => {
            Ok(Line::Sized(TraceRequest::new(&[key], number(size).ok_or(LineError::Size)?)))
        }
        _ => Err(LineError::ExtraField),
    }
}

fn combined(line: &[u8]) -> Option<Line> {
    let (request, rest) = split_at_quote(split_at(line, b"] \"")?.1)?;
    let mut rest = fields(rest);
    let status = number(rest.next()?)?;
    let size = rest.next().and_then(|size| if size == b"-" { Some(0) } else { number(size) })?;
    // Servers log whatever a client sent, so a request line that makes no sense is not a fault.
    Some(match request.strip_prefix(b"GET ") {
        Some(rest) if has_body(status) => {
            let target = split_at(rest, b" HTTP/").map_or(rest, |(target, _)| target);
            Line::Sized(TraceRequest::new(&[target], size))
        }
        _ => Line::Skipped,
    })
}

fn json(line: &[u8]) -> Result<Line, LineError> {
    #[derive(Deserialize)]
    struct Logged<'a> {
        #[serde(borrow)]
        method: Cow<'a, str>,
        #[serde(borrow, default)]
        host: Cow<'a, str>,
        #[serde(borrow)]
        target: Cow<'a, str>,
        status: u64,
        bytes: u64,
        #[serde(borrow, default)]
        result: Cow<'a, str>,
    }

    // The parser's own line number is always 1, and would mislead.
    let logged: Logged = serde_json::from_slice(line).map_err(|error| {
        LineError::NotJson(error.to_string().replace(" at line 1 column", " at column"))
    })?;
    Ok(if logged.method == "GET" && has_body(logged.status) && logged.result != "bypass" {
        Line::Sized(TraceRequest::new(
            &[logged.host.as_bytes(), logged.target.as_bytes()],
            logged.bytes,
        ))
    } else {
        Line::Skipped
    })
}

/// With any other status, the bytes in the log say nothing of the object.
fn has_body(status: u64) -> bool {
    matches!(status, 200 | 206)
}

fn fields(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty())
}

fn number(digits: &[u8]) -> Option<u64> {
    let digit = |byte: &u8| char::from(*byte).to_digit(10).map(u64::from);
    digits.iter().try_fold(0u64, |number, byte| number.checked_mul(10)?.checked_add(digit(byte)?))
}

fn split_at<'a>(text: &'a [u8], separator: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let at = text.windows(separator.len()).position(|window| window == separator)?;
    Some((text.get(..at)?, text.get(at + separator.len()..)?))
}

/// Splits at the first quote that no backslash escapes.
fn split_at_quote(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut is_escaped = false;
    let at = text.iter().position(|&byte| {
        let is_end = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    })?;
    Some((text.get(..at)?, text.get(at + 1..)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMBINED: &str =
        r#"::1 - jo [06/Nov/1994:08:49:37 +0000] "GET /a.jpg?w=9 HTTP/1.1" 200 512 "-" "curl""#;
    const JSON: &str = r#"{"method":"GET","host":"h","target":"/a","status":200,"bytes":7,"result":"hit","referer":null}"#;

    fn parsed(line: &str) -> Result<Line, LineError> {
        Syntax::of(line.as_bytes()).parse(line.as_bytes())
    }

    fn sized(key: &str, size: u64) -> Result<Line, LineError> {
        Ok(Line::Sized(TraceRequest::new(&[key.as_bytes()], size)))
    }

    #[test]
    fn a_plain_line_is_a_key_and_perhaps_a_size() {
        assert_eq!(parsed("{a}"), Ok(Line::Unsized(TraceRequest::new(&[b"{a}"], 1))));
        assert_eq!(parsed("é \t 0042"), sized("é", 42));
        assert_eq!(parsed("a 1 2"), Err(LineError::ExtraField));
        assert_eq!(parsed("a\0"), Err(LineError::Binary));
        for size in ["-1", "+1", "1.5", "4k", "18446744073709551616"] {
            assert_eq!(parsed(&format!("a {size}")), Err(LineError::Size));
        }
    }

    #[test]
    fn a_combined_line_gives_its_target_and_bytes() {
        let with = |from, to| parsed(&COMBINED.replace(from, to));
        assert_eq!(parsed(COMBINED), sized("/a.jpg?w=9", 512));
        assert_eq!(with(r#"200 512 "-" "curl""#, "206 -"), sized("/a.jpg?w=9", 0));
        assert_eq!(with("a.jpg?w=9", r#"a \"b\\"#), sized(r#"/a \"b\\"#, 512));
        assert_eq!(with(" 512", " many"), Err(LineError::NotCombined));
        assert_eq!(with(r#"" 200 512 "-" "curl""#, ""), Err(LineError::NotCombined));
    }

    #[test]
    fn a_json_line_gives_its_host_target_and_bytes() {
        assert_eq!(parsed(JSON), sized("h/a", 7));
        assert_eq!(parsed(&JSON.replace("/a", r"/\u0061")), sized("h/a", 7));
        let fault = parsed(&JSON.replace("target", "url")).unwrap_err().to_string();
        assert!(fault.contains("missing field `target` at column"), "{fault}");
    }

    #[test]
    fn requests_that_fetch_no_cacheable_body_are_skipped() {
        let lines = [
            COMBINED.replace("GET", "POST"),
            COMBINED.replace("200", "304"),
            COMBINED.replace("GET /a.jpg?w=9 HTTP/1.1\" 200", "\\x16\\x03\" 400"),
            JSON.replace("GET", "HEAD"),
            JSON.replace("200", "502"),
            JSON.replace("hit", "bypass"),
        ];
        for line in lines {
            assert_eq!(parsed(&line), Ok(Line::Skipped), "{line}");
        }
    }

    #[test]
    fn a_log_line_cut_before_its_size_is_never_a_request() {
        for (syntax, line, size) in [(Syntax::Combined, COMBINED, "512"), (Syntax::Json, JSON, "}")]
        {
            for end in 0..=line.find(size).unwrap() {
                assert!(syntax.parse(&line.as_bytes()[..end]).is_err(), "{}", &line[..end]);
            }
        }
    }
}
