//! How much of its file a sync saves.
//!
//! The kernel sends FSYNC for fsync, fdatasync, msync and a synchronous write alike, and that request has no range.
//! But on a disk's file system the last two save only their own pages. So the scope comes from the system call in
//! which the thread waits. Where that is hidden or unknown, the sync counts as a whole fsync.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::tears::PAGE_BYTES;
use crate::proc;
use crate::trial::rig::procfs::{BlockedCall, file_mappings};

const ALL_BYTES: Range<u64> = 0..u64::MAX;

/// Any sync also saves the file's truncations and fallocates, without which the data could not be read.
#[derive(Clone)]
pub struct SyncScope {
    /// The writes that touch these bytes are saved.
    pub bytes: Range<u64>,
    /// Whether the mode, the owner, the times and the xattrs are.
    pub has_metadata: bool,
}

impl SyncScope {
    pub const WHOLE: Self = Self { bytes: ALL_BYTES, has_metadata: true };

    /// The scope of the sync in which a thread waits. Its last write ended at the offset `written_end`.
    pub fn of(thread_id: u32, written_end: Option<u64>) -> Option<Self> {
        let BlockedCall { number, arguments: [first, second, third, .., last], .. } =
            BlockedCall::of(thread_id)?;
        let length = match number {
            libc::SYS_fdatasync => return Some(Self { bytes: ALL_BYTES, has_metadata: false }),
            libc::SYS_msync => {
                let bytes = mapped_bytes(thread_id, first..first.saturating_add(second))?;
                return Some(Self { bytes: whole_pages(bytes), has_metadata: false });
            }
            libc::SYS_write | libc::SYS_pwrite64 => third,
            libc::SYS_writev | libc::SYS_pwritev | libc::SYS_pwritev2 => {
                vector_bytes(thread_id, second, third)?
            }
            _ => return None,
        };
        // O_SYNC is O_DSYNC and one more bit.
        let has_metadata = open_flags(thread_id, first as i32)? & libc::O_SYNC == libc::O_SYNC
            || number == libc::SYS_pwritev2 && last as i32 & libc::RWF_SYNC != 0;
        Some(Self { bytes: whole_pages(written_end?.saturating_sub(length)..written_end?), has_metadata })
    }

    pub fn touches(&self, bytes: &Range<u64>) -> bool {
        bytes.start < self.bytes.end && self.bytes.start < bytes.end
    }

    /// What sets it apart from a whole fsync, to follow the file's name.
    pub fn remark(&self) -> String {
        match self.has_metadata {
            _ if self.bytes != ALL_BYTES => format!(" (only bytes {:?})", self.bytes),
            false => " (only data)".into(),
            true => String::new(),
        }
    }
}

fn whole_pages(bytes: Range<u64>) -> Range<u64> {
    bytes.start - bytes.start % PAGE_BYTES..bytes.end.next_multiple_of(PAGE_BYTES)
}

/// The offsets that are mapped at `addresses`. With several mappings there, a range that spans them all.
fn mapped_bytes(thread_id: u32, addresses: Range<u64>) -> Option<Range<u64>> {
    let parts = file_mappings(thread_id)?.into_iter().filter_map(|mapping| {
        let part = addresses.start.max(mapping.addresses.start)..addresses.end.min(mapping.addresses.end);
        let offset = |address| address - mapping.addresses.start + mapping.offset;
        (!part.is_empty()).then(|| offset(part.start)..offset(part.end))
    });
    parts.reduce(|all, part| all.start.min(part.start)..all.end.max(part.end))
}

/// The total length of an array of `iovec` in the thread's memory.
fn vector_bytes(thread_id: u32, address: u64, count: u64) -> Option<u64> {
    let mut vectors = vec![0; count.min(libc::UIO_MAXIOV as u64) as usize * size_of::<libc::iovec>()];
    File::open(proc::path(thread_id, "mem")).ok()?.read_exact_at(&mut vectors, address).ok()?;
    let lengths = vectors.as_chunks().0.iter().skip(1).step_by(2);
    Some(lengths.map(|&length| usize::from_ne_bytes(length) as u64).fold(0, u64::saturating_add))
}

fn open_flags(thread_id: u32, descriptor: i32) -> Option<i32> {
    let text = proc::text(thread_id, format_args!("fdinfo/{descriptor}"))?;
    i32::from_str_radix(proc::field(&text, "flags")?, 8).ok()
}
