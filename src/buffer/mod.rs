//! Page-aligned buffers for direct I/O.
//!
//! They come from one arena of huge pages. In front of it each thread keeps the few buffers it freed
//! last, which are still in the CPU's cache and cost no lock.

#![expect(unsafe_code, reason = "memory is mapped and aligned here")]

mod arena;
mod collapser;
mod copy_counts;
mod free_map;
mod heap;
mod zero_copy;

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;
use std::{mem, slice};

pub use self::arena::PAGE_SIZE;
use self::arena::{Arena, HUGE_PAGE_SIZE};
pub use self::free_map::{FreeMap, LONGEST_RUN};
pub use self::heap::trim_heap;
pub use self::zero_copy::ZeroCopyPages;

/// Beyond the configured memory: records in flight to the disks and to clients. It is a block each
/// for 256 slow clients, which cost far more on the heap. Only what is needed is touched.
const HEADROOM: u64 = 64 << 20;

/// A thread's cache holds one batch of small reads, or 2 MiB of large ones: about an L2 cache.
const CACHED_BUFFERS: usize = 64;
const CACHED_PAGES: usize = 512;

/// Its bytes are whatever its last user left there, unless it was made by [`Buffer::zeroed`].
pub struct Buffer(Option<Allocation>);

impl Buffer {
    /// A buffer outside any pool, for the devices' own structures.
    pub fn zeroed(pages: usize) -> Self {
        Self(Some(Allocation::on_heap(pages, Backing::Heap)))
    }

    pub fn pages(&self) -> usize {
        self.0.as_ref().map_or(0, |allocation| allocation.pages)
    }

    fn start(&self) -> NonNull<u8> {
        self.0.as_ref().map_or(NonNull::dangling(), |allocation| allocation.start)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the allocation owns these bytes alone, and both of its sources initialise them.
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
        let Some(allocation) = self.0.take() else { return };
        let Backing::Arena(arena) = &allocation.backing else { return };
        if let Err(cause) = arena.replace_hot_pages(allocation.start, allocation.pages) {
            tracing::error!(%cause, "cannot replace pages that sockets may hold; they stay out of use");
            return mem::forget(allocation);
        }
        // While a thread ends it has no cache, and the pages go straight to the arena.
        _ = CACHE.try_with(|cache| cache.borrow_mut().keep(allocation));
    }
}

pub struct Pool(Option<Arc<Arena>>);

impl Pool {
    /// A pool for `memory` bytes of long-lived records. It reserves addresses, not memory.
    pub fn new(memory: u64) -> Self {
        let huge_page = HUGE_PAGE_SIZE as u64;
        let pool = Self::with_arena(memory.saturating_add(HEADROOM) / huge_page * huge_page);
        ZeroCopyPages::set_current(pool.zero_copy_pages());
        pool
    }

    pub fn with_arena(bytes: u64) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let arena = Arena::new(bytes, cores).inspect_err(|cause| {
            tracing::warn!(%cause, "cannot map the buffer pool; buffers come from the heap");
        });
        Self(arena.ok())
    }

    pub fn zero_copy_pages(&self) -> Option<ZeroCopyPages> {
        self.0.clone().map(ZeroCopyPages)
    }

    pub fn take(&self, pages: usize) -> Buffer {
        let Some(arena) = &self.0 else { return Buffer::zeroed(pages) };
        let cached = CACHE.try_with(|cache| cache.borrow_mut().take(arena, pages));
        Buffer(Some(cached.ok().flatten().unwrap_or_else(|| Allocation::new(arena, pages))))
    }
}

/// Owned pages, which go back where they came from when dropped.
struct Allocation {
    start: NonNull<u8>,
    pages: usize,
    backing: Backing,
}

enum Backing {
    Arena(Arc<Arena>),
    /// On the heap because this arena had no room.
    Overflow(Arc<Arena>),
    Heap,
}

// SAFETY: an allocation owns its bytes alone, like a `Box<[u8]>`.
unsafe impl Send for Allocation {}
// SAFETY: a shared allocation gives only shared access to its bytes.
unsafe impl Sync for Allocation {}

impl Allocation {
    fn new(arena: &Arc<Arena>, pages: usize) -> Self {
        match arena.take(pages) {
            Some(start) => Self { start, pages, backing: Backing::Arena(arena.clone()) },
            None => Self::on_heap(pages, Backing::Overflow(arena.clone())),
        }
    }

    fn on_heap(pages: usize, backing: Backing) -> Self {
        let layout = heap_layout(pages);
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), pages, backing }
    }
}

#[expect(clippy::expect_used, reason = "no buffer comes near the size of the address space")]
fn heap_layout(pages: usize) -> Layout {
    Layout::from_size_align(pages.max(1) * PAGE_SIZE, PAGE_SIZE).expect("a valid layout")
}

impl Drop for Allocation {
    fn drop(&mut self) {
        match &self.backing {
            Backing::Arena(arena) => return arena.give(self.start, self.pages),
            Backing::Overflow(arena) => arena.end_overflow(self.pages),
            Backing::Heap => {}
        }
        // SAFETY: `on_heap` allocated it with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), heap_layout(self.pages)) }
    }
}

thread_local! {
    static CACHE: RefCell<ThreadCache> = const { RefCell::new(ThreadCache { allocations: VecDeque::new(), pages: 0 }) };
}

/// The allocations that this thread freed last, the newest at the front.
struct ThreadCache {
    allocations: VecDeque<Allocation>,
    pages: usize,
}

impl ThreadCache {
    fn take(&mut self, arena: &Arc<Arena>, pages: usize) -> Option<Allocation> {
        let position = self.allocations.iter().position(|allocation| {
            allocation.pages == pages
                && matches!(&allocation.backing, Backing::Arena(backing) if Arc::ptr_eq(backing, arena))
        })?;
        self.pages -= pages;
        self.allocations.remove(position)
    }

    fn keep(&mut self, allocation: Allocation) {
        self.pages += allocation.pages;
        self.allocations.push_front(allocation);
        while self.allocations.len() > CACHED_BUFFERS || self.pages > CACHED_PAGES {
            self.pages -= self.allocations.pop_back().map_or(0, |oldest| oldest.pages);
        }
    }
}

#[cfg(test)]
mod tests;
