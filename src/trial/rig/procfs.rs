//! What procfs shows of a thread that waits for the reply to a FUSE request: its system call and its mappings.
//!
//! Both need the right to trace the thread. A process usually has that over its descendants.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use procfs::FromBufRead;
use procfs::process::{MMPermissions, MMapPath, MemoryMaps};

use crate::proc;
pub use crate::proc::{BlockedCall, hexadecimal};
use crate::trial::harness::group::wait_until;

/// A caller goes to sleep just after it has sent its request. On a busy machine, that can take seconds.
const SLEEP_LIMIT: Duration = Duration::from_secs(10);

/// A line of `/proc/TID/maps` that has a file.
pub struct FileMapping {
    pub addresses: Range<u64>,
    pub is_code: bool,
    pub offset: u64,
    pub inode: u64,
    pub file: PathBuf,
}

impl BlockedCall {
    /// `None` if procfs does not show the thread, or it is in no system call.
    pub fn of(thread_id: u32) -> Option<Self> {
        let mut line = String::new();
        wait_until(SLEEP_LIMIT, || {
            line = proc::text(thread_id, "syscall").unwrap_or_default();
            !line.starts_with("running")
        });
        Self::parse(&line)
    }
}

/// In order of address.
pub fn file_mappings(thread_id: u32) -> Option<Vec<FileMapping>> {
    let parse = |line: &str| {
        let map = MemoryMaps::from_buf_read(line.as_bytes()).ok()?.0.pop()?;
        let MMapPath::Path(file) = map.pathname else { return None };
        let is_code = map.perms.contains(MMPermissions::EXECUTE);
        Some(FileMapping {
            addresses: map.address.0..map.address.1,
            is_code,
            offset: map.offset,
            inode: map.inode,
            file,
        })
    };
    Some(proc::text(thread_id, "maps")?.lines().filter_map(parse).collect())
}
