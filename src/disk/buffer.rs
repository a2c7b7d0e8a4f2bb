//! Page-aligned buffers for direct I/O.
//!
//! They come from one arena of huge pages, because the kernel pins a huge page for a transfer far
//! more cheaply than the small pages that it replaces. The arena is carved by best fit, not by size
//! classes, so memory freed by records of one size serves any other, and only what is needed is ever
//! touched. In front of it each thread keeps the few buffers it freed last, which are still in the
//! CPU's cache and cost no lock.
//!
//! When the arena has no hole large enough, buffers come from the heap. If that grows, the arena
//! returns its free pages to the kernel, so that the two together hold little more than is in use.

#![expect(unsafe_code, reason = "memory is mapped and aligned here")]

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::slice;
use std::sync::Arc;

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use parking_lot::Mutex;

use super::PAGE_SIZE;
use super::free_map::FreeMap;

/// Beyond the configured memory: records in flight to the disks and to clients. It is a block each
/// for 256 slow clients, which cost far more on the heap. Only what is needed is touched.
const HEADROOM: u64 = 64 << 20;
const HUGE_PAGE_SIZE: u64 = 2 << 20;

/// The arena starts to return its free pages when this many are on the heap (8 MiB), and stops when
/// a quarter as many are left there.
const OVERFLOW_PAGES: usize = 2048;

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
        if let Some(block) = self.0.take().filter(|block| matches!(block.home, Home::Arena(_))) {
            // While a thread ends it has no cache, and the block goes straight home.
            _ = CACHE.try_with(|cache| cache.borrow_mut().keep(block));
        }
    }
}

pub struct Pool(Option<Arc<Arena>>);

impl Pool {
    /// A pool for `memory` bytes of long-lived records. It reserves addresses, not memory.
    pub fn new(memory: u64) -> Self {
        Self::with_arena(memory.saturating_add(HEADROOM) / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE)
    }

    fn with_arena(bytes: u64) -> Self {
        let mapping = MmapOptions::new().len(bytes as usize).no_reserve_swap().map_anon();
        let mapping = mapping.inspect_err(|cause| {
            tracing::warn!(%cause, "cannot map the buffer pool; buffers come from the heap");
        });
        Self(mapping.ok().map(|mapping| {
            // Huge pages only save time, so a kernel without them is no fault.
            _ = mapping.advise(Advice::HugePage);
            let map = FreeMap::new(bytes / PAGE_SIZE as u64);
            let space = Mutex::new(Space { map, overflow: 0, returns_pages: false });
            Arc::new(Arena { mapping: mapping.into(), space })
        }))
    }

    pub fn take(&self, pages: usize) -> Buffer {
        let Some(arena) = &self.0 else { return Buffer::zeroed(pages) };
        let cached = CACHE.try_with(|cache| cache.borrow_mut().take(arena, pages));
        Buffer(Some(cached.ok().flatten().unwrap_or_else(|| arena.take(pages))))
    }
}

struct Arena {
    mapping: MmapRaw,
    space: Mutex<Space>,
}

struct Space {
    map: FreeMap,
    /// Pages that had to come from the heap and are still in use.
    overflow: usize,
    returns_pages: bool,
}

impl Arena {
    fn take(self: &Arc<Self>, pages: usize) -> Block {
        let mut space = self.space.lock();
        if let Some(first) = space.map.best_fit(pages as u64) {
            space.map.take(first..first + pages as u64);
            // SAFETY: the map covers exactly the mapping, so the address is inside it and not null.
            let start = unsafe {
                NonNull::new_unchecked(self.mapping.as_mut_ptr().add(first as usize * PAGE_SIZE))
            };
            return Block { start, pages, home: Home::Arena(self.clone()) };
        }
        space.overflow += pages;
        if space.overflow > OVERFLOW_PAGES && !space.returns_pages {
            space.returns_pages = true;
            // Or the kernel would fill the holes again, to rebuild its huge pages.
            _ = self.mapping.advise(Advice::NoHugePage);
            let all = 0..(self.mapping.len() / PAGE_SIZE) as u64;
            space.map.holes(all).for_each(|hole| self.return_to_kernel(hole));
        }
        drop(space);
        Block::on_heap(pages, Home::Overflow(self.clone()))
    }

    fn give(&self, start: NonNull<u8>, pages: usize) {
        let first = ((start.addr().get() - self.mapping.as_ptr().addr()) / PAGE_SIZE) as u64;
        let run = first..first + pages as u64;
        let mut space = self.space.lock();
        if space.returns_pages {
            self.return_to_kernel(run.clone());
        }
        space.map.give(run);
    }

    fn end_overflow(&self, pages: usize) {
        let mut space = self.space.lock();
        space.overflow -= pages;
        if space.returns_pages && space.overflow < OVERFLOW_PAGES / 4 {
            space.returns_pages = false;
            _ = self.mapping.advise(Advice::HugePage);
        }
    }

    /// The caller holds the lock on `space`, and no buffer covers `run`.
    fn return_to_kernel(&self, run: Range<u64>) {
        // The kernel's pages may be larger than ours, and a neighbour's must not be touched.
        let grain = rustix::param::page_size();
        let start = (run.start as usize * PAGE_SIZE).next_multiple_of(grain);
        let end = run.end as usize * PAGE_SIZE / grain * grain;
        if start < end {
            // SAFETY: nothing refers to these bytes, so nothing can see them turn to zeros.
            _ = unsafe {
                self.mapping.unchecked_advise_range(UncheckedAdvice::DontNeed, start, end - start)
            };
        }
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
