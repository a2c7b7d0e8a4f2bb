//! The origin behind every proxy. It generates any object on request, and counts its traffic.

use std::io::{self, BufRead, BufReader, IoSlice, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use crate::object::Object;

/// The purge tag that every object carries.
pub const TAG: &str = "catalogue";

pub struct Origin {
    pub port: u16,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    requests: AtomicU64,
    bytes: AtomicU64,
}

impl Origin {
    /// Serves until the program ends, with a thread for each connection.
    pub fn start() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        // A proxy opens its whole pool at once, and the standard backlog is 128.
        rustix::net::listen(&listener, 4096)?;
        let origin = Self { port: listener.local_addr()?.port(), counts: Arc::default() };
        let counts = origin.counts.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let counts = counts.clone();
                thread::spawn(move || serve(&stream, &counts));
            }
        });
        Ok(origin)
    }

    pub fn requests(&self) -> u64 {
        self.counts.requests.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.counts.bytes.load(Relaxed)
    }
}

fn serve(mut stream: &TcpStream, counts: &Counts) -> io::Result<()> {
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
        let path = request.strip_prefix("get ").and_then(|rest| rest.split(' ').next());
        let Some(object) = path.and_then(Object::from_path) else {
            stream.write_all(b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")?;
            continue;
        };
        let Object { key, size } = object;
        let (status, span) = match range(&request, size) {
            Some(span) => {
                let (first, last) = (span.start, span.end - 1);
                (format!("206 Partial Content\r\nContent-Range: bytes {first}-{last}/{size}"), span)
            }
            None => ("200 OK".into(), 0..size),
        };
        let length = span.end - span.start;
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: image/jpeg\r\nContent-Length: {length}\r\n\
             Cache-Control: max-age=86400\r\nETag: \"{key:x}-{size:x}\"\r\nAccept-Ranges: bytes\r\n\
             Surrogate-Key: {TAG}\r\n\r\n"
        );
        counts.requests.fetch_add(1, Relaxed);
        counts.bytes.fetch_add(length, Relaxed);
        let mut pieces: Vec<_> = object.content(span).map(IoSlice::new).collect();
        pieces.insert(0, IoSlice::new(head.as_bytes()));
        let mut rest = &mut pieces[..];
        while !rest.is_empty() {
            let written = stream.write_vectored(rest)?;
            IoSlice::advance_slices(&mut rest, written);
        }
    }
}

/// Parses `Range: bytes=FIRST-[LAST]`, the form that caches send. Other forms are ignored.
fn range(request: &str, size: u64) -> Option<Range<u64>> {
    let spec = request.lines().find_map(|line| line.strip_prefix("range: bytes="))?;
    let (first, last) = spec.split_once('-')?;
    let last = if last.is_empty() { u64::MAX } else { last.parse().ok()? };
    Some(first.parse().ok()?..last.saturating_add(1).min(size)).filter(|span| !span.is_empty())
}
