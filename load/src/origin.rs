//! The origin behind a proxy. It generates any object on request, and counts its traffic.

use std::io::{self, BufRead, BufReader, IoSlice, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock};
use std::thread;

use crate::object::{Object, VERSION_HEADER};

/// The purge tag that objects carry by default.
pub const TAG: &str = "catalogue";

/// What the origin says about an object.
pub struct Metadata {
    pub max_age: u64,
    /// Each version has other bytes and another `ETag`.
    pub version: u64,
    pub tag: String,
}

impl Default for Metadata {
    fn default() -> Self {
        Self { max_age: 86_400, version: 0, tag: TAG.into() }
    }
}

/// Decides the answer to a GET. It may sleep to delay the answer, and `None` answers 503.
type Handler = dyn Fn(Object) -> Option<Metadata> + Send + Sync;

pub struct Origin {
    pub port: u16,
    listener: TcpListener,
    state: Arc<OriginState>,
}

struct OriginState {
    handler: RwLock<Box<Handler>>,
    requests: AtomicU64,
    bytes: AtomicU64,
}

impl Origin {
    /// Serves with a thread for each connection.
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        // A proxy opens its whole pool at once, and the standard backlog is 128.
        rustix::net::listen(&listener, 4096)?;
        let state = Arc::new(OriginState {
            handler: RwLock::new(Box::new(|_| Some(Metadata::default()))),
            requests: AtomicU64::new(0),
            bytes: AtomicU64::new(0),
        });
        let port = listener.local_addr()?.port();
        let origin = Self { port, listener: listener.try_clone()?, state: state.clone() };
        thread::spawn(move || {
            // This is how `accept` fails once the listener has been shut down.
            let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::InvalidInput;
            let accepted = listener.incoming().take_while(|s| !s.as_ref().is_err_and(is_closed));
            for stream in accepted.flatten() {
                let state = state.clone();
                thread::spawn(move || serve(&stream, &state));
            }
        });
        Ok(origin)
    }

    pub fn set_handler(
        &self,
        handler: impl Fn(Object) -> Option<Metadata> + Send + Sync + 'static,
    ) {
        *self.state.handler.write().unwrap_or_else(PoisonError::into_inner) = Box::new(handler);
    }

    /// The GET requests that have arrived.
    pub fn requests(&self) -> u64 {
        self.state.requests.load(Relaxed)
    }

    /// The bytes of the bodies that it has started to send.
    pub fn bytes(&self) -> u64 {
        self.state.bytes.load(Relaxed)
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both).ok();
    }
}

fn serve(mut stream: &TcpStream, state: &OriginState) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    let mut request = String::new();
    loop {
        request.clear();
        while !request.ends_with("\r\n\r\n") {
            if reader.read_line(&mut request)? == 0 {
                return Ok(());
            }
        }
        request.make_ascii_lowercase();
        let mut words = request.split(' ');
        match (words.next(), words.next().and_then(Object::from_path)) {
            (Some("get"), Some(object)) => answer_get(stream, state, &request, object)?,
            (Some("post"), Some(_)) => {
                let length = header(&request, "content-length").and_then(|text| text.parse().ok());
                io::copy(&mut reader.by_ref().take(length.unwrap_or(0)), &mut io::sink())?;
                stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")?;
            }
            _ => stream.write_all(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")?,
        }
        // Varnish's health probe reads to the end of the connection.
        if header(&request, "connection") == Some("close") {
            return Ok(());
        }
    }
}

fn answer_get(
    mut stream: &TcpStream,
    state: &OriginState,
    request: &str,
    object: Object,
) -> io::Result<()> {
    state.requests.fetch_add(1, Relaxed);
    let metadata = state.handler.read().unwrap_or_else(PoisonError::into_inner)(object);
    let Some(Metadata { max_age, version, tag }) = metadata else {
        return stream.write_all(b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n");
    };
    let (body, size) = (object.at_version(version), object.size);
    let etag = body.etag();
    let mut fields = format!(
        "Cache-Control: max-age={max_age}\r\nETag: {etag}\r\nAccept-Ranges: bytes\r\n\
         Surrogate-Key: {tag}\r\n"
    );
    if version > 0 {
        fields += &format!("{VERSION_HEADER}: {version}\r\n");
    }
    if header(request, "if-none-match") == Some(&etag) {
        return stream.write_all(format!("HTTP/1.1 304 Not Modified\r\n{fields}\r\n").as_bytes());
    }
    let same_version = header(request, "if-range").is_none_or(|wanted| wanted == etag);
    let (status, span) = match range(request, size).filter(|_| same_version) {
        Some(span) => {
            let (first, last) = (span.start, span.end - 1);
            (format!("206 Partial Content\r\nContent-Range: bytes {first}-{last}/{size}"), span)
        }
        None => ("200 OK".into(), 0..size),
    };
    let length = span.end - span.start;
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: image/jpeg\r\nContent-Length: {length}\r\n{fields}\r\n"
    );
    state.bytes.fetch_add(length, Relaxed);
    let mut pieces: Vec<_> = body.content(span).map(IoSlice::new).collect();
    pieces.insert(0, IoSlice::new(head.as_bytes()));
    let mut rest = &mut pieces[..];
    while !rest.is_empty() {
        let written = stream.write_vectored(rest)?;
        IoSlice::advance_slices(&mut rest, written);
    }
    Ok(())
}

fn header<'a>(request: &'a str, name: &str) -> Option<&'a str> {
    request.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
}

/// Parses `Range: bytes=FIRST-[LAST]`, the form that caches send. Other forms are ignored.
fn range(request: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header(request, "range")?.strip_prefix("bytes=")?.split_once('-')?;
    let last = if last.is_empty() { u64::MAX } else { last.parse().ok()? };
    Some(first.parse().ok()?..last.saturating_add(1).min(size)).filter(|span| !span.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    const OBJECT: Object = Object { key: 1, size: 9 };

    fn status(origin: &Origin, fields: &str) -> String {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, origin.port)).unwrap();
        write!(stream, "GET {OBJECT} HTTP/1.1\r\n{fields}\r\n\r\n").unwrap();
        let mut start = [0; 12];
        stream.read_exact(&mut start).unwrap();
        String::from_utf8_lossy(&start[9..]).into()
    }

    #[test]
    fn conditions_hold_until_the_object_is_replaced() {
        let (origin, etag) = (Origin::start().unwrap(), OBJECT.etag());
        let conditions =
            [format!("If-None-Match: {etag}"), format!("Range: bytes=2-\r\nIf-Range: {etag}")];
        let statuses = || conditions.each_ref().map(|fields| status(&origin, fields));
        assert_eq!(statuses(), ["304", "206"]);
        origin.set_handler(|_| Some(Metadata { version: 1, ..Metadata::default() }));
        assert_eq!(statuses(), ["200", "200"]);
        origin.set_handler(|_| None);
        assert_eq!(statuses(), ["503", "503"]);
        assert_eq!((origin.requests(), origin.bytes()), (6, 7 + 9 + 9));
    }
}
