//! How a device's pages are divided.
//!
//! ```text
//! | 2 superblocks | probe page | journal | data | journal extension | 2 checkpoint areas |
//! ```
//!
//! Pages are numbered from the device's start, so a resize moves no record. The journal at the
//! front never grows: a device that has grown keeps the rest of its journal after the data.

use std::ops::Range;

use crate::buffer::PAGE_SIZE;
use crate::disk::address::Page;

pub const SUPERBLOCK_COPIES: usize = 2;

/// The journal takes this fraction of a device, between 512 KiB and 32 MiB.
const JOURNAL_SHARE: u64 = 128;
const JOURNAL_PAGES: Range<u64> = 128..8192;

/// The journal's two halves alternate in stripes of this many pages.
pub const STRIPE_PAGES: usize = 32;
/// One stripe of each half. The extension starts at a multiple of this, so one half of a moved
/// extension never overwrites the other half of the former one.
const JOURNAL_GRAIN: u64 = 2 * STRIPE_PAGES as u64;

pub const CHECKPOINT_HEADER_PAGES: usize = 2;
pub const CHUNK_PAGES: usize = 16;
/// A checkpoint's chunk holds this much after its checksum and length.
pub const CHUNK_ITEM_BYTES: usize = CHUNK_PAGES * PAGE_SIZE - 8;

/// Room for the index entry of a one-page record, so that a checkpoint holds a device full of them.
const CHECKPOINT_BYTES_PER_PAGE: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceLayout {
    pages: u64,
    /// The journal's pages that come before the data.
    front_journal: u64,
}

impl DeviceLayout {
    /// The smallest device with room for the largest record.
    pub const MIN_SIZE: u64 = 2 << 20;
    pub const MAX_SIZE: u64 = (PAGE_SIZE as u64) << Page::BITS;

    /// The layout of a new device of `size` bytes, if that is within the limits.
    pub fn of(size: u64) -> Option<Self> {
        let layout = Self { pages: size / PAGE_SIZE as u64, front_journal: 0 };
        let layout = Self { front_journal: layout.journal_pages(), ..layout };
        (Self::MIN_SIZE..=Self::MAX_SIZE).contains(&size).then_some(layout)
    }

    /// The same size with a shorter journal at the front, if that length is possible.
    pub fn with_front_journal(self, pages: u64) -> Option<Self> {
        let is_possible = (JOURNAL_PAGES.start..=self.journal_pages()).contains(&pages)
            && pages.is_multiple_of(JOURNAL_GRAIN);
        is_possible.then_some(Self { front_journal: pages, ..self })
    }

    /// This device at the size of `wanted`. Growth so slight that the larger structures at the end
    /// would take pages from the data is ignored.
    pub fn resized(self, wanted: Self) -> Self {
        let front_journal = self.front_journal.min(wanted.journal_pages());
        let resized = Self { front_journal, ..wanted };
        if resized.pages > self.pages && resized.data().end < self.data().end {
            self
        } else {
            resized
        }
    }

    pub fn size(self) -> u64 {
        Page(self.pages).offset()
    }

    /// The pages for records.
    pub fn data(self) -> Range<Page> {
        let end = match (self.checkpoint_area(0).start.0, self.journal_pages() - self.front_journal)
        {
            (end, 0) => end,
            (end, extension) => (end - extension) / JOURNAL_GRAIN * JOURNAL_GRAIN,
        };
        self.probe_page().plus(1 + self.front_journal)..Page(end)
    }

    pub fn data_pages(self) -> u64 {
        self.data().end.0 - self.data().start.0
    }

    /// Holds nothing. It is written and read back to test the I/O engine, or a failed device.
    pub fn probe_page(self) -> Page {
        Page(SUPERBLOCK_COPIES as u64)
    }

    pub fn front_journal(self) -> u64 {
        self.front_journal
    }

    /// The whole journal's length, with its extension.
    pub fn journal_pages(self) -> u64 {
        let pages = (self.pages / JOURNAL_SHARE).clamp(JOURNAL_PAGES.start, JOURNAL_PAGES.end);
        pages - pages % JOURNAL_GRAIN
    }

    /// Where the journal's page with this number is.
    pub fn journal_page(self, number: u64) -> Page {
        match number.checked_sub(self.front_journal) {
            Some(extended) => self.data().end.plus(extended),
            None => self.probe_page().plus(1 + number),
        }
    }

    /// Area 0 or 1.
    pub fn checkpoint_area(self, area: u64) -> Range<Page> {
        let after_journal = self.pages - self.probe_page().plus(1 + self.journal_pages()).0;
        let chunks = (after_journal * CHECKPOINT_BYTES_PER_PAGE).div_ceil(CHUNK_ITEM_BYTES as u64);
        let pages = CHECKPOINT_HEADER_PAGES as u64 + chunks * CHUNK_PAGES as u64;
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

    #[test]
    fn growth_takes_no_page_from_the_data_and_gives_a_journal_of_full_length() {
        let mut random = fastrand::Rng::with_seed(0);
        for _ in 0..2000 {
            let mut layout = DeviceLayout::of(random.u64(DeviceLayout::MIN_SIZE..1 << 29)).unwrap();
            for step in [1 << 14, 1 << 20, 1 << 27, 1 << 18, 1 << 36] {
                let wanted = DeviceLayout::of(layout.size() + random.u64(..step)).unwrap();
                let grown = layout.resized(wanted);
                assert!(
                    grown.data().start == layout.data().start
                        && grown.data().end >= layout.data().end
                );
                assert!(grown.size() + (1 << 20) > wanted.size());
                let last = grown.journal_page(grown.journal_pages() - 1);
                assert!(!grown.data().contains(&last) && last < grown.checkpoint_area(0).start);
                layout = grown;
            }
        }
    }
}
