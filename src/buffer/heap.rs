//! Gives the heap's free pages back to the kernel.

/// The allocator does that only in the course of later calls, so a thread that has gone quiet after a
/// burst would keep its peak.
pub fn trim_heap() {
    // SAFETY: it takes no pointer, and touches only memory that the allocator has not handed out.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
