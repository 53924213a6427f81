//! `O_SYNC` and `O_DSYNC`, for the calls after which the kernel sends no FSYNC.
//!
//! Limit: it sends one after a write, a splice or a sendfile that goes through its cache or is `O_DIRECT`. But
//! COPY_FILE_RANGE and FALLOCATE neither bring one nor carry the descriptor's flags, so procfs is asked for those.
//! The third such route is in [`writeback`](super::writeback).

use std::fs;

use super::procfs::{path_of, text_of};
use crate::fs::format::InodeNo;
use crate::fuse::{Bridge, Requester};
use crate::proc;

impl Bridge {
    /// Whether the copy or the fallocate that `caller` is in may be changing `inode` through such a descriptor.
    pub fn may_be_synchronous(&self, caller: &Requester, inode: InodeNo) -> bool {
        let (thread_id, node) = (caller.thread_id, self.numbering.node(inode).0.to_string());
        let is_synchronous = |descriptor: &str| {
            let about = text_of(thread_id, format_args!("fdinfo/{descriptor}"))?;
            let flags = i32::from_str_radix(proc::field(&about, "flags")?, 8).ok()?;
            Some((flags & libc::O_DSYNC != 0, proc::field(&about, "ino").is_none_or(|it| it == node)))
        };
        let descriptor = caller.call().ok().flatten().and_then(|call| match call.number {
            libc::SYS_copy_file_range => Some(call.arguments[2] as i32),
            libc::SYS_fallocate => Some(call.arguments[0] as i32),
            _ => None,
        });
        if let Some(descriptor) = descriptor {
            return is_synchronous(&descriptor.to_string()).is_none_or(|(is_synchronous, _)| is_synchronous);
        }
        // Listing a thread's descriptors needs neither the right to trace it, nor that it is asleep yet.
        let Some(Ok(all)) = path_of(thread_id, "fdinfo").map(fs::read_dir) else { return true };
        all.flatten().any(|it| is_synchronous(&it.file_name().to_string_lossy()) == Some((true, true)))
    }
}
