//! What procfs shows of a thread that waits for the reply to a FUSE request: its system call and its mappings.
//!
//! Both need the right to trace the thread. A process usually has that over its descendants.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use procfs::FromBufRead;
use procfs::process::{MMPermissions, MMapPath, MemoryMaps};

use crate::proc;
use crate::trial::harness::group::wait_until;

/// A caller goes to sleep just after it has sent its request. On a busy machine, that can take seconds.
const SLEEP_LIMIT: Duration = Duration::from_secs(10);

/// `/proc/TID/syscall`.
pub struct BlockedCall {
    pub number: libc::c_long,
    pub arguments: [u64; 6],
    pub stack_pointer: u64,
    pub program_counter: u64,
}

/// A line of `/proc/TID/maps` that has a file.
pub struct FileMapping {
    pub addresses: Range<u64>,
    pub is_code: bool,
    pub offset: u64,
    pub inode: u64,
    pub file: PathBuf,
}

pub fn hexadecimal(text: &str) -> Option<u64> {
    u64::from_str_radix(text.trim_start_matches("0x"), 16).ok()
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

    pub fn parse(line: &str) -> Option<Self> {
        let (number, registers) = line.split_once(' ')?;
        let registers = Vec::from_iter(registers.split_whitespace().map_while(hexadecimal));
        let (&arguments, &[stack_pointer, program_counter]) = registers.split_first_chunk()? else {
            return None;
        };
        let call = Self { number: number.parse().ok()?, arguments, stack_pointer, program_counter };
        // A worker of io_uring has no stack, and shows whichever call its parent was in when it started.
        (stack_pointer != 0).then_some(call)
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
