use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use lzma_rust2::{XzOptions, XzWriter};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use super::*;

const COMBINED: &str =
    r#"::1 - jo [06/Nov/1994:08:49:37 +0000] "GET /a.jpg?w=9 HTTP/1.1" 200 512 "-" "curl""#;
const JSON: &str = r#"{"method":"GET","host":"h","target":"/a","status":200,"bytes":7,"result":"hit","referer":null}"#;

/// The requests and the summary.
fn read_with(bytes: &[u8], options: ReadOptions) -> Result<(Vec<TraceRequest>, String), String> {
    let mut trace = Trace::open(bytes, options).map_err(|error| error.to_string())?;
    let requests = trace.by_ref().collect::<Result<_, _>>().map_err(|error| error.to_string())?;
    Ok((requests, trace.counts().to_string()))
}

fn sized_options(fields: &[&str]) -> ReadOptions {
    let fields = fields.iter().map(|choice| choice.parse().unwrap()).collect();
    ReadOptions { needs_sizes: true, fields, separator: None }
}

fn read(text: impl AsRef<[u8]>) -> Result<Vec<TraceRequest>, String> {
    read_with(text.as_ref(), ReadOptions::default()).map(|(requests, _)| requests)
}

fn summary(text: &str) -> String {
    read_with(text.as_bytes(), sized_options(&[])).unwrap().1
}

fn one(key: &str, size: u64) -> Result<Vec<TraceRequest>, String> {
    Ok(vec![TraceRequest::new(&[key.as_bytes()], size)])
}

#[track_caller]
fn assert_refused(text: impl AsRef<[u8]>, cause: &str) {
    let error = read(text).unwrap_err();
    assert!(error.contains(cause), "{error}");
}

fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

fn xz(bytes: &[u8]) -> Vec<u8> {
    let mut writer = XzWriter::new(Vec::new(), XzOptions::with_preset(0)).unwrap();
    writer.write_all(bytes).unwrap();
    writer.finish().unwrap()
}

mod files {
    use super::*;

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let windows = "\u{feff}a 1\r\n\r\né 2\r\n";
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let mut files = vec!["a 1\né 2".into(), "a 1\ré 2\r".into(), windows.into(), utf16.clone()];
        for compress in [gzipped, zstd, xz] {
            files.extend([
                compress(&utf16),
                [compress(b"a 1\n"), compress("é 2\n".as_bytes())].concat(),
            ]);
        }
        files.push([&b"\x50\x2a\x4d\x18\x02\0\0\0.."[..], &zstd(&utf16)[..]].concat());
        for saved in files {
            let expected =
                vec![TraceRequest::new(&[b"a"], 1), TraceRequest::new(&["é".as_bytes()], 2)];
            assert_eq!(read(saved), Ok(expected));
        }
    }

    #[test]
    fn lines_that_straddle_buffers_stay_whole() {
        let text: String = (0..25_000).map(|key| format!("{key} {key}\r\n")).collect();
        let expected =
            (0..25_000u64).map(|key| TraceRequest::new(&[key.to_string().as_bytes()], key));
        assert_eq!(read(&text), Ok(expected.collect()));
        assert!(summary(&text).ends_with("25000 lines used, 0 skipped"));
    }

    #[test]
    fn a_cut_or_foreign_archive_is_no_trace() {
        for whole in [gzipped, zstd, xz].map(|compress| compress(b"a\nb\nc\n")) {
            assert_refused(&whole[..whole.len() - 4], "cannot be read");
        }
        assert_refused(b"\x28\xb5\x2f\xfd...", "zstd");
        assert_refused(b"BZh91AY&SY", "bzip2");
    }

    #[test]
    fn a_bad_line_is_reported_with_its_number() {
        assert!(read(b"a 1\n\nb x\n").unwrap_err().starts_with("line 3: the size"));
        let unsized_line = read_with(b"a 1\nb\n", sized_options(&[]));
        assert!(unsized_line.unwrap_err().starts_with("line 2: a capacity in bytes"));
        assert!(read(vec![b'a'; 2 << 20]).unwrap_err().starts_with("line 1: it is longer"));
    }

    #[test]
    fn a_few_bad_lines_are_counted_and_many_stop_the_replay() {
        let log = |bad| {
            format!("starting up\n{}{}", format!("{COMBINED}\n").repeat(30), "oops\n".repeat(bad))
        };
        let expected = "read as a combined log without hosts; 30 lines used, 4 skipped\n  \
                        1 blank, a comment or a heading\n  \
                        3 unreadable, such as line 32: it is cut short, or in another format\n  oops";
        assert_eq!(summary(&log(3)), expected);
        assert_refused(log(6), "oops\n6 of 36 lines could not be read as a combined log");
    }

    #[test]
    fn a_last_line_that_is_cut_in_or_before_its_size_is_never_a_request() {
        for (line, last) in [(COMBINED, "2 \""), (JSON, "}")] {
            for end in 0..=line.find(last).unwrap() {
                let log = format!("{line}\n{line}\n{}", &line[..end]);
                assert_eq!(read(&log).unwrap().len(), 2, "{log}");
            }
        }
    }
}

mod formats {
    use super::*;

    #[test]
    fn a_plain_line_is_a_key_and_perhaps_a_size() {
        assert_eq!(read("{a}"), one("{a}", 1));
        assert_eq!(read("/w_9,h_9/a"), one("/w_9,h_9/a", 1));
        assert_eq!(read("é \t 0042"), one("é", 42));
        assert_eq!(read("# sizes\nkey 5"), one("key", 5));
        assert_refused("a 1 2", "--fields key=2,size=3");
        assert_refused("ab\0", "binary data");
        for size in ["-1", "+1", "1.5", "4k", "18446744073709551616"] {
            assert_refused(format!("a {size}"), "the size is not");
        }
    }

    #[test]
    fn a_combined_line_gives_its_target_and_bytes() {
        let with = |from, to| COMBINED.replace(from, to);
        assert_eq!(read(with(r#"512 "-" "curl""#, "-")), one("/a.jpg?w=9", 0));
        assert_eq!(read(with("a.jpg?w=9", r#"a \"b\\"#)), one(r#"/a \"b\\"#, 512));
        for line in [
            COMBINED.to_owned(),
            format!("{COMBINED} \"192.0.2.1\" 0.003 [upstream] 77"),
            format!("web_1  | {COMBINED}"),
            format!("2026-01-01T00:00:00.1Z stdout F {COMBINED}"),
            format!("Jan  1 00:00:00 web nginx[7]: {COMBINED}"),
            with("::1", "192.0.2.1, 192.0.2.2"),
            with(" HTTP/1.1", ""),
        ] {
            assert_eq!(read(&line), one("/a.jpg?w=9", 512), "{line}");
        }
        assert_refused(format!("{COMBINED}\n{}", with(" 512", " many")), "line 2: the size");
        assert_refused(format!("{COMBINED}\n{}", with(r#"" 200 512 "-" "curl""#, "")), "cut short");
        assert_refused(with(" 512", " 80 512"), "more than one number could be the size");
    }

    #[test]
    fn each_servers_log_gives_the_same_request() {
        let logs = [
            ("virtual hosts", format!("H.test:443 {COMBINED}")),
            ("virtual hosts", COMBINED.replace("] ", "] h.test ")),
            ("virtual hosts", format!("{COMBINED} rt=0.1 host=\"h.test\"")),
            ("combined", COMBINED.replace("/a.jpg", "http://h.test/a.jpg")),
            ("Envoy", r#"[2026-01-01T00:00:00.000Z] "GET /a.jpg?w=9 HTTP/2" 200 - 0 512 3 - "-" "curl" "id" "h.test" "[::1]:80""#.into()),
            ("Envoy", r#"[2026-01-01T00:00:00.000Z] "GET /a.jpg?w=9 HTTP/2" 200 - via_upstream - "-" 0 512 3 2 "-" "curl" "id" "h.test" "-" outbound"#.into()),
            ("Squid", "1767225600.123     12 ::1 TCP_MISS/200 512 GET http://h.test/a.jpg?w=9 - HIER_DIRECT/::1 image/jpeg".into()),
            ("load balancer", r#"h2 2026-01-01T00:00:00.1Z app/lb/5 192.0.2.1:28 10.0.0.1:80 0.0 0.1 0.0 200 200 34 512 "GET https://h.test:443/a.jpg?w=9 HTTP/2.0" "curl" - -"#.into()),
            ("load balancer", r#"2026-01-01T00:00:00.1Z lb 192.0.2.1:28 10.0.0.1:80 0.0 0.1 0.0 200 200 0 512 "GET http://h.test:80/a.jpg?w=9 HTTP/1.1" "curl" - -"#.into()),
            ("CloudFront", "2026-01-01\t00:00:00\tAMS1\t512\t::1\tGET\th.test\t/a.jpg\t200\t-\tcurl\tw=9\t-".into()),
            ("W3C", "#Version: 1.0\n#Fields: cs-uri-stem sc-bytes\n#Fields: cs-host cs-uri-stem cs-uri-query cs-bytes sc-bytes\nh.test /a.jpg w=9 80 512".into()),
            ("`host` + `request`", r#"{"host":"h.test","request":"GET /a.jpg?w=9 HTTP/1.1","uri":"/a.jpg","status":"200","bytes_sent":"800","body_bytes_sent":"512","agent":"\x22"}"#.into()),
            ("`uri` + `args`", r#"{"http_host":"h.test","uri":"/a.jpg","args":"w=9","request_length":80,"bytes_sent":512}"#.into()),
            ("`request.uri`", r#"{"msg":"handled request","request":{"method":"GET","host":"h.test","uri":"/a.jpg?w=9","headers":{"Accept":["*/*"]}},"bytes_read":0,"size":512,"status":200}"#.into()),
            ("`RequestPath`", r#"{"RequestHost":"h.test","RequestMethod":"GET","RequestPath":"/a.jpg?w=9","RequestContentSize":0,"OriginStatus":0,"DownstreamStatus":200,"DownstreamContentSize":512}"#.into()),
            ("`ClientRequestURI`", r#"{"ClientRequestHost":"h.test","ClientRequestMethod":"GET","ClientRequestPath":"/a.jpg","ClientRequestURI":"/a.jpg?w=9","ClientRequestBytes":80,"EdgeResponseBytes":512,"EdgeResponseStatus":200}"#.into()),
            ("CSV", "time,url,bytes\n1,https://h.test/a.jpg?w=9,512".into()),
            ("TSV", "Host\tPath\tSize (bytes)\tNote\nh.test\t/a.jpg?w=9\t512\t".into()),
            ("spaces", "key size\nh.test/a.jpg?w=9 512".into()),
        ];
        for (format, log) in logs {
            assert_eq!(read(&log), one("h.test/a.jpg?w=9", 512), "{log}");
            assert!(summary(&log).contains(format), "{}", summary(&log));
        }
    }

    #[test]
    fn an_s3_log_gives_the_bucket_and_key_of_each_read() {
        let line = r#"79a5 photos [01/Jan/2026:00:00:00 +0000] ::1 - 3E57 REST.GET.OBJECT a.jpg "GET /photos/a.jpg?X-Amz-Date=1 HTTP/1.1" 200 - 512 512 7 6 "-" "curl" -"#;
        let listing = line.replace("GET.OBJECT a.jpg", "GET.BUCKET -");
        assert_eq!(read(format!("{line}\n{listing}")), one("photosa.jpg", 512));
    }

    #[test]
    fn a_json_line_gives_its_host_target_and_bytes() {
        assert_eq!(read(JSON), one("h/a", 7));
        assert_eq!(read(JSON.replace("/a", r"/\u0061")), one("h/a", 7));
        assert_refused(JSON.replace("target", "asset"), "--fields key=NAME");
        assert_refused(format!("[{JSON}]"), "one JSON object on each line");
        assert_refused("[\n{\n\"url\": \"/a\",\n\"size\": 7\n}\n]", "one JSON object on each line");
        assert_eq!(read(format!("{JSON},")), one("h/a", 7));
        assert_refused(&JSON[..20], "at column");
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
            assert!(
                summary(&line).contains("0 lines used, 1 skipped\n  1 not a cacheable"),
                "{line}"
            );
        }
    }

    #[test]
    fn a_range_counts_only_if_its_offset_is_known() {
        assert!(summary(&COMBINED.replace("200", "206")).ends_with("1 a range of unknown offset"));
        let ranged = |range: &str| read(JSON.replace("200", &format!("206,{range}")));
        let at =
            |offset, length| Ok(vec![TraceRequest::new(&[b"h/a"], 7).at(offset, length).unwrap()]);
        assert_eq!(ranged(r#""http_range":"bytes=10-16""#), at(10, None));
        assert_eq!(ranged(r#""resp_headers":{"Content-Range":["bytes 3-9/50"]}"#), at(3, Some(50)));
        for unplaced in ["bytes=-7", "bytes=0-3,8-10", "", "bytes=18446744073709551615-"] {
            assert_eq!(ranged(&format!(r#""range":"{unplaced}""#)), Ok(Vec::new()));
        }
    }

    #[test]
    fn a_spreadsheets_export_is_read_in_any_dialect() {
        for export in [
            "url,bytes\n\"/a,\"\"b\",200000\n,\nurl,bytes\n",
            "Requests\n\n URL , Bytes ,\n\"/a,\"\"b\" ,\"200,000\",\n",
            "sep=;\nurl;note;bytes\n/a,\"b;\"two\r\nlines\";200.000,00\n",
            "bytes|url\n200\u{a0}000|/a,\"b\n",
            "url;bytes\n/a,\"b;2,00E+05\n",
            "#url\tbytes\n/a,\"b\t200000.0\n",
        ] {
            assert_eq!(read(export), one("/a,\"b", 200_000), "{export}");
        }
        assert_refused("url,bytes\n/a,200,000\n", "3 columns where 2");
        for size in ["200.000", "1.5", "2E-05", "20 KB"] {
            assert_refused(format!("url,bytes\n/a,{size}\n"), "the size is not");
        }
    }

    #[test]
    fn any_other_layout_is_refused_until_its_fields_are_named() {
        for (text, fields) in [
            ("1700000000,/a,7\n", &["key=2", "size=3"][..]),
            ("when;asset;octets\n1;/a;7\n", &["key=asset", "size=Octets"]),
            ("1700000000 /a 7\n", &["key=2", "size=3"]),
            ("[1 Jan] 7 200 \"GET /a HTTP/1.1\"\n", &["key=4", "size=2", "status=3"]),
            (
                r#"{"host":"web-1","r":{"asset":"/a"},"octets":7}"#,
                &["key=r.asset", "size=octets", "host="],
            ),
        ] {
            assert_refused(text, "--fields");
            let named = read_with(text.as_bytes(), sized_options(fields));
            assert_eq!(named.map(|(requests, _)| requests), one("/a", 7), "{text}");
        }
        for text in [JSON, "url,bytes\n/a,7\n"] {
            assert!(read_with(text.as_bytes(), sized_options(&["size=absent"])).is_err());
        }
        let whole_lines =
            ReadOptions { separator: Some(Separator::Space), ..ReadOptions::default() };
        assert_eq!(read_with(b"1,2\n", whole_lines).map(|(requests, _)| requests), one("1,2", 1));
    }
}
