//! One mapping of huge pages, from which buffers are carved.
//!
//! The kernel pins a huge page for a transfer far more cheaply than the small pages that it replaces.
//! The arena is carved by best fit, not by size classes, so memory freed by records of one size
//! serves any other, and only what is needed is ever touched.
//!
//! When it has no hole large enough, buffers come from the heap. If that grows, the arena returns
//! its free pages to the kernel, so that the two together hold little more than is in use.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use parking_lot::Mutex;

use super::collapser::HugePageCollapser;
use super::copy_counts::CopyCounts;
use super::free_map::FreeMap;

/// From Linux 6.1. The libc crate has it only for glibc.
const MADV_COLLAPSE: libc::c_int = 25;

/// The unit of alignment for direct I/O, and of space on a device.
pub const PAGE_SIZE: usize = 4096;

pub const HUGE_PAGE_SIZE: usize = 2 << 20;

/// Below this, a copy to a socket costs less than the second system call that avoids it.
pub const MIN_ZERO_COPY: usize = 24 << 10;

/// The arena starts to return its free pages when this many are on the heap (8 MiB), and stops when
/// a quarter as many are left there.
const OVERFLOW_PAGES: usize = 2048;

pub struct Arena {
    pub(super) mapping: MmapRaw,
    pub(super) state: Mutex<ArenaState>,
    pub(super) copy_counts: CopyCounts,
    collapser: OnceLock<Option<HugePageCollapser>>,
}

pub(super) struct ArenaState {
    pub(super) map: FreeMap,
    /// Pages that had to come from the heap and are still in use.
    overflow: usize,
    returns_pages: bool,
}

impl Arena {
    pub fn new(bytes: u64) -> io::Result<Arc<Self>> {
        let mapping = MmapOptions::new().len(bytes as usize).no_reserve_swap().map_anon()?;
        // Huge pages only save time, so a kernel without them is no fault.
        _ = mapping.advise(Advice::HugePage);
        let pages = bytes / PAGE_SIZE as u64;
        let state = ArenaState { map: FreeMap::new(pages), overflow: 0, returns_pages: false };
        Ok(Arc::new(Self {
            mapping: mapping.into(),
            state: Mutex::new(state),
            copy_counts: CopyCounts::new(pages as usize),
            collapser: OnceLock::new(),
        }))
    }

    /// With `None`, the pages count as taken from the heap until [`Self::end_overflow`].
    pub fn take(&self, pages: usize) -> Option<NonNull<u8>> {
        let mut state = self.state.lock();
        if let Some(first) = state.map.best_fit(pages as u64) {
            state.map.take(first..first + pages as u64);
            return NonNull::new(
                self.mapping.as_mut_ptr().wrapping_add(first as usize * PAGE_SIZE),
            );
        }
        state.overflow += pages;
        if state.overflow > OVERFLOW_PAGES && !state.returns_pages {
            state.returns_pages = true;
            // Or the kernel would fill the holes again, to rebuild its huge pages.
            _ = self.mapping.advise(Advice::NoHugePage);
            let all = 0..(self.mapping.len() / PAGE_SIZE) as u64;
            state.map.holes(all).for_each(|hole| self.return_to_kernel(hole));
        }
        None
    }

    pub fn give(&self, start: NonNull<u8>, pages: usize) {
        let first = self.page_at(start) as u64;
        let run = first..first + pages as u64;
        let mut state = self.state.lock();
        if state.returns_pages {
            self.return_to_kernel(run.clone());
        }
        state.map.give(run);
    }

    fn page_at(&self, start: NonNull<u8>) -> usize {
        (start.addr().get() - self.mapping.as_ptr().addr()) / PAGE_SIZE
    }

    /// The pages that `bytes` touch, if they are the arena's.
    pub fn pages_of(&self, bytes: &[u8]) -> Option<Range<usize>> {
        let start = bytes.as_ptr().addr().checked_sub(self.mapping.as_ptr().addr())?;
        let end = start + bytes.len();
        (end <= self.mapping.len()).then(|| start / PAGE_SIZE..end.div_ceil(PAGE_SIZE))
    }

    /// Makes a freed buffer's pages safe to write. If any is hot, a socket may still hold it, so
    /// all are unmapped, and the next write to these addresses maps new ones.
    pub fn replace_hot_pages(self: &Arc<Self>, start: NonNull<u8>, pages: usize) -> io::Result<()> {
        let (first, length) = (self.page_at(start), pages * PAGE_SIZE);
        if length < MIN_ZERO_COPY || !self.copy_counts.reset(first..first + pages) {
            return Ok(());
        }
        // SAFETY: the buffer has been dropped, and no page becomes hot unless the kernel's pages are
        // the size of ours. So nothing can see these bytes, or any beside them, turn to zeros.
        unsafe {
            self.mapping.unchecked_advise_range(
                UncheckedAdvice::DontNeed,
                first * PAGE_SIZE,
                length,
            )
        }?;
        let arena = Arc::downgrade(self);
        let collapse =
            move |address| arena.upgrade().map_or(Ok(()), |arena| arena.collapse(address));
        if let Some(collapser) = self.collapser.get_or_init(|| HugePageCollapser::start(collapse)) {
            for address in [start.addr().get(), start.addr().get() + length - 1] {
                collapser.report(address / HUGE_PAGE_SIZE * HUGE_PAGE_SIZE);
            }
        }
        Ok(())
    }

    /// Makes one huge page of the small ones from `address` on.
    fn collapse(&self, address: usize) -> io::Result<()> {
        let offset = address.checked_sub(self.mapping.as_ptr().addr());
        // Older kernels may leave parts of huge pages at the mapping's ends.
        let Some(offset) = offset.filter(|offset| offset + HUGE_PAGE_SIZE <= self.mapping.len())
        else {
            return Ok(());
        };
        let start = self.mapping.as_mut_ptr().wrapping_add(offset);
        // SAFETY: the range is inside the mapping, and this advice changes none of its bytes.
        match unsafe { libc::madvise(start.cast(), HUGE_PAGE_SIZE, MADV_COLLAPSE) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn end_overflow(&self, pages: usize) {
        let mut state = self.state.lock();
        state.overflow -= pages;
        if state.returns_pages && state.overflow < OVERFLOW_PAGES / 4 {
            state.returns_pages = false;
            _ = self.mapping.advise(Advice::HugePage);
        }
    }

    /// The caller holds the lock on `state`, and no buffer covers `run`.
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
