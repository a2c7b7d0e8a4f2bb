//! A record: one aligned buffer that is the same in RAM and on the disk.
//!
//! ```text
//! version 2  | header 64 | checksums of the body's parts 64 | head, padded | body | zeros |
//! version 1  | header 64 | body | head | zeros |
//! ```
//!
//! In version 2 the header's checksum ends with the head, and each 16 KiB of the body has its own.
//! So the head, or a part of the body, can be read and verified without the rest. A version 1
//! record has one checksum, and is always read whole.

mod part;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

pub use self::part::{PartChecksums, RecordPart};
use super::checksum::ChecksumSeed;
use crate::buffer::{Buffer, PAGE_SIZE};

const MAGIC: [u8; 4] = *b"tnrS";
const VERSION_1_MAGIC: [u8; 4] = *b"tnrR";
const HEADER_SIZE: usize = size_of::<RecordHeader>();
const VERSION_1_HEADER_SIZE: usize = 64;

/// The bytes of body under one checksum. Smaller parts would save little beside the cost of an
/// operation, and make whole reads dearer.
const PART_SIZE: usize = 16 << 10;
const PARTS: usize = Record::MAX_BODY / PART_SIZE;

/// The body starts on a cache line, whatever the head's length.
const BODY_ALIGNMENT: usize = 64;

/// A body this long starts on a page if that takes no more pages. Sent without a copy, it then fills
/// whole TCP segments, which hold a fixed number of pages or parts of pages.
const LONG_BODY: usize = 32 << 10;

fn body_start(head_end: usize, length: usize) -> usize {
    let [packed, aligned] = [BODY_ALIGNMENT, PAGE_SIZE].map(|unit| head_end.next_multiple_of(unit));
    let is_free = (aligned + length).div_ceil(PAGE_SIZE) == (packed + length).div_ceil(PAGE_SIZE);
    if length >= LONG_BODY && is_free { aligned } else { packed }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RecordKey {
    /// A keyed hash of the cache key.
    pub object: u128,
    pub block: u32,
    pub version: u64,
}

impl RecordKey {
    /// The key in the record's header. Block 0 is stored without a version, and may be indexed
    /// under one later without being rewritten.
    pub fn as_stored(self) -> Self {
        if self.block == 0 { Self { version: 0, ..self } } else { self }
    }
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RecordHeader {
    checksum: U32,
    magic: [u8; 4],
    object: U128,
    version: U64,
    block: U32,
    body_length: U32,
    head_length: U32,
    reserved: [u8; 20],
    /// From version 2 on.
    parts: [U32; PARTS],
}

impl RecordHeader {
    /// The header that `bytes` start with, if its magic and lengths are possible.
    fn of(bytes: &[u8]) -> Option<&Self> {
        let (header, _) = Self::ref_from_prefix(bytes).ok()?;
        let is_possible = [MAGIC, VERSION_1_MAGIC].contains(&header.magic)
            && header.body_length.get() as usize <= Record::MAX_BODY
            && header.head_length.get() as usize <= Record::MAX_HEAD;
        is_possible.then_some(header)
    }

    fn key(&self) -> RecordKey {
        RecordKey {
            object: self.object.get(),
            block: self.block.get(),
            version: self.version.get(),
        }
    }

    /// Where the head is. The header's checksum covers everything up to its end.
    fn head(&self) -> Range<usize> {
        let start = if self.magic == MAGIC { HEADER_SIZE } else { self.body().end };
        start..start + self.head_length.get() as usize
    }

    fn body(&self) -> Range<usize> {
        let start = match self.magic {
            MAGIC => body_start(self.head().end, self.body_length.get() as usize),
            _ => VERSION_1_HEADER_SIZE,
        };
        start..start + self.body_length.get() as usize
    }

    fn pages(&self) -> usize {
        self.head().end.max(self.body().end).div_ceil(PAGE_SIZE)
    }

    /// Whether the header and the head are intact in the record's leading `bytes`.
    fn verifies(&self, bytes: &[u8], seed: ChecksumSeed) -> bool {
        bytes.get(..self.head().end).is_some_and(|covered| seed.verifies(covered))
    }
}

/// Whether each part of `body` has its checksum.
fn parts_match(body: &[u8], checksums: &[U32], seed: ChecksumSeed) -> bool {
    let mut parts = body.chunks(PART_SIZE).zip(checksums);
    parts.all(|(part, checksum)| seed.checksum(part) == checksum.get())
}

/// A record without its body.
pub struct RecordHead {
    pub key: RecordKey,
    pub checksum: u32,
    pub head: Vec<u8>,
}

impl RecordHead {
    /// How many of a record's leading pages [`Self::verify`] needs, going by the first.
    pub fn pages_needed(first_page: &[u8]) -> Option<usize> {
        RecordHeader::of(first_page).map(|header| header.head().end.div_ceil(PAGE_SIZE))
    }

    pub fn verify(leading: &[u8], seed: ChecksumSeed) -> Option<Self> {
        let header = RecordHeader::of(leading).filter(|header| header.verifies(leading, seed))?;
        let head = leading[header.head()].to_vec();
        Some(Self { key: header.key(), checksum: header.checksum.get(), head })
    }
}

#[derive(Clone)]
pub struct Record(Arc<RecordImage>);

struct RecordImage {
    buffer: Buffer,
    key: RecordKey,
    head: Range<usize>,
    body: Range<usize>,
}

impl Record {
    pub const MAX_BODY: usize = 256 << 10;
    pub const MAX_HEAD: usize = 128 << 10;
    pub const MAX_PAGES: usize = Self::pages_for(Self::MAX_BODY + Self::MAX_HEAD);

    /// The pages that a record takes whose body and padded head have this many bytes together.
    pub const fn pages_for(bytes: usize) -> usize {
        (HEADER_SIZE + bytes).div_ceil(PAGE_SIZE)
    }

    pub fn build(
        buffer_of: impl FnOnce(usize) -> Buffer,
        seed: ChecksumSeed,
        key: RecordKey,
        pieces: &[Bytes],
        head_bytes: &[u8],
    ) -> Self {
        let mut header = RecordHeader {
            magic: MAGIC,
            object: key.object.into(),
            version: key.version.into(),
            block: key.block.into(),
            body_length: (pieces.iter().map(Bytes::len).sum::<usize>() as u32).into(),
            head_length: (head_bytes.len() as u32).into(),
            ..RecordHeader::new_zeroed()
        };
        let (head, body, mut buffer) = (header.head(), header.body(), buffer_of(header.pages()));
        buffer[head.clone()].copy_from_slice(head_bytes);
        let mut end = body.start;
        for piece in pieces {
            buffer[end..end + piece.len()].copy_from_slice(piece);
            end += piece.len();
        }
        // The buffer held another record before.
        buffer[head.end..body.start].fill(0);
        buffer[end..].fill(0);
        for (checksum, part) in header.parts.iter_mut().zip(buffer[body.clone()].chunks(PART_SIZE))
        {
            checksum.set(seed.checksum(part));
        }
        buffer[..HEADER_SIZE].copy_from_slice(header.as_bytes());
        seed.sign(&mut buffer[..head.end]);
        Self(Arc::new(RecordImage { buffer, key, head, body }))
    }

    /// The record that fills `buffer`, if it is intact and has this key.
    pub fn verify(buffer: Buffer, seed: ChecksumSeed, key: &RecordKey) -> Option<Self> {
        let header = RecordHeader::of(&buffer)?;
        let (head, body) = (header.head(), header.body());
        let is_intact = header.key() == *key
            && header.pages() == buffer.pages()
            && header.verifies(&buffer, seed)
            && (header.magic != MAGIC || parts_match(&buffer[body.clone()], &header.parts, seed));
        is_intact.then(|| Self(Arc::new(RecordImage { buffer, key: *key, head, body })))
    }

    pub fn without_body(&self) -> RecordHead {
        RecordHead { key: self.key(), checksum: self.checksum(), head: self.head().to_vec() }
    }

    pub fn key(&self) -> RecordKey {
        self.0.key
    }

    pub fn body(&self) -> &[u8] {
        &self.0.buffer[self.0.body.clone()]
    }

    pub fn head(&self) -> &[u8] {
        &self.0.buffer[self.0.head.clone()]
    }

    /// The checksum. Any of its bits, kept in the index, tell this record from an earlier one with
    /// the same key in the same pages.
    pub fn checksum(&self) -> u32 {
        self.0.buffer.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    pub fn pages(&self) -> usize {
        self.0.buffer.pages()
    }

    /// The bytes that it takes, in RAM and on a device alike.
    pub fn footprint(&self) -> usize {
        self.0.buffer.len()
    }

    /// Whether body and head are within the format's limits. One that is not cannot be written.
    pub fn is_storable(&self) -> bool {
        self.body().len() <= Self::MAX_BODY && self.head().len() <= Self::MAX_HEAD
    }

    pub fn image(&self) -> &[u8] {
        &self.0.buffer
    }
}

impl AsRef<[u8]> for Record {
    fn as_ref(&self) -> &[u8] {
        self.body()
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (body, head) = (self.body().len(), self.head().len());
        write!(f, "Record({:?}, {body} + {head} bytes)", self.key())
    }
}

#[cfg(test)]
mod tests;
