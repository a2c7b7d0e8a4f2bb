//! The requests that are sent to a proxy.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use crate::Result;
use crate::object::Object;

/// A purge may have to wait for room in the journal.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// The fields that a desktop browser sends when it loads an image from a site with cookies.
const BROWSER_HEADERS: &str = "Connection: keep-alive\r\n\
    sec-ch-ua-platform: \"Windows\"\r\n\
    User-Agent: Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) \
    Chrome/140.0.0.0 Safari/537.36\r\n\
    sec-ch-ua: \"Chromium\";v=\"140\", \"Not=A?Brand\";v=\"24\", \"Google Chrome\";v=\"140\"\r\n\
    sec-ch-ua-mobile: ?0\r\n\
    Accept: image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8\r\n\
    Sec-Fetch-Site: same-origin\r\n\
    Sec-Fetch-Mode: no-cors\r\n\
    Sec-Fetch-Dest: image\r\n\
    Referer: https://shop.example.com/catalogue/garden/furniture?page=2\r\n\
    Accept-Encoding: gzip, deflate, br, zstd\r\n\
    Accept-Language: en-GB,en;q=0.9,de;q=0.8\r\n\
    Cookie: visitor=5f0c2a7e9b3d4c61a8e07d15c94b62f3; consent=necessary%2Cstatistics; theme=dark\r\n";

#[derive(Clone, Copy, Default, PartialEq)]
pub enum RequestKind {
    /// A GET with only `Host`.
    #[default]
    Minimal,
    /// A GET with a browser's headers.
    Browser,
    /// A browser's GET with a matching `If-None-Match`, which must be answered with 304.
    Conditional,
}

impl RequestKind {
    pub fn format(self, object: Object, port: u16) -> String {
        let browser = if self == Self::Minimal { "" } else { BROWSER_HEADERS };
        let condition = match self {
            Self::Conditional => format!("If-None-Match: {}\r\n", object.etag()),
            Self::Minimal | Self::Browser => String::new(),
        };
        format!("GET {object} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n{browser}{condition}\r\n")
    }
}

/// Sends one request, such as `POST /purge`, on a new connection, and returns the whole response.
/// Any status but 200 is an error.
pub fn call(port: u16, line: &str, json: &str) -> Result<String> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(CALL_TIMEOUT))?;
    let request = format!(
        "{line} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nConnection: close\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{json}",
        json.len()
    );
    stream.write_all(request.as_bytes())?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    let answer = String::from_utf8_lossy(&answer);
    if answer.starts_with("HTTP/1.1 200") {
        return Ok(answer.into());
    }
    Err(format!("{line} was answered with {answer:.300}").into())
}
