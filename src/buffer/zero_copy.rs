//! What a socket writer needs to know in order to send a buffer's pages without copying them.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::arena::{Arena, MIN_ZERO_COPY};

/// The arena of the last pool made. A running proxy makes only one.
static CURRENT: Mutex<Weak<Arena>> = Mutex::new(Weak::new());

/// The pages of one pool. Those that are hot may be given to the kernel for any length of time,
/// because the pool replaces them when their buffer is freed and so never overwrites them.
pub struct ZeroCopyPages(pub(super) Arc<Arena>);

impl ZeroCopyPages {
    pub fn current() -> Option<Self> {
        CURRENT.lock().upgrade().map(Self)
    }

    pub(super) fn set_current(pages: Option<Self>) {
        *CURRENT.lock() = pages.map(|pages| Arc::downgrade(&pages.0)).unwrap_or_default();
    }

    /// The pages that `bytes` touch, if they are the pool's and long enough to be worth it.
    pub fn find(&self, bytes: &[u8]) -> Option<Range<usize>> {
        (bytes.len() >= MIN_ZERO_COPY).then(|| self.0.pages_of(bytes)).flatten()
    }

    pub fn is_hot(&self, page: usize) -> bool {
        self.0.copy_counts.is_hot(page)
    }

    /// Records that `pages` were copied to a socket. Enough copies make them hot.
    pub fn count_copy(&self, pages: Range<usize>) {
        self.0.copy_counts.count_copy(pages);
    }
}
