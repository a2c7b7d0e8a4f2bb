//! How much has been copied into sockets from each page of the arena, since its buffer was taken.
//!
//! A page whose buffer has been copied enough is hot, and from then on is lent instead. It stays
//! hot until the buffer is freed, so its heat is also the record of what the kernel may still hold.

use std::ops::Range;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

const HOT: u8 = u8::MAX;

/// So a body is hot after about 4 MiB of copies. Lending it breaks up a huge page in the end, and
/// by then the copies have cost as much as mending one will.
const PAGES_A_DEGREE: usize = 4;

pub struct Heat(Box<[AtomicU8]>);

impl Heat {
    pub fn new(pages: usize) -> Self {
        Self(std::iter::repeat_with(AtomicU8::default).take(pages).collect())
    }

    pub fn is_hot(&self, page: usize) -> bool {
        self.0[page].load(Relaxed) == HOT
    }

    /// Counts one copy of `pages`.
    pub fn warm(&self, pages: Range<usize>) {
        let degrees = u8::try_from(pages.len().div_ceil(PAGES_A_DEGREE)).unwrap_or(HOT);
        let warmer = |heat: u8| (heat < HOT).then(|| heat.saturating_add(degrees));
        self.0[pages].iter().for_each(|heat| _ = heat.try_update(Relaxed, Relaxed, warmer));
    }

    /// Starts the counts again, and says whether any page was hot. The caller owns the pages, so
    /// whatever gave them to it has ordered the other threads' counting before this.
    pub fn cool(&self, pages: Range<usize>) -> bool {
        let was_hot = pages.clone().any(|page| self.is_hot(page));
        self.0[pages].iter().for_each(|heat| heat.store(0, Relaxed));
        was_hot
    }
}
