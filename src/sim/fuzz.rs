//! Fuzz targets for traces and access logs.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use flate2::Compression;
use flate2::write::GzEncoder;
use http::{HeaderValue, Method, StatusCode, Version};

use super::{ReadOptions, Trace, TraceRequest};
use crate::config::LogFormat;
use crate::telemetry::LogEntry;

fn read(file: &[u8], needs_sizes: bool) -> Option<Vec<TraceRequest>> {
    let options = ReadOptions { needs_sizes, ..ReadOptions::default() };
    Trace::open(file, options).and_then(Iterator::collect).ok()
}

/// The input is a trace or a log.
pub fn traces(input: &[u8]) {
    let requests = read(input, false);
    // Where sizes are needed, the lines that have none are skipped and the others read the same.
    if let Some(sized) = read(input, true) {
        let mut all = requests.as_ref().unwrap().iter();
        assert!(sized.iter().all(|request| all.any(|other| other == request)));
    }

    // The rest holds for text that no mark at its start could be taken for another format.
    let Some(text) = str::from_utf8(input).ok().filter(|text| !text.contains(['\0', '\u{feff}']))
    else {
        return;
    };
    let Some(requests) = requests else { return };
    assert!(requests.len() <= text.split(['\n', '\r']).count());
    let windows = format!("\u{feff}{}", text.replace("\r\n", "\n").replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let mut packer = GzEncoder::new(Vec::new(), Compression::none());
    packer.write_all(&utf16).unwrap();
    assert_eq!(read(&packer.finish().unwrap(), false), Some(requests));
}

/// The input is what a client chooses of a log line: the target, and on further lines the Host and
/// the Referer and User-Agent. Whatever they hold, the line must read back as the same request.
pub fn access_logs(input: &[u8]) {
    const SECRET: &str = "hunter2";
    let mut fields = input.splitn(3, |&byte| byte == b'\n');
    let [target, host, header] = [(); 3].map(|()| fields.next().unwrap_or_default());
    // A request's target starts with a slash, and has no white space at its end.
    let target = format!("/{}", String::from_utf8_lossy(target.trim_ascii_end()));
    let host = String::from_utf8_lossy(host);
    let header = HeaderValue::from_bytes(header).ok();
    let signed = format!("{target}?&X-Amz-Signature={SECRET}");
    for format in [LogFormat::Json, LogFormat::Combined] {
        let logged = |target| {
            let access = LogEntry {
                time: UNIX_EPOCH,
                client: [127, 0, 0, 1].into(),
                method: &Method::GET,
                host: &host,
                target,
                version: Version::HTTP_11,
                status: StatusCode::OK,
                bytes: 512,
                duration: Duration::ZERO,
                route: "all",
                result: "hit",
                referer: header.as_ref(),
                user_agent: header.as_ref(),
            };
            let mut line = Vec::new();
            access.write(format, &mut line);
            String::from_utf8(line).unwrap().strip_suffix('\n').unwrap().to_owned()
        };
        let line = logged(&target);
        assert!(line.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        let [request] = read(line.as_bytes(), true).unwrap()[..] else { unreachable!("{line}") };
        assert_eq!(request.size, 512);
        let is_plain_host = host.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'.');
        if format == LogFormat::Json && !target.contains('?') && is_plain_host {
            assert_eq!(request, TraceRequest::new(&[host.as_bytes(), target.as_bytes()], 512));
        }
        assert!(logged(&signed).matches(SECRET).count() <= line.matches(SECRET).count());
    }
}
