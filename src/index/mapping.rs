//! A mapped file, cut into arrays that never overlap.
//!
//! This is the index's only unsafe code. Every array is of integers, for which any bit pattern is
//! a value, so damage to the file can make the index wrong but never unsound.

#![expect(unsafe_code, reason = "memory is mapped here")]

use std::fs::File;
use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use memmap2::{MmapOptions, MmapRaw};

/// Each array starts on its own pair of cache lines, because processors fetch them in pairs.
const ALIGNMENT: usize = 128;

/// The bytes that an array of `count` items takes in the file.
pub fn footprint<T>(count: usize) -> usize {
    (count * size_of::<T>()).next_multiple_of(ALIGNMENT)
}

/// A type that may live in the mapping.
///
/// # Safety
///
/// Every bit pattern must be a value, and the alignment must divide [`ALIGNMENT`].
pub unsafe trait Integers: Send + Sync {}

// SAFETY: these are integers of at most eight bytes, and an array adds no padding.
unsafe impl Integers for u64 {}
// SAFETY: as above.
unsafe impl Integers for AtomicU32 {}
// SAFETY: as above.
unsafe impl Integers for AtomicU64 {}
// SAFETY: as above.
unsafe impl<T: Integers, const N: usize> Integers for [T; N] {}

/// Hands out the mapping's bytes from first to last, each once.
pub struct MappingCursor {
    mapping: Arc<MmapRaw>,
    used: usize,
}

impl MappingCursor {
    /// Maps the whole file. The caller holds the file's lock, and nobody ever shortens it: a new
    /// geometry gets a new file.
    pub fn new(file: &File, skip: usize) -> io::Result<Self> {
        let mapping = Arc::new(MmapOptions::new().map_raw(file)?);
        Ok(Self { mapping, used: skip.next_multiple_of(ALIGNMENT) })
    }

    pub fn take<T: Integers>(&mut self, count: usize) -> io::Result<MappedArray<T>> {
        let short = || io::Error::new(io::ErrorKind::UnexpectedEof, "the index file is too short");
        let end = self.used + footprint::<T>(count);
        if end > self.mapping.len() {
            return Err(short());
        }
        let start = NonNull::new(self.mapping.as_mut_ptr().wrapping_add(self.used).cast());
        let items = NonNull::slice_from_raw_parts(start.ok_or_else(short)?, count);
        self.used = end;
        Ok(MappedArray { items, _mapping: self.mapping.clone() })
    }
}

/// The only handle in this process to a part of the mapping; it behaves as a boxed slice.
///
/// During a hand-over two processes map the file. Both use the arrays of atomics, and only the
/// one that holds the file's lock touches the others.
pub struct MappedArray<T> {
    items: NonNull<[T]>,
    _mapping: Arc<MmapRaw>,
}

// SAFETY: the array owns its items as a box would, and they are `Send` and `Sync`.
unsafe impl<T: Integers> Send for MappedArray<T> {}
// SAFETY: as above.
unsafe impl<T: Integers> Sync for MappedArray<T> {}

impl<T: Integers> Deref for MappedArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `take` checked the bounds and kept the alignment, the mapping lives as long as
        // `self`, and any bytes are valid items.
        unsafe { self.items.as_ref() }
    }
}

impl DerefMut for MappedArray<u64> {
    fn deref_mut(&mut self) -> &mut [u64] {
        // SAFETY: as in `deref`, and no other array covers these bytes.
        unsafe { self.items.as_mut() }
    }
}
