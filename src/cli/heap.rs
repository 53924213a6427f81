//! Keeping freed memory for the next use.
//!
//! Dirty pages and request buffers come and go by the megabyte. glibc would hand each back to the kernel at once, and
//! every page would then be faulted in and cleared again, which takes longer than filling it.

/// Larger allocations, such as fuser's buffers, are still mapped, so only their used pages count.
const MAX_HEAP_ALLOCATION_BYTES: libc::c_int = 8 << 20;
const MAX_KEPT_BYTES: libc::c_int = 32 << 20;
const GROWTH_BYTES: libc::c_int = 1 << 20;

pub fn keep_freed_memory() {
    for (parameter, bytes) in [
        (libc::M_MMAP_THRESHOLD, MAX_HEAP_ALLOCATION_BYTES),
        (libc::M_TRIM_THRESHOLD, MAX_KEPT_BYTES),
        (libc::M_TOP_PAD, GROWTH_BYTES),
    ] {
        // SAFETY: the call takes no pointer, and no other thread has started.
        unsafe { libc::mallopt(parameter, bytes) };
    }
}
