//! Removes the signatures from an `aws-chunked` body as it streams, and checks them if it can.
//!
//! ```text
//! SIZE;chunk-signature=HEX CRLF DATA CRLF       repeated
//! 0;chunk-signature=HEX CRLF
//! x-amz-checksum-crc32:BASE64 CRLF              if it has a trailer
//! x-amz-trailer-signature:HEX CRLF              if it has a trailer
//! CRLF
//! ```
//!
//! Without a trailer the output is the bare data. With one it keeps the chunks, so that the bucket
//! gets the checksum.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use ring::{digest, hmac};

use crate::config::ChunkSigningKey;
use crate::origin::error::OriginError::{self, ChunkSignature, UploadFailed};
use crate::origin::upload::ClientBody;

/// Bounds a chunk's first line, and the trailer. Both take a few hundred bytes at most.
const MAX_TEXT: usize = 4096;

pub struct ChunkDecoder {
    section: ChunkSection,
    /// The part of a line, or of the trailer, that has arrived.
    text: Vec<u8>,
    /// The declared bytes of data that no chunk has announced yet.
    unannounced: u64,
    has_trailer: bool,
    verifier: Option<SignatureChain>,
}

enum ChunkSection {
    Header,
    Data { left: u64, signature: Vec<u8> },
    DataEnd,
    Trailer,
}

/// Each signature covers the one before it, so that no chunk can be moved or left out.
struct SignatureChain {
    key: ChunkSigningKey,
    previous: [u8; 32],
    hasher: digest::Context,
}

impl ChunkDecoder {
    pub fn new(length: u64, has_trailer: bool, key: Option<ChunkSigningKey>) -> Self {
        let hasher = digest::Context::new(&digest::SHA256);
        let verifier = key.map(|key| SignatureChain { previous: key.seed_signature, key, hasher });
        let (section, text) = (ChunkSection::Header, Vec::new());
        Self { section, text, unannounced: length, has_trailer, verifier }
    }

    /// Consumes some of `input`, which is not empty. The output that it returns may be.
    pub fn decode(&mut self, input: &mut Bytes) -> Result<Bytes, OriginError> {
        let framing = match &mut self.section {
            ChunkSection::Data { left, signature } => {
                let data = input.split_to((*left).min(input.len() as u64) as usize);
                *left -= data.len() as u64;
                if let Some(chain) = &mut self.verifier {
                    chain.hasher.update(&data);
                    if *left == 0 {
                        chain.verify_chunk(signature)?;
                    }
                }
                if *left == 0 {
                    self.section = ChunkSection::DataEnd;
                }
                return Ok(data);
            }
            ChunkSection::Header => match self.take_line(input)? {
                Some(line) => self.start_chunk(&line)?,
                None => String::new(),
            },
            ChunkSection::DataEnd => match self.take_line(input)?.as_deref() {
                Some("") => {
                    self.section = ChunkSection::Header;
                    "\r\n".into()
                }
                Some(_) => return Err(UploadFailed),
                None => String::new(),
            },
            ChunkSection::Trailer => self.take_text(input, input.len()).map(|()| String::new())?,
        };
        Ok(if self.has_trailer { framing.into() } else { Bytes::new() })
    }

    /// Returns the last of the output, once the input has ended.
    pub fn finish(self) -> Result<Bytes, OriginError> {
        if !matches!(self.section, ChunkSection::Trailer) {
            return Err(UploadFailed);
        }
        let text = str::from_utf8(&self.text).map_err(|_| UploadFailed)?;
        let (mut checksums, mut signature) = (String::new(), "");
        // SDKs differ in their line ends and blank lines here.
        for line in text.split(['\r', '\n']).filter(|line| !line.is_empty()) {
            let (name, value) = line.split_once(':').ok_or(UploadFailed)?;
            match name.to_ascii_lowercase() {
                name if name == "x-amz-trailer-signature" => signature = value.trim(),
                name if name.starts_with("x-amz-checksum-") && self.has_trailer => {
                    checksums += &format!("{name}:{}\n", value.trim());
                }
                _ => return Err(UploadFailed),
            }
        }
        if !self.has_trailer {
            return Ok(Bytes::new());
        }
        if let Some(mut chain) = self.verifier {
            chain.hasher.update(checksums.as_bytes());
            chain.verify("TRAILER", "", signature.as_bytes())?;
        }
        Ok(format!("0\r\n{}\r\n", checksums.replace('\n', "\r\n")).into())
    }

    /// Returns the chunk's first line without its signature. That of the last chunk has to wait.
    fn start_chunk(&mut self, line: &str) -> Result<String, OriginError> {
        let (size, signature) = line.split_once(";chunk-signature=").ok_or(UploadFailed)?;
        let size = u64::from_str_radix(size, 16).map_err(|_| UploadFailed)?;
        self.unannounced = self.unannounced.checked_sub(size).ok_or(UploadFailed)?;
        if size > 0 {
            self.section = ChunkSection::Data { left: size, signature: signature.into() };
            return Ok(format!("{size:x}\r\n"));
        }
        if self.unannounced > 0 {
            return Err(UploadFailed);
        }
        if let Some(chain) = &mut self.verifier {
            chain.verify_chunk(signature.as_bytes())?;
        }
        self.section = ChunkSection::Trailer;
        Ok(String::new())
    }

    /// The current line without its CRLF, once it is whole.
    fn take_line(&mut self, input: &mut Bytes) -> Result<Option<String>, OriginError> {
        let end = memchr::memchr(b'\n', input);
        self.take_text(input, end.map_or(input.len(), |end| end + 1))?;
        if end.is_none() {
            return Ok(None);
        }
        let line = std::mem::take(&mut self.text);
        let line = line.strip_suffix(b"\r\n").and_then(|line| str::from_utf8(line).ok());
        Ok(Some(line.ok_or(UploadFailed)?.to_owned()))
    }

    fn take_text(&mut self, input: &mut Bytes, length: usize) -> Result<(), OriginError> {
        if self.text.len() + length > MAX_TEXT {
            return Err(UploadFailed);
        }
        self.text.extend_from_slice(&input.split_to(length));
        Ok(())
    }
}

impl SignatureChain {
    fn verify_chunk(&mut self, signature: &[u8]) -> Result<(), OriginError> {
        // A chunk has no headers of its own, but their digest has a line in what is signed.
        let no_headers = hex::encode(digest::digest(&digest::SHA256, b""));
        self.verify("PAYLOAD", &format!("{no_headers}\n"), signature)
    }

    /// Checks the signature of what has been hashed since the last one.
    fn verify(&mut self, kind: &str, headers: &str, signature: &[u8]) -> Result<(), OriginError> {
        let hasher = std::mem::replace(&mut self.hasher, digest::Context::new(&digest::SHA256));
        let (previous, content) = (hex::encode(self.previous), hex::encode(hasher.finish()));
        let ChunkSigningKey { key, timestamp, scope, .. } = &self.key;
        let signed = format!(
            "AWS4-HMAC-SHA256-{kind}\n{timestamp}\n{scope}\n{previous}\n{headers}{content}"
        );
        hex::decode_to_slice(signature, &mut self.previous).map_err(|_| ChunkSignature)?;
        hmac::verify(key, signed.as_bytes(), &self.previous).map_err(|_| ChunkSignature)
    }
}

/// A client's body, through a [`ChunkDecoder`]. One piece is always held back, so that the bucket
/// cannot have the whole object before the last signature has been checked.
pub struct DecodedBody {
    source: ClientBody,
    input: Bytes,
    /// `None` once the source has ended.
    decoder: Option<ChunkDecoder>,
    held: Bytes,
    /// The bytes still to be given out, if known.
    remaining: Option<u64>,
}

impl DecodedBody {
    pub fn new(source: ClientBody, decoder: ChunkDecoder) -> Self {
        let remaining = (!decoder.has_trailer).then_some(decoder.unannounced);
        Self { source, input: Bytes::new(), decoder: Some(decoder), held: Bytes::new(), remaining }
    }

    /// The next output, which may be empty, or `None` after the last.
    fn poll_output(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, OriginError>>> {
        let Some(decoder) = &mut self.decoder else { return Poll::Ready(None) };
        while self.input.is_empty() {
            match ready!(self.source.as_mut().poll_frame(cx)?) {
                Some(frame) => self.input = frame.into_data().unwrap_or_default(),
                None => return Poll::Ready(self.decoder.take().map(ChunkDecoder::finish)),
            }
        }
        Poll::Ready(Some(decoder.decode(&mut self.input)))
    }
}

impl Body for DecodedBody {
    type Data = Bytes;
    type Error = OriginError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, OriginError>>> {
        loop {
            let released = match ready!(self.poll_output(cx)) {
                Some(Ok(output)) if output.is_empty() => continue,
                Some(Ok(output)) => std::mem::replace(&mut self.held, output),
                Some(Err(error)) => {
                    (self.decoder, self.held) = (None, Bytes::new());
                    return Poll::Ready(Some(Err(error)));
                }
                None if self.held.is_empty() => return Poll::Ready(None),
                None => std::mem::take(&mut self.held),
            };
            if !released.is_empty() {
                self.remaining = self.remaining.map(|left| left - released.len() as u64);
                return Poll::Ready(Some(Ok(Frame::data(released))));
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        self.remaining.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}
