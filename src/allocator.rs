//! The global allocator: mimalloc, by its plain calls wherever they are enough.
//!
//! The `mimalloc` crate always asks for an alignment, which sends a third of a request's allocations
//! down a slower path.

#![expect(unsafe_code, reason = "an allocator hands out raw memory")]

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys as mi;

/// mimalloc aligns every block to a word at least.
const PLAIN_ALIGNMENT: usize = align_of::<usize>();

pub struct Mimalloc;

// SAFETY: each call returns null or a block of at least the size and alignment asked for, which stays
// valid until it is given to `mi_free` or to a `realloc`.
unsafe impl GlobalAlloc for Mimalloc {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: any size may be asked for, and a layout's alignment is a power of two.
        unsafe {
            match layout.align() {
                ..=PLAIN_ALIGNMENT => mi::mi_malloc(layout.size()).cast(),
                alignment => mi::mi_malloc_aligned(layout.size(), alignment).cast(),
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller got `block` from this allocator, with this alignment.
        unsafe { mi::mi_realloc_aligned(block.cast(), size, layout.align()).cast() }
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller got `block` from this allocator.
        unsafe { mi::mi_free(block.cast()) }
    }
}
