//! How long the kernel may cache the attributes in a reply.
//!
//! The kernel is told of every change, so the usual timeout only needs to be long.
//!
//! Limit: a notification for an inode that the kernel has not cached yet is dropped, and nothing notifies the
//! daemon of a store through a mapping. Where either can happen, the timeout is zero. So it is for a
//! [`protected`](super::protected) file.

use std::time::Duration;

use super::protected::is_guarded;
use crate::fs::Metadata;
use crate::fuse::Bridge;

pub const CACHE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

impl Bridge {
    /// For GETATTR. Zero while a store through a mapping could fill a hole, and so change `st_blocks`.
    pub fn attribute_timeout(&self, file: &Metadata) -> Duration {
        match self.writeback_timeout(file) {
            _ if is_guarded(file) => Duration::ZERO,
            Some(timeout) => timeout,
            None if self.page_cache.has_cached_holes(file.inode) => Duration::ZERO,
            None => CACHE_TIMEOUT,
        }
    }

    /// For LOOKUP. Zero while a shell is connected: the kernel cannot invalidate an inode that it has not
    /// cached yet, so it must send a GETATTR.
    pub fn lookup_timeout(&self, file: &Metadata) -> Duration {
        if self.connection.has_shells() { Duration::ZERO } else { self.attribute_timeout(file) }
    }
}
