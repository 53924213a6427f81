//! What a fault leaves behind once its call has failed: a page that stays unreadable for a moment, or changes that
//! are in memory and will not reach the disk.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

use super::pages::LostPages;
use crate::disk::MemoryDisk;
use crate::fs::format::InodeNo;
use crate::fs::name_index::NameIndex;
use crate::fs::{FallocateMode, FsEvent};
use crate::trial::rig::sandbox::TrialDisk;

#[derive(Default)]
pub enum Aftereffect {
    #[default]
    None,
    /// The kernel hides a failed read-ahead, and asks again for the page that the program wants.
    Unreadable {
        inode: InodeNo,
        bytes: Range<u64>,
        retries: usize,
    },
    LostData(LostPages),
    /// A directory's fsync is a commit of the journal. When that fails, the disk stays as the last commit left it.
    LostCommit {
        directory: InodeNo,
        disk: Arc<MemoryDisk>,
    },
}

impl Aftereffect {
    /// A read(2) that starts at the bad page fails at the kernel's first retry. One that starts earlier retries twice
    /// and returns a short count, and only the next read(2) fails. No read starts before offset 0.
    pub fn of_failed_read(inode: InodeNo, bytes: Range<u64>) -> Self {
        Self::Unreadable { inode, retries: if bytes.start == 0 { 1 } else { 3 }, bytes }
    }

    /// Whether a read is one of the kernel's retries, and has to fail too.
    pub fn fails_read(&mut self, file: InodeNo, wanted: Range<u64>) -> bool {
        let Self::Unreadable { inode, bytes, retries } = self else { return false };
        let overlap = bytes.start.max(wanted.start)..bytes.end.min(wanted.end);
        if *inode != file || overlap.is_empty() || *retries == 0 {
            return false;
        }
        (*bytes, *retries) = (overlap, *retries - 1);
        true
    }

    /// A later change can send to the disk what the failed fsync did not.
    pub fn follow(&mut self, event: &FsEvent) {
        match (&mut *self, *event) {
            (Self::LostData(lost), FsEvent::Created { metadata, .. }) if metadata.inode == lost.inode => {
                *self = Self::None
            }
            (Self::LostData(lost), FsEvent::Wrote { inode, offset, data })
                if inode == lost.inode && !data.is_empty() =>
            {
                lost.make_dirty(&(offset..offset + data.len() as u64))
            }
            (Self::LostData(lost), _) => {
                if let Some((_, bytes)) = zeroed_by(event).filter(|(inode, _)| *inode == lost.inode) {
                    lost.make_dirty(&bytes);
                }
            }
            // To try the same fsync again saves nothing.
            (Self::LostCommit { directory, .. }, FsEvent::Synced { inode }) if inode == *directory => {}
            // Another fsync commits again, and a change of names may be the program's repair. Both may build on the
            // lost commit, so they bring it along. A write to some file, such as a log, does not.
            (
                Self::LostCommit { .. },
                FsEvent::Synced { .. }
                | FsEvent::Created { .. }
                | FsEvent::Linked { .. }
                | FsEvent::Removed { .. }
                | FsEvent::Renamed { .. },
            ) => *self = Self::None,
            _ => {}
        }
    }

    /// sync(2) commits the journal, but finds no dirty page where write-back has failed.
    pub fn follow_sync(&mut self) {
        if matches!(self, Self::LostCommit { .. }) {
            *self = Self::None;
        }
    }

    /// Shuts the run's file system down in good order, and returns what the disk then has.
    pub fn shut_down(self, live: TrialDisk, names: &NameIndex) -> Result<Arc<MemoryDisk>> {
        live.files.close()?;
        match self {
            Self::LostCommit { disk, .. } => return Ok(disk),
            Self::LostData(lost) if names.paths(lost.inode).next().is_some() => {
                let files = TrialDisk::open(live.disk.clone())?.files;
                lost.take_from(&files)?;
                files.close()?;
            }
            _ => {}
        }
        Ok(live.disk)
    }
}

/// The bytes of a file that an event has cut off or made zeros.
pub fn zeroed_by(event: &FsEvent) -> Option<(InodeNo, Range<u64>)> {
    match *event {
        FsEvent::MetadataSet { inode, set } => Some((inode, set.size?..u64::MAX)),
        FsEvent::Fallocated { how: FallocateMode::Allocate { .. }, .. } => None,
        FsEvent::Fallocated { inode, offset, length, .. } => Some((inode, offset..offset + length)),
        _ => None,
    }
}
