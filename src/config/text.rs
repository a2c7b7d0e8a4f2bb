//! Text files as editors save them: UTF-8 with or without a byte-order mark, or UTF-16 either way
//! round. Line ends are left as they are.

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read};
use std::path::Path;

/// Far above any file that is read whole. It stops a cache file named by mistake from filling RAM.
const LARGEST_FILE: u64 = 64 << 20;
const CHUNK: u64 = 64 << 10;

/// The whole of a file, as UTF-8.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    reader(File::open(path)?).take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(invalid(format!("it is larger than {} MiB", LARGEST_FILE >> 20)));
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = error.as_bytes().iter().take(error.utf8_error().valid_up_to());
        let line = valid.filter(|&&byte| byte == b'\n').count() + 1;
        invalid(format!("line {line} is not UTF-8 or UTF-16; save the file as UTF-8"))
    })
}

/// A stream without its byte-order mark, and with UTF-16 turned into UTF-8. Other bytes pass
/// unchecked.
pub fn reader(source: impl Read) -> impl BufRead {
    Decoder { source, encoding: None, raw: Vec::new(), text: Vec::new(), at: 0 }
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

struct Decoder<R> {
    source: R,
    /// Unknown until the first bytes have been read.
    encoding: Option<Encoding>,
    /// Read but not yet decoded.
    raw: Vec<u8>,
    text: Vec<u8>,
    /// How much of `text` has been consumed.
    at: usize,
}

impl<R: Read> Decoder<R> {
    fn refill(&mut self) -> io::Result<()> {
        self.text.clear();
        self.at = 0;
        let read = self.source.by_ref().take(CHUNK).read_to_end(&mut self.raw)?;
        let encoding = match self.encoding {
            Some(encoding) => encoding,
            None => {
                let (encoding, mark) = detect(&self.raw)?;
                self.raw.drain(..mark);
                *self.encoding.insert(encoding)
            }
        };
        match encoding {
            Encoding::Utf8 => std::mem::swap(&mut self.raw, &mut self.text),
            Encoding::Utf16(unit) => self.decode_utf16(unit, (read as u64) < CHUNK)?,
        }
        Ok(())
    }

    fn decode_utf16(&mut self, unit: fn([u8; 2]) -> u16, ended: bool) -> io::Result<()> {
        let units = self.raw.as_chunks().0.iter().copied().map(unit);
        let mut used = 0;
        for character in char::decode_utf16(units).map_while(Result::ok) {
            self.text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            used += 2 * character.len_utf16();
        }
        self.raw.drain(..used);
        // Up to three bytes may be the start of a character that the next chunk completes.
        if self.raw.len() > if ended { 0 } else { 3 } {
            return Err(invalid("the UTF-16 text is damaged or cut short".to_owned()));
        }
        Ok(())
    }
}

/// The encoding and the length of its mark. Without a mark, UTF-16 shows by the zero half of an
/// ASCII first character.
fn detect(start: &[u8]) -> io::Result<(Encoding, usize)> {
    Ok(match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(invalid("the text is UTF-32; save it as UTF-8".to_owned()));
        }
        [0xef, 0xbb, 0xbf, ..] => (Encoding::Utf8, 3),
        [0xff, 0xfe, ..] => (Encoding::Utf16(u16::from_le_bytes), 2),
        [0xfe, 0xff, ..] => (Encoding::Utf16(u16::from_be_bytes), 2),
        [1..=0x7f, 0, ..] => (Encoding::Utf16(u16::from_le_bytes), 0),
        [0, 1..=0x7f, ..] => (Encoding::Utf16(u16::from_be_bytes), 0),
        _ => (Encoding::Utf8, 0),
    })
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

impl<R: Read> BufRead for Decoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.at >= self.text.len() {
            self.refill()?;
        }
        Ok(self.text.get(self.at..).unwrap_or_default())
    }

    fn consume(&mut self, amount: usize) {
        self.at += amount;
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(bytes: &[u8]) -> io::Result<String> {
        io::read_to_string(reader(bytes))
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_encoding_reads_the_same_wherever_a_chunk_ends() {
        for shift in ["a", "ab"] {
            let text = format!("{shift}{}é\r\n", "🦀".repeat(CHUNK as usize / 3));
            for saved in [text.clone(), format!("\u{feff}{text}")] {
                assert_eq!(decoded(saved.as_bytes()).unwrap(), text);
                assert_eq!(decoded(&utf16(&saved, u16::to_le_bytes)).unwrap(), text);
                assert_eq!(decoded(&utf16(&saved, u16::to_be_bytes)).unwrap(), text);
            }
        }
        assert_eq!(decoded(b"").unwrap(), "");
        assert_eq!(decoded(b"\xff\xfe").unwrap(), "");
    }

    #[test]
    fn cut_or_damaged_utf16_is_an_error() {
        for bytes in [&b"\xff\xfea\0b"[..], b"\xff\xfe\x3e\xd8", b"\xff\xfe\x00\xdca\0b\0"] {
            assert_eq!(decoded(bytes).unwrap_err().kind(), ErrorKind::InvalidData);
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, b"one\ncaf\xe9\n").unwrap();
        assert!(read(file.path()).unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }
}
