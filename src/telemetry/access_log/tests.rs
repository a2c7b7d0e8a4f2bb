use std::fs;
use std::time::UNIX_EPOCH;

use http::{HeaderValue, Method, StatusCode, Version};
use serde_json::json;

use super::*;

const JSON: config::AccessLogConfig =
    config::AccessLogConfig { path: None, format: LogFormat::Json };

fn access(target: &str) -> LogEntry<'_> {
    LogEntry {
        time: UNIX_EPOCH + Duration::from_millis(784_111_777_250),
        client: [192, 0, 2, 1].into(),
        method: &Method::GET,
        host: "a.example",
        target,
        version: Version::HTTP_11,
        status: StatusCode::OK,
        bytes: 5,
        duration: Duration::from_micros(1_000_025),
        route: "images",
        result: "hit",
        referer: None,
        user_agent: None,
    }
}

fn line(format: LogFormat, access: &LogEntry) -> String {
    let mut line = Vec::new();
    access.write(format, &mut line);
    String::from_utf8(line).unwrap()
}

#[test]
fn request_text_stays_inside_its_field() {
    let agent = HeaderValue::from_bytes(b"a\"\\\t\xff\xe2\x80\xa8").unwrap();
    let access = LogEntry { user_agent: Some(&agent), host: "me:pw@a.example", ..access("/\"}\n") };
    let text = line(LogFormat::Json, &access);
    assert!(text.trim_end().bytes().all(|byte| byte.is_ascii_graphic()), "{text}");
    let expected = json!({
        "time": "1994-11-06T08:49:37.250Z", "client": "192.0.2.1", "method": "GET",
        "host": "a.example", "target": "/\"}\n", "version": "HTTP/1.1", "status": 200, "bytes": 5,
        "duration": 1.000025, "route": "images", "result": "hit", "referer": null,
        "user_agent": "a\"\\\t\u{fffd}\u{2028}",
    });
    assert_eq!(serde_json::from_str::<serde_json::Value>(&text).unwrap(), expected);
    assert_eq!(
        line(LogFormat::Combined, &access).trim_end(),
        r#"192.0.2.1 - - [06/Nov/1994:08:49:37 +0000] "GET /\x22}\x0A HTTP/1.1" 200 5 "-" "a\x22\x5C\x09\xFF\xE2\x80\xA8""#
    );
}

#[test]
fn secrets_in_urls_are_masked() {
    let url = "/a?w=1&X-Amz-Credential=S&X-Amz-Security-Token=S&x-amz-%73ignature=S&sig=S=&h";
    let referer = HeaderValue::from_static(url);
    for format in [LogFormat::Json, LogFormat::Combined] {
        let text = line(format, &LogEntry { referer: Some(&referer), ..access(url) });
        assert_eq!(
            text.matches(&url.replace("=S=", "=S").replace("=S", "=***")).count(),
            2,
            "{text}"
        );
    }
}

#[test]
fn after_rotation_lines_go_to_a_new_file() {
    let folder = tempfile::tempdir().unwrap();
    let (path, rotated) = (folder.path().join("log"), folder.path().join("log.1"));
    let settings = config::AccessLogConfig { path: Some(path.clone()), ..JSON };
    let log = AccessLog::open(&settings, &Metrics::new()).unwrap();
    log.write(&access("/old"));
    fs::rename(&path, &rotated).unwrap();
    log.reopen();
    log.flush();
    log.write(&access("/new"));
    log.flush();
    assert_eq!(fs::read_to_string(rotated).unwrap(), line(LogFormat::Json, &access("/old")));
    assert_eq!(fs::read_to_string(path).unwrap(), line(LogFormat::Json, &access("/new")));
}

#[test]
fn a_log_that_nobody_reads_costs_counted_lines_and_blocks_no_one() {
    let (reader, sink) = io::pipe().unwrap();
    let log = AccessLog::start(Box::new(sink), &JSON, &Metrics::new()).unwrap();
    let target = "a".repeat(32 << 10);
    let offered = 3 * BUFFER_SIZE / target.len();
    (0..offered).for_each(|_| log.write(&access(&target)));
    let dropped = log.pending.dropped.get() as usize;
    assert!(dropped > 0);
    drop(log);
    assert_eq!(io::read_to_string(reader).unwrap().lines().count(), offered - dropped);
}

/// Takes as many bytes as it has room for.
#[derive(Clone, Default)]
struct LimitedSink(Arc<Mutex<(Vec<u8>, usize)>>);

impl Write for LimitedSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (content, size) = &mut *self.0.lock();
        content.write(&bytes[..bytes.len().min(*size - content.len())])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_line_cut_by_a_full_disk_is_counted_and_does_not_spoil_the_next() {
    let disk = LimitedSink::default();
    let log = AccessLog::start(Box::new(disk.clone()), &JSON, &Metrics::new()).unwrap();
    for (size, target) in [(7, "/cut"), (1000, "/whole")] {
        disk.0.lock().1 = size;
        log.write(&access(target));
        log.flush();
    }
    let expected = format!("{{\"time\"\n{}", line(LogFormat::Json, &access("/whole")));
    assert_eq!(String::from_utf8_lossy(&disk.0.lock().0), expected);
    assert_eq!(log.pending.dropped.get(), 1);
}
