//! What glibc's allocator is told. Both calls come before any other thread has started.

#![cfg_attr(not(target_env = "gnu"), allow(dead_code))]

/// Larger allocations, such as fuser's buffers, are still mapped, so only their used pages count.
const MAX_HEAP_ALLOCATION_BYTES: libc::c_int = 8 << 20;
const MAX_KEPT_BYTES: libc::c_int = 32 << 20;
const GROWTH_BYTES: libc::c_int = 1 << 20;

/// Dirty pages and request buffers come and go by the megabyte. glibc would hand each back to the kernel at once, and
/// every page would then be faulted in and cleared again, which takes longer than filling it.
pub fn keep_freed_memory() {
    // SAFETY: the calls take no pointer.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, MAX_HEAP_ALLOCATION_BYTES);
        libc::mallopt(libc::M_TRIM_THRESHOLD, MAX_KEPT_BYTES);
        libc::mallopt(libc::M_TOP_PAD, GROWTH_BYTES);
    }
}

/// Any thread may fill a daemon's cache. With a heap for each, each of those would grow to the size of the cache.
pub fn share_one_heap() {
    // SAFETY: the call takes no pointer.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
