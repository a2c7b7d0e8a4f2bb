//! One mapping of huge pages, from which buffers are carved.
//!
//! The kernel pins a huge page for a transfer far more cheaply than the small pages that it replaces.
//! The arena is carved by best fit, not by size classes, so memory freed by records of one size
//! serves any other, and only what is needed is ever touched. On a large machine it is divided into
//! regions, each with its own lock.
//!
//! When it has no hole large enough, buffers come from the heap. If that grows, the arena returns
//! its free pages to the kernel, so that the two together hold little more than is in use.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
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

/// So many cores share a lock. More regions would leave more memory touched but unused.
const CORES_A_REGION: usize = 4;

/// Room for 64 blocks.
const MIN_REGION: u64 = 16 << 20;

pub struct Arena {
    pub(super) mapping: MmapRaw,
    pub(super) regions: Box<[CachePadded<Mutex<ArenaRegion>>]>,
    region_pages: u64,
    /// Locked before any region.
    overflow: Mutex<HeapOverflow>,
    pub(super) copy_counts: CopyCounts,
    collapser: OnceLock<Option<HugePageCollapser>>,
}

pub(super) struct ArenaRegion {
    /// Its pages are numbered from the region's start.
    pub(super) map: FreeMap,
    span: Range<u64>,
    returns_pages: bool,
}

#[derive(Default)]
struct HeapOverflow {
    /// Pages that had to come from the heap and are still in use.
    pages: usize,
    is_large: bool,
}

thread_local! {
    /// The region that this thread tries first: the last one that had room.
    static HOME_REGION: Cell<usize> = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        Cell::new(THREADS.fetch_add(1, Relaxed))
    };
}

impl Arena {
    pub fn new(bytes: u64, cores: usize) -> io::Result<Arc<Self>> {
        let mapping = MmapOptions::new().len(bytes as usize).no_reserve_swap().map_anon()?;
        // Huge pages only save time, so a kernel without them is no fault.
        _ = mapping.advise(Advice::HugePage);
        let count = (bytes / MIN_REGION).min((cores / CORES_A_REGION) as u64).max(1);
        let region_bytes = bytes.div_ceil(count).next_multiple_of(HUGE_PAGE_SIZE as u64);
        let (pages, region_pages) = (bytes / PAGE_SIZE as u64, region_bytes / PAGE_SIZE as u64);
        let regions = (0..pages).step_by(region_pages as usize).map(|start| {
            let span = start..pages.min(start + region_pages);
            let map = FreeMap::new(span.end - span.start);
            Mutex::new(ArenaRegion { map, span, returns_pages: false }).into()
        });
        Ok(Arc::new(Self {
            mapping: mapping.into(),
            regions: regions.collect(),
            region_pages,
            overflow: Mutex::default(),
            copy_counts: CopyCounts::new(pages as usize),
            collapser: OnceLock::new(),
        }))
    }

    /// With `None`, the pages count as taken from the heap until [`Self::end_overflow`].
    pub fn take(&self, pages: usize) -> Option<NonNull<u8>> {
        let home = HOME_REGION.get();
        for number in (home..home + self.regions.len()).map(|n| n % self.regions.len()) {
            let mut region = self.regions[number].lock();
            if let Some(first) = region.map.best_fit(pages as u64) {
                region.map.take(first..first + pages as u64);
                HOME_REGION.set(number);
                let offset = (region.span.start + first) as usize * PAGE_SIZE;
                return NonNull::new(self.mapping.as_mut_ptr().wrapping_add(offset));
            }
        }
        let mut overflow = self.overflow.lock();
        overflow.pages += pages;
        if overflow.pages > OVERFLOW_PAGES && !overflow.is_large {
            overflow.is_large = true;
            // Or the kernel would fill the holes again, to rebuild its huge pages.
            _ = self.mapping.advise(Advice::NoHugePage);
            for mut region in self.regions.iter().map(|region| region.lock()) {
                region.returns_pages = true;
                let Range { start, end } = region.span;
                let holes = region.map.holes(0..end - start);
                holes.for_each(|hole| self.return_to_kernel(start + hole.start..start + hole.end));
            }
        }
        None
    }

    pub fn give(&self, start: NonNull<u8>, pages: usize) {
        let (first, pages) = (self.page_at(start) as u64, pages as u64);
        let mut region = self.regions[(first / self.region_pages) as usize].lock();
        if region.returns_pages {
            self.return_to_kernel(first..first + pages);
        }
        let first = first - region.span.start;
        region.map.give(first..first + pages);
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
        let mut overflow = self.overflow.lock();
        overflow.pages -= pages;
        if overflow.is_large && overflow.pages < OVERFLOW_PAGES / 4 {
            overflow.is_large = false;
            self.regions.iter().for_each(|region| region.lock().returns_pages = false);
            _ = self.mapping.advise(Advice::HugePage);
        }
    }

    /// The caller holds the lock of its region, and no buffer covers `run`.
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
