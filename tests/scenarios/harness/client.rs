//! A client that sends exactly what it is told to.

use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;

use super::PATIENCE;
use super::wire::{Headers, Remainder, read_head};

/// A request that is yet to be sent, on a connection of its own.
#[derive(Clone)]
#[must_use]
pub struct Call {
    address: SocketAddr,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Option<Vec<u8>>,
}

impl Call {
    pub fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        let (method, target) = (method.to_owned(), target.to_owned());
        Self { address, method, target, headers: Vec::new(), body: None }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// What follows `bytes=`.
    pub fn range(self, ranges: &str) -> Self {
        self.header("Range", &format!("bytes={ranges}"))
    }

    pub fn span(self, span: Range<usize>) -> Self {
        self.range(&format!("{}-{}", span.start, span.end - 1))
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref().to_vec();
        let call = self.header("Content-Length", &body.len().to_string());
        Self { body: Some(body), ..call }
    }

    /// The whole answer, which must not be cut.
    #[track_caller]
    pub fn send(self) -> Answer {
        self.start().finish().expect("the response was cut")
    }

    /// Sends the request and reads nothing yet.
    #[track_caller]
    pub fn start(self) -> Connection {
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.target);
        if !self.headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("host")) {
            head += &format!("Host: {}\r\n", self.address);
        }
        head.extend(self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        let mut connection = Connection::open(self.address);
        connection.write(&[head.as_bytes(), b"\r\n", &self.body.unwrap_or_default()].concat());
        Connection { is_head: self.method == "HEAD", ..connection }
    }
}

/// A socket on which any bytes can be written, and answers read at the test's own pace.
pub struct Connection {
    input: BufReader<TcpStream>,
    is_head: bool,
    current: Option<(Answer, Remainder)>,
}

impl Connection {
    #[track_caller]
    pub fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).expect("the proxy refused a connection");
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { input: BufReader::new(stream), is_head: false, current: None }
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.input.get_mut().write_all(bytes).expect("the proxy stopped reading");
    }

    /// The answer so far, once its head and `length` bytes of its body have come.
    #[track_caller]
    pub fn read(&mut self, length: usize) -> &Answer {
        self.advance(length).expect("the response stopped short");
        &self.current.as_ref().unwrap().0
    }

    /// The rest of the answer, or an error if it is cut. Silence is a failure, not a cut.
    #[track_caller]
    pub fn finish(&mut self) -> io::Result<Answer> {
        if let Err(error) = self.advance(usize::MAX) {
            assert!(error.kind() != ErrorKind::WouldBlock, "the response hangs");
            return Err(error);
        }
        Ok(self.current.take().unwrap().0)
    }

    fn advance(&mut self, length: usize) -> io::Result<()> {
        if self.current.is_none() {
            let (words, headers) = read_head(&mut self.input)?;
            let status = words[1].parse().unwrap();
            let remainder = match status {
                _ if self.is_head => Remainder::Bytes(0),
                ..200 | 204 | 304 => Remainder::Bytes(0),
                _ => Remainder::of(&headers).unwrap_or(Remainder::UntilClose),
            };
            self.current = Some((Answer { status, headers, body: Vec::new() }, remainder));
        }
        let (answer, remainder) = self.current.as_mut().unwrap();
        remainder.read(&mut self.input, &mut answer.body, length)
    }
}

pub struct Answer {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// The proxy's own entry, which is the last.
    pub fn cache_status(&self) -> &str {
        self.headers.all("cache-status").last().copied().unwrap_or_default()
    }

    pub fn is_hit(&self) -> bool {
        self.cache_status().starts_with("tenure; hit")
    }

    /// The shortcut for plain hits puts Age after Cache-Status, and the general path before it.
    pub fn took_shortcut(&self) -> bool {
        let position = |wanted| self.headers.iter().position(|(name, _)| name == wanted);
        position("age") > position("cache-status")
    }

    /// It is a 200 with all of `object`.
    #[track_caller]
    pub fn assert_whole(self, object: &[u8]) -> Self {
        self.assert_holds(200, object);
        self
    }

    /// It is a 206 with this span of `object`, and says so.
    #[track_caller]
    pub fn assert_part(self, object: &[u8], span: Range<usize>) -> Self {
        self.assert_holds(206, &object[span.clone()]);
        let label = format!("bytes {}-{}/{}", span.start, span.end - 1, object.len());
        assert_eq!(self.header("content-range"), Some(label.as_str()));
        self
    }

    #[track_caller]
    pub fn assert_hit(self) -> Self {
        assert!(self.is_hit(), "not a hit: {}", self.cache_status());
        self
    }

    /// The Content-Range and the bytes of each part of a multipart/byteranges body.
    pub fn parts(&self) -> Vec<(String, Vec<u8>)> {
        let kind = self.header("content-type").unwrap();
        let boundary = kind.strip_prefix("multipart/byteranges; boundary=").expect(kind);
        let (delimiter, mut rest) = (format!("--{boundary}"), &self.body[..]);
        let mut parts = Vec::new();
        loop {
            rest = rest.strip_prefix(b"\r\n").unwrap_or(rest);
            if rest == format!("{delimiter}--\r\n").as_bytes() {
                return parts;
            }
            let (words, headers) = read_head(&mut rest).unwrap();
            assert_eq!(words, [delimiter.as_str()]);
            let label = headers.get("content-range").unwrap();
            let numbers: Vec<usize> = label.split([' ', '-', '/']).flat_map(str::parse).collect();
            let bytes = rest.split_off(..=numbers[1] - numbers[0]).unwrap();
            parts.push((label.to_owned(), bytes.to_vec()));
        }
    }

    /// Says where the bytes differ, instead of printing megabytes.
    #[track_caller]
    fn assert_holds(&self, status: u16, bytes: &[u8]) {
        let opening = || String::from_utf8_lossy(&self.body[..self.body.len().min(100)]);
        assert_eq!(self.status, status, "{:?} {:?}", self.headers, opening());
        assert_eq!(self.body.len(), bytes.len(), "wrong length; {:?}", self.headers);
        let difference = || self.body.iter().zip(bytes).position(|(got, wanted)| got != wanted);
        assert!(self.body == bytes, "wrong byte at {:?}; {:?}", difference(), self.headers);
    }
}
