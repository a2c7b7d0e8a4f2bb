//! Where things are: devices, pages and runs of pages.

use std::ops::Range;

use smallvec::SmallVec;

use crate::buffer::PAGE_SIZE;

/// A device's position among those in use, counted from zero in the order of their identities. So it
/// survives renaming and reordering, but not a change to the set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceNumber(pub u8);

impl DeviceNumber {
    pub const BITS: u32 = 6;

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A page, counted from the start of its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Page(pub u64);

impl Page {
    /// Enough for a device of 64 TiB.
    pub const BITS: u32 = 34;

    pub fn offset(self) -> u64 {
        self.0 * PAGE_SIZE as u64
    }

    pub fn plus(self, pages: u64) -> Self {
        Self(self.0.saturating_add(pages))
    }
}

/// Adjacent pages that hold a record, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageRun {
    pub start: Page,
    pub pages: u8,
}

impl PageRun {
    /// The width of `pages`: enough for the largest record.
    pub const PAGES_BITS: u32 = 7;

    pub fn end(self) -> Page {
        self.start.plus(self.pages.into())
    }

    pub fn bytes(self) -> usize {
        usize::from(self.pages) * PAGE_SIZE
    }

    pub fn is_within(self, area: &Range<Page>) -> bool {
        self.pages > 0 && self.start >= area.start && self.end() <= area.end
    }
}

/// All of one record's runs, ordered by page.
pub type PageRuns = SmallVec<[PageRun; 2]>;
