//! Page-aligned buffers for direct I/O.
//!
//! They come from one arena of huge pages. In front of it each thread keeps the few buffers it freed
//! last, which are still in the CPU's cache and cost no lock.

#![expect(unsafe_code, reason = "memory is mapped, aligned and lent here")]

mod arena;
mod free_map;
mod heat;
mod lender;
mod mender;

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Arc, Once, Weak};
use std::{mem, slice};

use parking_lot::Mutex;

use self::arena::{Arena, HUGE_PAGE_SIZE};
pub use self::free_map::{FreeMap, LONGEST_RUN};
pub use self::lender::Lender;
use crate::telemetry::Counter;

/// The unit of alignment for direct I/O, and of space on a device.
pub const PAGE_SIZE: usize = 4096;

/// The arena of the last pool made. A running proxy makes only one.
static CURRENT: Mutex<Weak<Arena>> = Mutex::new(Weak::new());

/// Beyond the configured memory: records in flight to the disks and to clients. It is a block each
/// for 256 slow clients, which cost far more on the heap. Only what is needed is touched.
const HEADROOM: u64 = 64 << 20;

/// A thread's cache holds one batch of small reads, or 2 MiB of large ones: about an L2 cache.
const CACHED_BUFFERS: usize = 64;
const CACHED_PAGES: usize = 512;

/// Its bytes are whatever its last user left there, unless it was made by [`Buffer::zeroed`].
pub struct Buffer(Option<Block>);

impl Buffer {
    /// A buffer outside any pool, for the devices' own structures.
    pub fn zeroed(pages: usize) -> Self {
        Self(Some(Block::on_heap(pages, Home::Heap)))
    }

    pub fn pages(&self) -> usize {
        self.0.as_ref().map_or(0, |block| block.pages)
    }

    fn start(&self) -> NonNull<u8> {
        self.0.as_ref().map_or(NonNull::dangling(), |block| block.start)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the block owns these bytes alone, and both of its sources initialise them.
        unsafe { slice::from_raw_parts(self.start().as_ptr(), self.pages() * PAGE_SIZE) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start().as_ptr(), self.pages() * PAGE_SIZE) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(block) = self.0.take() else { return };
        let Home::Arena(arena) = &block.home else { return };
        if let Err(cause) = arena.call_in(block.start, block.pages) {
            tracing::error!(%cause, "cannot replace pages that were lent; they stay out of use");
            return mem::forget(block);
        }
        // While a thread ends it has no cache, and the block goes straight home.
        _ = CACHE.try_with(|cache| cache.borrow_mut().keep(block));
    }
}

pub struct Pool(Option<Arc<Arena>>);

impl Pool {
    /// A pool for `memory` bytes of long-lived records. It reserves addresses, not memory.
    pub fn new(memory: u64) -> Self {
        let huge_page = HUGE_PAGE_SIZE as u64;
        let pool = Self::with_arena(memory.saturating_add(HEADROOM) / huge_page * huge_page);
        *CURRENT.lock() = pool.0.as_ref().map(Arc::downgrade).unwrap_or_default();
        pool
    }

    fn with_arena(bytes: u64) -> Self {
        let arena = Arena::new(bytes).inspect_err(|cause| {
            tracing::warn!(%cause, "cannot map the buffer pool; buffers come from the heap");
        });
        Self(arena.ok())
    }

    pub fn take(&self, pages: usize) -> Buffer {
        let Some(arena) = &self.0 else { return Buffer::zeroed(pages) };
        let cached = CACHE.try_with(|cache| cache.borrow_mut().take(arena, pages));
        Buffer(Some(cached.ok().flatten().unwrap_or_else(|| arena.take(pages))))
    }
}

impl Lender {
    /// Where pages cannot be lent it copies them, and the log says why.
    pub fn for_worker(lent: Counter) -> Self {
        static EXPLAINED: Once = Once::new();
        let Some(arena) = CURRENT.lock().upgrade() else { return Lender::default() };
        Lender::new(arena, lent).unwrap_or_else(|cause| {
            EXPLAINED.call_once(|| tracing::info!(%cause, "hot bodies will be copied to sockets"));
            Lender::default()
        })
    }
}

/// Owned pages, which go back where they came from when dropped.
struct Block {
    start: NonNull<u8>,
    pages: usize,
    home: Home,
}

enum Home {
    Arena(Arc<Arena>),
    /// On the heap because this arena had no room.
    Overflow(Arc<Arena>),
    Heap,
}

// SAFETY: a block owns its bytes alone, like a `Box<[u8]>`.
unsafe impl Send for Block {}
// SAFETY: a shared block gives only shared access to its bytes.
unsafe impl Sync for Block {}

impl Block {
    fn on_heap(pages: usize, home: Home) -> Self {
        let layout = heap_layout(pages);
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), pages, home }
    }
}

#[expect(clippy::expect_used, reason = "no buffer comes near the size of the address space")]
fn heap_layout(pages: usize) -> Layout {
    Layout::from_size_align(pages.max(1) * PAGE_SIZE, PAGE_SIZE).expect("a valid layout")
}

impl Drop for Block {
    fn drop(&mut self) {
        match &self.home {
            Home::Arena(arena) => return arena.give(self.start, self.pages),
            Home::Overflow(arena) => arena.end_overflow(self.pages),
            Home::Heap => {}
        }
        // SAFETY: `on_heap` allocated it with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), heap_layout(self.pages)) }
    }
}

thread_local! {
    static CACHE: RefCell<Cache> = const { RefCell::new(Cache { blocks: VecDeque::new(), pages: 0 }) };
}

/// The blocks that this thread freed last, the newest at the front.
struct Cache {
    blocks: VecDeque<Block>,
    pages: usize,
}

impl Cache {
    fn take(&mut self, arena: &Arc<Arena>, pages: usize) -> Option<Block> {
        let position = self.blocks.iter().position(|block| {
            block.pages == pages
                && matches!(&block.home, Home::Arena(home) if Arc::ptr_eq(home, arena))
        })?;
        self.pages -= pages;
        self.blocks.remove(position)
    }

    fn keep(&mut self, block: Block) {
        self.pages += block.pages;
        self.blocks.push_front(block);
        while self.blocks.len() > CACHED_BUFFERS || self.pages > CACHED_PAGES {
            self.pages -= self.blocks.pop_back().map_or(0, |oldest| oldest.pages);
        }
    }
}

#[cfg(test)]
mod tests;
