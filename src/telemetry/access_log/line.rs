//! One line of the access log. Whatever a client sent stays inside its field, as printable text.

use std::borrow::Cow;
use std::io::Write;
use std::net::IpAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderValue, Method, StatusCode, Version};
use percent_encoding::percent_decode;

use crate::config::LogFormat;

/// Query parameters whose values give access to something, in presigned URLs and elsewhere.
const SECRET_ENDINGS: [&str; 8] =
    ["signature", "credential", "token", "secret", "password", "accesskeyid", "apikey", "api_key"];
/// The last second that a date with four digits of year can show.
const LATEST: Duration = Duration::from_secs(253_402_300_799);

pub struct LogEntry<'a> {
    /// When the request arrived.
    pub time: SystemTime,
    pub client: IpAddr,
    pub method: &'a Method,
    pub host: &'a str,
    pub target: &'a str,
    pub version: Version,
    pub status: StatusCode,
    /// Of the response's body.
    pub bytes: u64,
    pub duration: Duration,
    pub route: &'a str,
    pub result: &'a str,
    pub referer: Option<&'a HeaderValue>,
    pub user_agent: Option<&'a HeaderValue>,
}

impl LogEntry<'_> {
    pub fn write(&self, format: LogFormat, line: &mut Vec<u8>) {
        // Writing to memory cannot fail.
        let _ = match format {
            LogFormat::Json => self.json(line),
            LogFormat::Combined => self.combined(line),
        };
        line.push(b'\n');
    }

    /// The date formatters refuse a clock set before 1970 or absurdly late.
    fn time(&self) -> SystemTime {
        self.time.clamp(UNIX_EPOCH, UNIX_EPOCH + LATEST)
    }

    fn json(&self, line: &mut Vec<u8>) -> std::io::Result<()> {
        let time = humantime::format_rfc3339_millis(self.time());
        write!(line, r#"{{"time":"{time}","client":"{}""#, self.client)?;
        json_field(line, "method", Some(self.method.as_str().as_bytes()))?;
        json_field(line, "host", self.host.rsplit('@').next().map(str::as_bytes))?;
        json_field(line, "target", Some(&masked(self.target.as_bytes())))?;
        let (version, status, bytes) = (self.version, self.status.as_str(), self.bytes);
        write!(line, r#","version":"{version:?}","status":{status},"bytes":{bytes}"#)?;
        let (seconds, microseconds) = (self.duration.as_secs(), self.duration.subsec_micros());
        write!(line, r#","duration":{seconds}.{microseconds:06}"#)?;
        json_field(line, "route", Some(self.route.as_bytes()))?;
        json_field(line, "result", Some(self.result.as_bytes()))?;
        json_field(line, "referer", self.referer.map(|url| masked(url.as_bytes())).as_deref())?;
        json_field(line, "user_agent", self.user_agent.map(HeaderValue::as_bytes))?;
        line.write_all(b"}")
    }

    /// Exactly Apache's and nginx's format, so that their analysers read it.
    fn combined(&self, line: &mut Vec<u8>) -> std::io::Result<()> {
        // "Sun, 06 Nov 1994 08:49:37 GMT"
        let date = httpdate::fmt_http_date(self.time());
        let (day, month, year, time) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
        write!(line, "{} - - [{day}/{month}/{year}:{time} +0000] \"{} ", self.client, self.method)?;
        escaped(line, &masked(self.target.as_bytes()))?;
        write!(line, " {:?}\" {} {} \"", self.version, self.status.as_str(), self.bytes)?;
        escaped(line, &masked(self.referer.map_or(b"-", HeaderValue::as_bytes)))?;
        line.write_all(b"\" \"")?;
        escaped(line, self.user_agent.map_or(b"-", HeaderValue::as_bytes))?;
        line.write_all(b"\"")
    }
}

fn is_plain(byte: u8) -> bool {
    matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\'
}

/// Escapes more than JSON asks: outside ASCII lie line separators and terminal controls.
fn json_field(line: &mut Vec<u8>, name: &str, value: Option<&[u8]>) -> std::io::Result<()> {
    write!(line, r#","{name}":"#)?;
    let Some(value) = value else { return line.write_all(b"null") };
    line.push(b'"');
    if value.iter().copied().all(is_plain) {
        line.extend_from_slice(value);
    } else {
        for unit in String::from_utf8_lossy(value).encode_utf16() {
            match u8::try_from(unit) {
                Ok(byte) if is_plain(byte) => line.push(byte),
                _ => write!(line, "\\u{unit:04x}")?,
            }
        }
    }
    line.write_all(b"\"")
}

fn escaped(line: &mut Vec<u8>, text: &[u8]) -> std::io::Result<()> {
    for &byte in text {
        if is_plain(byte) {
            line.push(byte);
        } else {
            write!(line, "\\x{byte:02X}")?;
        }
    }
    Ok(())
}

/// The URL with `***` for the value of each parameter that is a secret.
fn masked(url: &[u8]) -> Cow<'_, [u8]> {
    let Some(mark) = url.iter().position(|&byte| byte == b'?') else { return url.into() };
    let (path, query) = url.split_at(mark + 1);
    let mut masked = Vec::with_capacity(url.len());
    masked.extend_from_slice(path);
    for parameter in query.split(|&byte| byte == b'&') {
        match parameter.iter().position(|&byte| byte == b'=').map(|at| &parameter[..at]) {
            Some(name) if is_secret(&Cow::from(percent_decode(name))) => {
                masked.extend_from_slice(name);
                masked.extend_from_slice(b"=***");
            }
            _ => masked.extend_from_slice(parameter),
        }
        masked.push(b'&');
    }
    masked.pop();
    masked.into()
}

fn is_secret(name: &[u8]) -> bool {
    let ends_with = |ending: &str| {
        name[name.len().saturating_sub(ending.len())..].eq_ignore_ascii_case(ending.as_bytes())
    };
    name.eq_ignore_ascii_case(b"sig") || SECRET_ENDINGS.into_iter().any(ends_with)
}
