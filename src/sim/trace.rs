//! The requests in a file, which may be gzipped and in any encoding that an editor saves.

use std::io::{self, BufRead, BufReader, Read};

use flate2::read::MultiGzDecoder;

use super::TraceRequest;
use super::line::{Line, LineError, Syntax};
use crate::config::text;

/// Far beyond any log line. It stops a file that is no trace from filling RAM.
const LONGEST_LINE: u64 = 1 << 20;

const GZIP: &[u8] = b"\x1f\x8b";
const OTHER_PACKERS: [(&[u8], &str); 4] = [
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\xfd7zXZ", "xz"),
    (b"BZh91AY", "bzip2"),
    (b"PK\x03\x04", "zip"),
];
const LONGEST_MAGIC: u64 = 7;

#[derive(Debug, thiserror::Error)]
pub enum TraceError {
    #[error("cannot be read: {0}")]
    Unreadable(#[from] io::Error),
    #[error("is packed with {0}; unpack it, or pipe it to `--trace -`")]
    Packed(&'static str),
    #[error("line {0}: {1}")]
    BadLine(u64, LineError),
    #[error("line {0}: it is longer than 1 MiB")]
    LongLine(u64),
    #[error(
        "line {0}: a capacity in bytes needs `key size`; a capacity with no unit counts entries"
    )]
    NoSize(u64),
}

pub struct Trace<'a> {
    text: BufReader<Box<dyn Read + Send + 'a>>,
    needs_sizes: bool,
    syntax: Option<Syntax>,
    /// Holds a line that is not whole in the reader's buffer.
    line: Vec<u8>,
    number: u64,
}

impl<'a> Trace<'a> {
    pub fn open(mut source: impl Read + Send + 'a, needs_sizes: bool) -> Result<Self, TraceError> {
        let mut start = Vec::new();
        source.by_ref().take(LONGEST_MAGIC).read_to_end(&mut start)?;
        if let Some((_, packer)) = OTHER_PACKERS.iter().find(|(magic, _)| start.starts_with(magic))
        {
            return Err(TraceError::Packed(packer));
        }
        let is_gzipped = start.starts_with(GZIP);
        let source = io::Cursor::new(start).chain(source);
        let text: Box<dyn Read + Send> = if is_gzipped {
            Box::new(text::reader(MultiGzDecoder::new(source)))
        } else {
            Box::new(text::reader(source))
        };
        Ok(Trace {
            text: BufReader::new(text),
            needs_sizes,
            syntax: None,
            line: Vec::new(),
            number: 0,
        })
    }

    fn next_request(&mut self) -> Result<Option<TraceRequest>, TraceError> {
        loop {
            self.number += 1;
            let buffered = self.text.fill_buf()?;
            let (line, used) = if let Some(end) = memchr::memchr(b'\n', buffered) {
                (&buffered[..end], end + 1)
            } else {
                self.line.clear();
                match self.text.by_ref().take(LONGEST_LINE + 1).read_until(b'\n', &mut self.line)?
                    as u64
                {
                    0 => return Ok(None),
                    1..=LONGEST_LINE => (&self.line[..], 0),
                    _ => return Err(TraceError::LongLine(self.number)),
                }
            };
            let parsed = match line.trim_ascii() {
                [] => Ok(Line::Skipped),
                line => self.syntax.get_or_insert_with(|| Syntax::of(line)).parse(line),
            };
            self.text.consume(used);
            match parsed.map_err(|fault| TraceError::BadLine(self.number, fault))? {
                Line::Unsized(_) if self.needs_sizes => {
                    return Err(TraceError::NoSize(self.number));
                }
                Line::Sized(request) | Line::Unsized(request) => return Ok(Some(request)),
                Line::Skipped => {}
            }
        }
    }
}

impl Iterator for Trace<'_> {
    type Item = Result<TraceRequest, TraceError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_request().transpose()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    fn read(bytes: &[u8], needs_sizes: bool) -> Result<Vec<TraceRequest>, String> {
        Trace::open(bytes, needs_sizes)
            .and_then(Iterator::collect)
            .map_err(|error| error.to_string())
    }

    fn gzipped(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn a_trace_reads_the_same_however_it_was_saved() {
        let windows = "\u{feff}a 1\r\n\r\né 2\r\n";
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let rotated = [gzipped(b"a 1\n"), gzipped("é 2\n".as_bytes())].concat();
        for saved in ["a 1\né 2".as_bytes(), windows.as_bytes(), &utf16, &gzipped(&utf16), &rotated]
        {
            let expected =
                vec![TraceRequest::new(&[b"a"], 1), TraceRequest::new(&["é".as_bytes()], 2)];
            assert_eq!(read(saved, true), Ok(expected));
        }
    }

    #[test]
    fn lines_that_straddle_buffers_stay_whole() {
        let text: String = (0..20_000).map(|key| format!("{key} {key}\n")).collect();
        let expected =
            (0..20_000u64).map(|key| TraceRequest::new(&[key.to_string().as_bytes()], key));
        assert_eq!(read(text.as_bytes(), true), Ok(expected.collect()));
    }

    #[test]
    fn a_bad_line_is_reported_with_its_number() {
        assert!(read(b"a 1\n\nb x\n", false).unwrap_err().starts_with("line 3: the size"));
        assert!(read(b"a 1\nb\n", true).unwrap_err().starts_with("line 2: a capacity in bytes"));
        assert!(read(&vec![b'a'; 2 << 20], false).unwrap_err().starts_with("line 1: it is longer"));
    }

    #[test]
    fn a_cut_or_foreign_archive_is_no_trace() {
        let whole = gzipped(b"a\nb\nc\n");
        assert!(read(&whole[..whole.len() - 4], false).unwrap_err().starts_with("cannot be read"));
        assert!(read(b"\x28\xb5\x2f\xfd...", false).unwrap_err().contains("zstd"));
    }
}
