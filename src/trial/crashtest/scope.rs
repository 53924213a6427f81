//! How much of its file a sync saves.
//!
//! The kernel sends FSYNC for fsync, fdatasync, msync and a synchronous write alike. That request says whether
//! metadata counts, but has no range, and on a disk's file system the last two save only their own pages. So the range
//! comes from what the thread did just before. Where that leaves a doubt, the sync saves no data.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use procfs::process::StatFlags;

use super::tears::PAGE_BYTES;
use crate::fs::format::InodeNo;
use crate::proc;
use crate::trial::rig::procfs::{BlockedCall, file_mappings};
use crate::trial::rig::syncs::SyncCall;

const ALL_BYTES: Range<u64> = 0..u64::MAX;
/// `PF_IO_WORKER`, the flag of a thread that serves io_uring.
const URING_WORKER: u32 = 0x10;
/// Where io_uring has its queue entries, and `IORING_OP_FSYNC`.
const URING_ENTRIES_OFFSET: u64 = 0x1000_0000;
const URING_FSYNC: u8 = 3;

/// Any sync also saves the file's truncations and fallocates, without which the data could not be read.
#[derive(Clone)]
pub struct SyncScope {
    /// The writes that touch these bytes are saved.
    pub bytes: Range<u64>,
    /// Whether the mode, the owner, the times and the xattrs are.
    pub has_metadata: bool,
}

/// What a thread did last, if that leads to an FSYNC.
#[derive(Clone)]
pub enum Prelude {
    /// It entered a system call, when the run had made this many steps.
    Call(SyncCall, usize),
    SynchronousWrite(Range<u64>),
}

impl SyncScope {
    pub const WHOLE: Self = Self { bytes: ALL_BYTES, has_metadata: true };
    pub const NO_DATA: Self = Self { bytes: 0..0, has_metadata: false };

    /// The scope of the FSYNC for which a thread waits, unless it is in doubt.
    pub fn of(
        thread_id: Option<u32>,
        inode: InodeNo,
        has_metadata: bool,
        prelude: Option<Prelude>,
    ) -> Option<Self> {
        let bytes = match (prelude, thread_id) {
            (Some(Prelude::SynchronousWrite(bytes)), _) => bytes,
            (Some(Prelude::Call(SyncCall::Mapping(addresses), _)), id) => {
                mapped_bytes(id?, inode, addresses)?
            }
            (Some(Prelude::Call(..)), _) | (None, None) => ALL_BYTES,
            (None, Some(id)) => unannounced_bytes(id, inode)?,
        };
        let end = bytes.end.checked_next_multiple_of(PAGE_BYTES).unwrap_or(u64::MAX);
        let bytes = if bytes.is_empty() { 0..0 } else { bytes.start - bytes.start % PAGE_BYTES..end };
        Some(Self { bytes, has_metadata })
    }

    pub fn touches(&self, bytes: &Range<u64>) -> bool {
        bytes.start < self.bytes.end && self.bytes.start < bytes.end
    }

    /// What sets it apart from a whole fsync, to follow the file's name.
    pub fn remark(&self) -> String {
        match self.has_metadata {
            _ if self.bytes.is_empty() => " (no data)".into(),
            _ if self.bytes != ALL_BYTES => format!(" (only bytes {:?})", self.bytes),
            false => " (only data)".into(),
            true => String::new(),
        }
    }
}

/// For a sync that no seccomp filter has announced.
fn unannounced_bytes(thread_id: u32, inode: InodeNo) -> Option<Range<u64>> {
    let flags = proc::thread(thread_id)?.flags;
    if flags & URING_WORKER != 0 {
        return uring_bytes(thread_id);
    } else if flags & StatFlags::PF_KTHREAD.bits() != 0 {
        // AIO and loop devices sync whole files.
        return Some(ALL_BYTES);
    }
    let BlockedCall { number, arguments: [start, length, ..], .. } = BlockedCall::of(thread_id)?;
    match number {
        libc::SYS_fsync | libc::SYS_fdatasync => Some(ALL_BYTES),
        libc::SYS_msync => mapped_bytes(thread_id, inode, start..start.saturating_add(length)),
        _ => None,
    }
}

/// The offsets of a file that are mapped at `addresses`, as far as they follow on from each other.
fn mapped_bytes(thread_id: u32, inode: InodeNo, addresses: Range<u64>) -> Option<Range<u64>> {
    let parts =
        file_mappings(thread_id)?.into_iter().filter(|it| it.inode == inode.0).filter_map(|mapping| {
            let part = addresses.start.max(mapping.addresses.start)..addresses.end.min(mapping.addresses.end);
            let offset = |address| address - mapping.addresses.start + mapping.offset;
            (!part.is_empty()).then(|| offset(part.start)..offset(part.end))
        });
    parts.reduce(|all, part| if part.start == all.end { all.start..part.end } else { all })
}

/// An fsync through io_uring may have a range. Its entry stays in the program's queue until that wraps around, but
/// nothing says which entry it is. So it saves only what every fsync in the queues would.
fn uring_bytes(thread_id: u32) -> Option<Range<u64>> {
    let memory = File::open(proc::path(thread_id, "mem")).ok()?;
    let (mut common, mut has_queue) = (ALL_BYTES, false);
    for line in proc::text(thread_id, "maps")?.lines().filter(|line| line.ends_with("[io_uring]")) {
        let words = Vec::from_iter(line.split([' ', '-']).filter_map(|it| u64::from_str_radix(it, 16).ok()));
        let [start, end, URING_ENTRIES_OFFSET, ..] = words[..] else { continue };
        let mut queue = vec![0; (end - start) as usize];
        memory.read_exact_at(&mut queue, start).ok()?;
        has_queue = true;
        for entry in queue.as_chunks::<64>().0.iter().filter(|entry| entry[0] == URING_FSYNC) {
            let offset = u64::from_ne_bytes(*entry[8..].first_chunk()?);
            let end = offset.saturating_add(u32::from_ne_bytes(*entry[24..].first_chunk()?).into());
            common = common.start.max(offset)..common.end.min(if end == 0 { u64::MAX } else { end });
        }
    }
    has_queue.then_some(common)
}
