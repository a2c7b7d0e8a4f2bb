//! How a device's pages are divided. All of it follows from the device's size.
//!
//! ```text
//! | superblock | superblock | probe page | purge journal | data | checkpoint area | checkpoint area |
//! ```
//!
//! Pages are numbered from the device's start, so a resize moves no record: it only loses those
//! that fall outside the new data area.

use std::ops::Range;

use crate::buffer::PAGE_SIZE;
use crate::disk::address::Page;

pub const SUPERBLOCK_COPIES: usize = 2;

/// The journal takes this fraction of a device, between 512 KiB and 32 MiB.
const JOURNAL_SHARE: u64 = 128;
const JOURNAL_PAGES: Range<u64> = 128..8192;

/// A journal's length is a multiple of one stripe of each half.
const JOURNAL_GRAIN: u64 = 64;

const CHECKPOINT_HEADER_PAGES: u64 = 2;
pub const CHUNK_PAGES: usize = 16;
/// A checkpoint's chunk holds this much after its checksum and length.
pub const CHUNK_ITEM_BYTES: usize = CHUNK_PAGES * PAGE_SIZE - 8;

/// Room for the index entry of a one-page record, so that a checkpoint holds a device full of them.
const CHECKPOINT_BYTES_PER_PAGE: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceLayout {
    pages: u64,
}

impl DeviceLayout {
    /// The smallest device with room for the largest record.
    pub const MIN_SIZE: u64 = 2 << 20;
    pub const MAX_SIZE: u64 = (PAGE_SIZE as u64) << Page::BITS;

    /// The layout of a device of `size` bytes, if that is within the limits.
    pub fn of(size: u64) -> Option<Self> {
        let pages = size / PAGE_SIZE as u64;
        (Self::MIN_SIZE..=Self::MAX_SIZE).contains(&size).then_some(Self { pages })
    }

    pub fn size(self) -> u64 {
        Page(self.pages).offset()
    }

    /// The pages for records.
    pub fn data(self) -> Range<Page> {
        self.journal().end..self.checkpoint_area(0).start
    }

    pub fn data_pages(self) -> u64 {
        self.data().end.0 - self.data().start.0
    }

    /// Holds nothing: it is written and read at start, to try the I/O engine.
    pub fn probe_page(self) -> Page {
        Page(SUPERBLOCK_COPIES as u64)
    }

    pub fn journal(self) -> Range<Page> {
        let pages = (self.pages / JOURNAL_SHARE).clamp(JOURNAL_PAGES.start, JOURNAL_PAGES.end);
        let start = self.probe_page().plus(1);
        start..start.plus(pages - pages % JOURNAL_GRAIN)
    }

    /// Area 0 or 1.
    pub fn checkpoint_area(self, area: u64) -> Range<Page> {
        let bytes = (self.pages - self.journal().end.0) * CHECKPOINT_BYTES_PER_PAGE;
        let pages =
            CHECKPOINT_HEADER_PAGES + bytes.div_ceil(CHUNK_ITEM_BYTES as u64) * CHUNK_PAGES as u64;
        let start = Page(self.pages - (2 - area) * pages);
        start..start.plus(pages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::Record;

    #[test]
    fn the_areas_tile_a_device_of_any_size() {
        for size in [DeviceLayout::MIN_SIZE, 100_000_000, 900 << 30, DeviceLayout::MAX_SIZE] {
            let layout = DeviceLayout::of(size).unwrap();
            assert!(layout.data_pages() >= Record::MAX_PAGES as u64);
            assert_eq!(layout.checkpoint_area(0).end, layout.checkpoint_area(1).start);
            assert_eq!(layout.checkpoint_area(1).end.offset(), size - size % 4096);
        }
        assert_eq!(DeviceLayout::of(DeviceLayout::MIN_SIZE - 1), None);
        assert_eq!(DeviceLayout::of(DeviceLayout::MAX_SIZE + 1), None);
    }
}
