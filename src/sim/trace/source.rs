//! The lines of a file, whatever its compression, encoding and line ends.

use std::io::{self, BufRead, BufReader, Read};

use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::error::TraceError;
use crate::config::text;

/// Far beyond any log line. It stops a file that is no trace from filling RAM.
const LONGEST_LINE: usize = 1 << 20;

/// `xz -9` needs 65 MiB.
const XZ_MEMORY_KIB: u32 = 256 << 10;

const LONGEST_MAGIC: u64 = 7;

pub type TextSource<'a> = Box<dyn Read + Send + 'a>;

/// The file's content as UTF-8. Its first bytes tell how it is compressed; its name does not count.
pub fn decode<'a>(mut file: impl Read + Send + 'a) -> Result<TextSource<'a>, TraceError> {
    let mut magic = Vec::new();
    file.by_ref().take(LONGEST_MAGIC).read_to_end(&mut magic)?;
    let file = BufReader::new(io::Cursor::new(magic.clone()).chain(file));
    let plain: TextSource = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(file)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(ZstdReader { file, frame: FrameDecoder::new() })
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            Box::new(XzReader::new_mem_limit(file, true, XZ_MEMORY_KIB))
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y'] => return Err(TraceError::Packed("bzip2")),
        [b'P', b'K', 3, 4, ..] => return Err(TraceError::Packed("zip")),
        _ => Box::new(file),
    };
    Ok(Box::new(text::reader(plain)))
}

/// Reads every frame of a file, where the crate's own reader stops after the first.
struct ZstdReader<R> {
    file: R,
    frame: FrameDecoder,
}

impl<R: BufRead> ZstdReader<R> {
    /// False at the end of the file.
    fn next_frame(&mut self) -> io::Result<bool> {
        let stored = self.frame.get_checksum_from_data();
        if stored.is_some() && stored != self.frame.get_calculated_checksum() {
            return Err(io::Error::other("its zstd checksum is wrong"));
        }
        while !self.file.fill_buf()?.is_empty() {
            match self.frame.reset(&mut self.file) {
                Ok(()) => return Ok(true),
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => _ = io::copy(&mut self.file.by_ref().take(length.into()), &mut io::sink())?,
                Err(error) => return Err(damaged_zstd(&error)),
            }
        }
        Ok(false)
    }
}

impl<R: BufRead> Read for ZstdReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                let decoded = self.frame.decode_blocks(&mut self.file, one_block);
                decoded.map_err(|error| damaged_zstd(&error))?;
            } else if !self.next_frame()? {
                return Ok(0);
            }
        }
        self.frame.read(buffer)
    }
}

fn damaged_zstd(error: &FrameDecoderError) -> io::Error {
    io::Error::other(format!("its zstd data is damaged or cut short ({error})"))
}

/// Splits text at LF, CR LF or CR.
pub struct LineReader<R> {
    text: R,
    /// Whether the last line ended in a CR, whose LF may follow.
    after_return: bool,
    /// The number of the last line, from 1.
    pub number: u64,
    /// Whether the text ended within the last line.
    pub is_unterminated: bool,
}

impl<R: BufRead> LineReader<R> {
    pub fn new(text: R) -> Self {
        LineReader { text, after_return: false, number: 0, is_unterminated: false }
    }

    /// Appends the next line, without its end. False if there is none.
    #[inline]
    pub fn append_to(&mut self, line: &mut Vec<u8>) -> Result<bool, TraceError> {
        if std::mem::take(&mut self.after_return) && self.text.fill_buf()?.starts_with(b"\n") {
            self.text.consume(1);
        }
        let start = line.len();
        loop {
            let buffered = self.text.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffered);
            let length = end.unwrap_or(buffered.len());
            line.extend_from_slice(&buffered[..length]);
            if line.len() > LONGEST_LINE {
                return Err(TraceError::LongLine(self.number + 1));
            }
            if end.is_none() && length == 0 {
                self.is_unterminated = line.len() > start;
                self.number += u64::from(self.is_unterminated);
                return Ok(self.is_unterminated);
            }
            self.after_return = buffered.get(length) == Some(&b'\r');
            self.text.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                self.number += 1;
                return Ok(true);
            }
        }
    }
}
