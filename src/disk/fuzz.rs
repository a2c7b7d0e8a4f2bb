//! Fuzz targets for what is read from a device.
//!
//! Random bytes never pass a checksum. So each target has the real writer make a structure, applies
//! the input's edits to it, and where the input says so signs the result again.
#![allow(clippy::unwrap_used, reason = "a panic is how a target reports")]

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::iter;
use std::ops::Range;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;

use super::address::Page;
use super::format::{
    CacheIdentity, ChecksumSeed, DeviceContent, DeviceLayout, PartChecksums, Record, RecordHead,
    RecordKey, RecordPart, Superblock,
};
use super::medium::{Descriptor, Medium};
use crate::buffer::{Buffer, PAGE_SIZE};

pub use super::checkpoint::fuzz::checkpoints;
pub use super::journal::fuzz::journals;

/// With room for three chunks and a log in a checkpoint.
const DEVICE_SIZE: u64 = 48 << 20;

/// A change of one byte in one of a structure's pieces.
pub(super) struct Edit {
    pub piece: usize,
    at: usize,
    byte: u8,
}

impl Edit {
    /// Four bytes each.
    pub(super) fn all(mut input: &[u8]) -> impl Iterator<Item = Self> {
        iter::from_fn(move || {
            let [piece, high, low, byte] = input.try_get_u32().ok()?.to_be_bytes();
            Some(Self { piece: piece.into(), at: u16::from_be_bytes([high, low]).into(), byte })
        })
    }

    pub(super) fn apply(&self, bytes: &mut [u8]) {
        bytes[self.at % bytes.len()] = self.byte;
    }
}

/// The input's next byte, or zero after its end.
pub(super) fn next_byte(input: &mut &[u8]) -> u8 {
    input.try_get_u8().unwrap_or(0)
}

/// A device in RAM that never fails.
#[derive(Default)]
pub(super) struct SparseMedium(Mutex<HashMap<u64, Vec<u8>>>);

impl SparseMedium {
    pub(super) fn change(&self, first: Page, pages: usize, change: impl FnOnce(&mut [u8])) {
        let medium: &dyn Medium = self;
        let mut bytes = medium.read_pages(first, pages).unwrap();
        change(&mut bytes);
        medium.write_all(&bytes, first).unwrap();
    }

    /// The pages that have been written, in order.
    pub(super) fn pages(&self) -> Vec<Page> {
        let mut pages: Vec<_> = self.0.lock().keys().copied().map(Page).collect();
        pages.sort_unstable();
        pages
    }
}

impl Medium for SparseMedium {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        assert!(offset + buffer.len() as u64 <= DEVICE_SIZE, "a read beyond the end");
        let pages = self.0.lock();
        for (piece, page) in buffer.chunks_mut(PAGE_SIZE).zip(offset / PAGE_SIZE as u64..) {
            piece.copy_from_slice(pages.get(&page).map_or(&[0; PAGE_SIZE], Vec::as_slice));
        }
        Ok(buffer.len())
    }

    fn write_at(&self, buffers: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let bytes = &buffers[0];
        assert!(offset + bytes.len() as u64 <= DEVICE_SIZE, "a write beyond the end");
        let pages = bytes.chunks(PAGE_SIZE).map(<[u8]>::to_vec);
        self.0.lock().extend((offset / PAGE_SIZE as u64..).zip(pages));
        Ok(bytes.len())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(DEVICE_SIZE)
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn unlock(&self) {}

    fn descriptor(&self) -> Option<Descriptor<'_>> {
        None
    }
}

pub(super) fn superblock() -> Superblock {
    Superblock {
        set: CacheIdentity { identity: 1, secret: [2; 16] },
        identity: 3,
        layout: DeviceLayout::of(DEVICE_SIZE).unwrap(),
        starts: 4,
        run: 5,
        device_set: 6,
        journal_generation: 7,
    }
}

/// The input is whether to sign, the lengths of body and head, a part to read, and edits.
pub fn records(mut input: &[u8]) {
    const HEADER: usize = 128;
    let [signs, body, head, part] = [(); 4].map(|()| usize::from(next_byte(&mut input)));
    let (seed, key) = (superblock().seed(), RecordKey { object: 1, block: 2, version: 3 });
    let (body, head): (Bytes, _) =
        ((0..body * 160).map(|at| (at % 251) as u8).collect(), vec![b'h'; head / 2 * (head % 2)]);
    let built = Record::build(Buffer::zeroed, seed, key, std::slice::from_ref(&body), &head);
    let mut image = built.image().to_vec();
    Edit::all(input).for_each(|edit| edit.apply(&mut image));

    let length_at = |at: usize| (&image[at..]).get_u32_le() as usize;
    let (body_length, head_length, is_signed) = (length_at(36), length_at(40), signs % 2 == 1);
    // An edit of the magic makes it a record of format version 1.
    let end = if image[7] == b'R' { 64 + body_length } else { HEADER } + head_length;
    if is_signed {
        seed.sign(&mut image[..end.min(built.footprint())]);
    }
    let buffer = |bytes: &[u8]| {
        let mut buffer = Buffer::zeroed(bytes.len() / PAGE_SIZE);
        buffer.copy_from_slice(bytes);
        buffer
    };

    let leading = RecordHead::pages_needed(&image).and_then(|pages| image.get(..pages * PAGE_SIZE));
    match leading.and_then(|leading| RecordHead::verify(leading, seed)) {
        Some(found) => {
            assert!(is_signed || (found.key, &found.head) == (key, &head), "a damaged head passed")
        }
        None => assert!(image != built.image()),
    }
    let wanted = part * 170..part * 300 + 1;
    let read_part = |image: &[u8], wanted: &Range<usize>, known: Option<PartChecksums>| {
        let needed = RecordPart::pages_needed(wanted, known.as_ref());
        let pages = image.chunks(PAGE_SIZE).zip(0..);
        let pages = pages.filter(|(_, page)| needed.iter().any(|span| span.contains(page)));
        let read = buffer(&pages.map(|(bytes, _)| bytes).collect::<Vec<_>>().concat());
        RecordPart::verify(read, seed, &key, wanted, known.as_ref())
    };
    // A reader may have kept the checksums from before the edits, or from after them.
    let [before, after] = [built.image(), &image].map(|image| read_part(image, &(0..1), None));
    for (earlier, is_before_edits) in [(None, false), (before, true), (after, false)] {
        let may_be_forged = is_signed && !(is_before_edits && earlier.is_some());
        match read_part(&image, &wanted, earlier.map(|part| part.checksums)) {
            Some(found) => assert!(
                may_be_forged || found.as_ref() == &body[wanted.start..wanted.end.min(body.len())],
                "a damaged part passed"
            ),
            None => {
                assert!(image != built.image() || !head.is_empty() || wanted.start >= body.len())
            }
        }
    }
    let Some(record) = Record::verify(buffer(&image), seed, &key) else {
        return assert!(image != built.image());
    };
    assert_eq!(image[8..36], built.image()[8..36], "another key's record");
    assert_eq!((record.body().len(), record.head().len()), (body_length, head_length));
    assert!(record.is_storable() && record.pages() == built.pages());
    assert!(is_signed || (record.body(), record.head()) == (&body, &head), "damage passed");
}

/// The input is which copies to sign, and edits.
pub fn superblocks(mut input: &[u8]) {
    let (disk, signed) = (SparseMedium::default(), next_byte(&mut input));
    superblock().write(&disk, 0).unwrap();
    let mut is_edited = [false; 2];
    for edit in Edit::all(input) {
        let copy = edit.piece % 2;
        is_edited[copy] = true;
        disk.change(Page(copy as u64), 1, |page| {
            edit.apply(page);
            if signed >> copy & 1 == 1 {
                let (magic, rest) = page.split_at_mut(8);
                ChecksumSeed::new(magic).sign(rest);
            }
        });
    }

    let facts = |s: &Superblock| {
        (
            s.set.identity,
            s.set.secret,
            s.identity,
            s.layout,
            s.starts,
            s.run,
            s.device_set,
            s.journal_generation,
        )
    };
    let must_survive = signed.is_multiple_of(4) && is_edited.contains(&false);
    let DeviceContent::Ours { superblock: found, copy } = DeviceContent::of(&disk).unwrap() else {
        return assert!(!must_survive, "one copy is whole");
    };
    assert!(!signed.is_multiple_of(4) || facts(&found) == facts(&superblock()), "damage passed");
    assert!(found.layout.data_pages() >= Record::MAX_PAGES as u64);
    assert!(found.layout.checkpoint_area(1).end.0 <= 1 << Page::BITS);
    found.write(&disk, copy).unwrap();
    let again = DeviceContent::of(&disk).unwrap();
    assert!(
        matches!(again, DeviceContent::Ours { superblock, .. } if facts(&superblock) == facts(&found))
    );
}
