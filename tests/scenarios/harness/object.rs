//! What the origin answers with, and the ways in which it can misbehave.

use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::SystemTime;

use bytes::Bytes;

use super::origin::Request;
use super::{Gate, blob};

#[derive(Clone)]
pub struct Object {
    pub status: u16,
    pub body: Bytes,
    /// The ETag, quotes included.
    pub tag: Option<String>,
    /// Cache-Control; empty for none.
    pub control: &'static str,
    pub headers: Vec<(&'static str, String)>,
    pub ranges: Ranges,
    /// Never answers 304.
    pub ignores_validators: bool,
    pub framing: Framing,
    /// Hangs up on reaching this offset in the object.
    pub cut_at: Option<usize>,
    /// Hangs up instead of answering.
    pub silent: bool,
    pub hold: Option<Hold>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ranges {
    Honoured,
    Ignored,
    /// Sends at most so many bytes of the range.
    Capped(usize),
    /// Starts so many bytes before the range.
    Early(usize),
    /// Sends the range, with its Content-Range, as a 200.
    Mislabelled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length,
    Chunked,
    Close,
}

/// Where a response waits for a gate.
#[derive(Clone)]
pub enum Hold {
    Head(Gate),
    /// Before the byte at this offset in the object.
    Byte(usize, Gate),
    /// Before the head, and again before a byte.
    Both(Gate, usize, Gate),
}

impl Object {
    /// A well-behaved object with a strong ETag that no other has, fresh for an hour.
    pub fn of(body: impl Into<Bytes>) -> Self {
        Self {
            status: 200,
            body: body.into(),
            tag: Some(format!("\"v{}\"", serial_number())),
            control: "max-age=3600",
            headers: Vec::new(),
            ranges: Ranges::Honoured,
            ignores_validators: false,
            framing: Framing::Length,
            cut_at: None,
            silent: false,
            hold: None,
        }
    }

    /// The same, with bytes that no other has.
    pub fn random(length: usize) -> Self {
        Self::of(blob(length, serial_number()))
    }

    /// An answer with no body, no validator and no lifetime.
    pub fn status(status: u16) -> Self {
        Self { status, tag: None, control: "", ..Self::of("") }
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        self.headers.push((name, value.to_owned()));
        self
    }

    /// An error means that the connection is to be closed. `sent` counts bytes of body.
    pub(super) fn answer(
        &self,
        request: &Request,
        output: &mut impl Write,
        sent: &AtomicUsize,
    ) -> io::Result<()> {
        if let Some(Hold::Head(gate) | Hold::Both(gate, ..)) = &self.hold {
            go_on_if(gate.pass())?;
        }
        go_on_if(!self.silent)?;
        let (status, span, label) = self.select(request);
        output.write_all(self.head(status, span.len(), label).as_bytes())?;
        if request.method != "HEAD" && !matches!(status, 204 | 304) {
            self.write_body(span, output, sent)?;
        }
        go_on_if(self.framing != Framing::Close)
    }

    /// The status, the bytes and the Content-Range that answer a request.
    fn select(&self, request: &Request) -> (u16, Range<usize>, Option<String>) {
        let length = self.body.len();
        let whole = (self.status, 0..length, None);
        if self.status != 200 || !matches!(request.method.as_str(), "GET" | "HEAD") {
            return whole;
        }
        let modified = self.headers.iter().find(|(name, _)| *name == "Last-Modified");
        let (tag, modified) = (self.tag.as_deref(), modified.map(|(_, date)| date.as_str()));
        let is_strong = |given| Some(given) == tag.filter(|tag| !tag.starts_with("W/"));
        if request.header("if-match").is_some_and(|given| !is_strong(given)) {
            return (412, 0..0, None);
        }
        let is_known = match request.header("if-none-match") {
            Some(given) => Some(given) == tag,
            None => modified.is_some() && request.header("if-modified-since") == modified,
        };
        if is_known && !self.ignores_validators {
            return (304, 0..0, None);
        }
        let condition = request.header("if-range");
        let holds = condition.is_none_or(|given| is_strong(given) || Some(given) == modified);
        let asked = request.header("range").and_then(|range| single_range(range, length));
        let Some(Range { start, end }) = asked.filter(|_| holds) else { return whole };
        let (status, span) = match self.ranges {
            Ranges::Ignored => return whole,
            _ if start >= end => return (416, 0..0, Some(format!("bytes */{length}"))),
            Ranges::Honoured => (206, start..end),
            Ranges::Capped(most) => (206, start..end.min(start + most)),
            Ranges::Early(by) => (206, start.saturating_sub(by)..end),
            Ranges::Mislabelled => (200, start..end),
        };
        let label = format!("bytes {}-{}/{length}", span.start, span.end - 1);
        (status, span, Some(label))
    }

    fn head(&self, status: u16, length: usize, label: Option<String>) -> String {
        let framing = match self.framing {
            Framing::Close => Some(("Connection", "close".to_owned())),
            _ if matches!(status, 204 | 304) => None,
            Framing::Length => Some(("Content-Length", length.to_string())),
            Framing::Chunked => Some(("Transfer-Encoding", "chunked".to_owned())),
        };
        let fields = [
            Some(("Date", httpdate::fmt_http_date(SystemTime::now()))),
            Some(("Cache-Control", self.control.to_owned())).filter(|_| !self.control.is_empty()),
            self.tag.clone().map(|tag| ("ETag", tag)),
            label.map(|label| ("Content-Range", label)),
            framing,
        ];
        let fields = fields.iter().flatten().chain(&self.headers);
        let lines: String = fields.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("HTTP/1.1 {status} Scripted\r\n{lines}\r\n")
    }

    fn write_body(
        &self,
        span: Range<usize>,
        output: &mut impl Write,
        sent: &AtomicUsize,
    ) -> io::Result<()> {
        const PIECE: usize = 64 << 10;
        let hold = match &self.hold {
            Some(Hold::Byte(offset, gate) | Hold::Both(_, offset, gate)) => Some((*offset, gate)),
            _ => None,
        };
        let mut at = span.start;
        while at < span.end {
            if let Some((_, gate)) = hold.filter(|(offset, _)| *offset == at) {
                go_on_if(gate.pass())?;
            }
            go_on_if(self.cut_at != Some(at))?;
            let stops = [hold.map(|(offset, _)| offset), self.cut_at, Some(at + PIECE)];
            let end =
                stops.into_iter().flatten().filter(|&stop| stop > at).fold(span.end, usize::min);
            sent.fetch_add(end - at, Ordering::SeqCst);
            self.write_piece(&self.body[at..end], output)?;
            at = end;
        }
        self.write_piece(&[], output)
    }

    fn write_piece(&self, piece: &[u8], output: &mut impl Write) -> io::Result<()> {
        if self.framing != Framing::Chunked {
            return output.write_all(piece);
        }
        output.write_all(&[format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat())
    }
}

fn serial_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

fn go_on_if(condition: bool) -> io::Result<()> {
    if condition { Ok(()) } else { Err(ErrorKind::ConnectionAborted.into()) }
}

/// Like an object store, the origin ignores a request for several ranges.
fn single_range(range: &str, length: usize) -> Option<Range<usize>> {
    Some(match range.strip_prefix("bytes=")?.split_once('-')? {
        ("", count) => length.saturating_sub(count.parse().ok()?)..length,
        (first, "") => first.parse().ok()?..length,
        (first, last) => {
            first.parse().ok()?..length.min(last.parse::<usize>().ok()?.saturating_add(1))
        }
    })
}
