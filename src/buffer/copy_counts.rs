//! How much has been copied into sockets from each page of the arena, since its buffer was taken.
//!
//! A page whose buffer has been copied enough is hot, and from then on is sent without a copy. It
//! stays hot until the buffer is freed, so the counts also record what the kernel may still hold.

use std::ops::Range;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

const HOT: u8 = u8::MAX;

/// So a body is hot after about 4 MiB of copies. Freeing a hot buffer splits a huge page, and by
/// then the copies have cost as much as collapsing it again will.
const PAGES_PER_UNIT: usize = 4;

pub struct CopyCounts(Box<[AtomicU8]>);

impl CopyCounts {
    pub fn new(pages: usize) -> Self {
        Self(std::iter::repeat_with(AtomicU8::default).take(pages).collect())
    }

    pub fn is_hot(&self, page: usize) -> bool {
        self.0[page].load(Relaxed) == HOT
    }

    /// Counts one copy of `pages`.
    pub fn count_copy(&self, pages: Range<usize>) {
        let units = u8::try_from(pages.len().div_ceil(PAGES_PER_UNIT)).unwrap_or(HOT);
        let increased = |count: u8| (count < HOT).then(|| count.saturating_add(units));
        self.0[pages].iter().for_each(|count| _ = count.try_update(Relaxed, Relaxed, increased));
    }

    /// Starts the counts again, and says whether any page was hot. The caller owns the pages, so
    /// whatever gave them to it has ordered the other threads' counting before this.
    pub fn reset(&self, pages: Range<usize>) -> bool {
        let was_hot = pages.clone().any(|page| self.is_hot(page));
        self.0[pages].iter().for_each(|count| count.store(0, Relaxed));
        was_hot
    }
}
