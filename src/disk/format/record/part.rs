//! Reading and verifying a part of a block without the rest of its record.

use std::ops::Range;

use zerocopy::little_endian::U32;

use super::{HEADER_SIZE, MAGIC, PART_SIZE, PARTS, Record, RecordHeader, RecordKey, parts_match};
use crate::buffer::{Buffer, PAGE_SIZE};
use crate::disk::format::checksum::ChecksumSeed;

/// What a block's verified header says of its body. Bytes that match are that block's,
/// wherever they were read, so keeping these spares further reads the record's first page.
#[derive(Clone, Copy)]
pub struct PartChecksums {
    /// The checksum of the header.
    pub record: u32,
    body_start: u32,
    body_length: u32,
    parts: [U32; PARTS],
}

impl PartChecksums {
    /// A version 1 record gives `None`, as damage does.
    fn of(first_page: &[u8], seed: ChecksumSeed, key: &RecordKey) -> Option<Self> {
        let header = RecordHeader::of(first_page).filter(|header| {
            header.magic == MAGIC
                && header.head().is_empty()
                && header.key() == *key
                && header.verifies(first_page, seed)
        })?;
        Some(Self {
            record: header.checksum.get(),
            body_start: header.body().start as u32,
            body_length: header.body_length.get(),
            parts: header.parts,
        })
    }

    /// Where these bytes of the body are in the record, as far as the body goes.
    fn locate(&self, bytes: &Range<usize>) -> Option<Range<usize>> {
        let (start, end) = (self.body_start as usize, bytes.end.min(self.body_length as usize));
        (bytes.start < end).then(|| start + bytes.start..start + end)
    }
}

/// Some of the body of a record that has no head.
pub struct RecordPart {
    pub checksums: PartChecksums,
    buffer: Buffer,
    wanted: Range<usize>,
}

impl RecordPart {
    /// The record's pages to read for these bytes of its body. Unless the checksums are `known`, they
    /// begin with the first page, and allow for a body that starts after the header or on the next page.
    pub fn pages_needed(wanted: &Range<usize>, known: Option<&PartChecksums>) -> [Range<usize>; 2] {
        let parts = whole_parts(wanted);
        let pages = |bytes: Range<usize>| bytes.start / PAGE_SIZE..bytes.end.div_ceil(PAGE_SIZE);
        if let Some(known) = known {
            return [0..0, known.locate(&parts).map_or(0..0, pages)];
        }
        let Range { start, end } = pages(HEADER_SIZE + parts.start..HEADER_SIZE + parts.end);
        [0..1, start.max(1)..end]
    }

    /// Takes [`Self::pages_needed`], as far as the record has them. `wanted` is cut at the body's end.
    pub fn verify(
        buffer: Buffer,
        seed: ChecksumSeed,
        key: &RecordKey,
        wanted: &Range<usize>,
        known: Option<&PartChecksums>,
    ) -> Option<Self> {
        let checksums = known.copied().or_else(|| PartChecksums::of(&buffer, seed, key))?;
        let [first, rest] = Self::pages_needed(wanted, known);
        let skipped = (rest.start - first.end) * PAGE_SIZE;
        let in_buffer =
            |bytes| checksums.locate(bytes).map(|at| at.start - skipped..at.end - skipped);
        let parts = whole_parts(wanted);
        let (covered, wanted) = (buffer.get(in_buffer(&parts)?)?, in_buffer(wanted)?);
        let is_intact = parts_match(covered, checksums.parts.get(parts.start / PART_SIZE..)?, seed);
        is_intact.then_some(Self { checksums, buffer, wanted })
    }
}

impl AsRef<[u8]> for RecordPart {
    fn as_ref(&self) -> &[u8] {
        &self.buffer[self.wanted.clone()]
    }
}

fn whole_parts(bytes: &Range<usize>) -> Range<usize> {
    let end = bytes.end.min(Record::MAX_BODY).next_multiple_of(PART_SIZE);
    bytes.start.min(end) / PART_SIZE * PART_SIZE..end
}
