//! A record: one aligned buffer that is the same in RAM and on the disk.
//!
//! ```text
//! | header, 64 bytes | body, up to 256 KiB | head, up to 128 KiB | zeros to the end of the page |
//! ```
//!
//! The body comes first so that it starts on a cache line whatever the head's length.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use zerocopy::little_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::checksum::ChecksumSeed;
use crate::buffer::{Buffer, PAGE_SIZE};

const MAGIC: [u8; 4] = *b"tnrR";
const HEADER_SIZE: usize = size_of::<RecordHeader>();

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RecordKey {
    /// A keyed hash of the cache key.
    pub object: u128,
    pub block: u32,
    pub version: u64,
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
}

#[derive(Clone)]
pub struct Record(Arc<RecordParts>);

struct RecordParts {
    buffer: Buffer,
    key: RecordKey,
    body_end: usize,
    head_end: usize,
}

impl Record {
    pub const MAX_BODY: usize = 256 << 10;
    pub const MAX_HEAD: usize = 128 << 10;
    pub const MAX_PAGES: usize = Self::pages_for(Self::MAX_BODY + Self::MAX_HEAD);

    /// The pages that a record takes whose body and head have this many bytes together.
    pub const fn pages_for(bytes: usize) -> usize {
        (HEADER_SIZE + bytes).div_ceil(PAGE_SIZE)
    }

    pub fn build(
        buffer_of: impl FnOnce(usize) -> Buffer,
        seed: ChecksumSeed,
        key: RecordKey,
        body: &[Bytes],
        head: &[u8],
    ) -> Self {
        let body_length: usize = body.iter().map(Bytes::len).sum();
        let header = RecordHeader {
            checksum: U32::ZERO,
            magic: MAGIC,
            object: key.object.into(),
            version: key.version.into(),
            block: key.block.into(),
            body_length: (body_length as u32).into(),
            head_length: (head.len() as u32).into(),
            reserved: [0; 20],
        };
        let mut buffer = buffer_of(Self::pages_for(body_length + head.len()));
        let mut end = 0;
        let body = body.iter().map(|piece| &piece[..]);
        for piece in [header.as_bytes()].into_iter().chain(body).chain([head]) {
            buffer[end..end + piece.len()].copy_from_slice(piece);
            end += piece.len();
        }
        // The buffer held another record before.
        buffer[end..].fill(0);
        seed.sign(&mut buffer[..end]);
        Self(Arc::new(RecordParts {
            buffer,
            key,
            body_end: HEADER_SIZE + body_length,
            head_end: end,
        }))
    }

    /// The record that fills `buffer`, if it is whole and has this key.
    pub fn verify(buffer: Buffer, seed: ChecksumSeed, key: &RecordKey) -> Option<Self> {
        let (header, _) = RecordHeader::ref_from_prefix(&buffer).ok()?;
        let found = RecordKey {
            object: header.object.get(),
            block: header.block.get(),
            version: header.version.get(),
        };
        let (body, head) = (header.body_length.get() as usize, header.head_length.get() as usize);
        let plausible = header.magic == MAGIC
            && found == *key
            && body <= Self::MAX_BODY
            && head <= Self::MAX_HEAD
            && Self::pages_for(body + head) == buffer.pages();
        if !plausible {
            return None;
        }
        let (body_end, head_end) = (HEADER_SIZE + body, HEADER_SIZE + body + head);
        let whole = seed.verifies(&buffer[..head_end]);
        whole.then(|| Self(Arc::new(RecordParts { buffer, key: found, body_end, head_end })))
    }

    pub fn key(&self) -> RecordKey {
        self.0.key
    }

    pub fn body(&self) -> &[u8] {
        &self.0.buffer[HEADER_SIZE..self.0.body_end]
    }

    pub fn head(&self) -> &[u8] {
        &self.0.buffer[self.0.body_end..self.0.head_end]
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
mod tests {
    use super::*;
    use crate::disk::testing::key;

    fn dirty(pages: usize) -> Buffer {
        let mut buffer = Buffer::zeroed(pages);
        buffer.fill(0xee);
        buffer
    }

    fn sample() -> Record {
        let body = [Bytes::from("a body "), Bytes::from("in pieces")];
        Record::build(dirty, ChecksumSeed::new(b"secret"), key(1), &body, b"a head")
    }

    fn reread(record: &Record, pages: usize, change: impl FnOnce(&mut [u8])) -> Option<Record> {
        let mut buffer = Buffer::zeroed(pages);
        buffer[..record.footprint()].copy_from_slice(record.image());
        change(&mut buffer);
        Record::verify(buffer, ChecksumSeed::new(b"secret"), &key(1))
    }

    #[test]
    fn it_comes_back_as_it_was_built_and_is_padded_with_zeros() {
        let record = reread(&sample(), 1, |_| {}).unwrap();
        assert_eq!((record.body(), record.head()), (&b"a body in pieces"[..], &b"a head"[..]));
        assert_eq!(record.checksum(), sample().checksum());
        assert!(record.image()[HEADER_SIZE + 22..].iter().all(|&byte| byte == 0));
    }

    #[test]
    fn any_flipped_bit_is_noticed() {
        let record = sample();
        for bit in 0..(HEADER_SIZE + 22) * 8 {
            assert!(reread(&record, 1, |bytes| bytes[bit / 8] ^= 1 << (bit % 8)).is_none());
        }
    }

    #[test]
    fn another_key_secret_or_length_is_refused() {
        let others = [key(2), RecordKey { block: 4, ..key(1) }, RecordKey { version: 8, ..key(1) }];
        for other in others {
            let record = Record::build(dirty, ChecksumSeed::new(b"secret"), other, &[], b"");
            assert!(reread(&record, 1, |_| {}).is_none());
        }
        let record = Record::build(dirty, ChecksumSeed::new(b"guess"), key(1), &[], b"");
        assert!(reread(&record, 1, |_| {}).is_none());
        assert!(reread(&sample(), 2, |_| {}).is_none());
        assert!(Record::verify(Buffer::zeroed(0), ChecksumSeed::new(b"secret"), &key(1)).is_none());
    }
}
