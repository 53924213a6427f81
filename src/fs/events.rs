//! Telling others what changed: the kernel's caches after the shell's work, and the crash tester.

use crate::error::{Error, Result};
use crate::format::InodeNo;
use crate::fs::{Caller, FallocateMode, FileSystem, Metadata, NewFile, RenameMode, SetMetadata};
use crate::nowait;
use crate::store::Store;

/// An operation that succeeded.
#[derive(Clone, Copy, Debug)]
pub enum FsEvent<'a> {
    /// With no name, the file is a temporary one that may be linked later.
    Created {
        parent: InodeNo,
        name: Option<&'a [u8]>,
        new: &'a NewFile<'a>,
        metadata: &'a Metadata,
    },
    Linked {
        parent: InodeNo,
        name: &'a [u8],
        inode: InodeNo,
    },
    /// By unlink or rmdir.
    Removed {
        parent: InodeNo,
        name: &'a [u8],
        inode: InodeNo,
    },
    /// `replaced` is what had the new name: now unlinked or, in an exchange, under the old name.
    Renamed {
        from: (InodeNo, &'a [u8]),
        to: (InodeNo, &'a [u8]),
        mode: RenameMode,
        inode: InodeNo,
        replaced: Option<InodeNo>,
    },
    Wrote {
        inode: InodeNo,
        offset: u64,
        data: &'a [u8],
    },
    /// Any of the contents may differ.
    RangeReplaced {
        inode: InodeNo,
    },
    Fallocated {
        inode: InodeNo,
        how: FallocateMode,
        offset: u64,
        length: u64,
    },
    MetadataSet {
        inode: InodeNo,
        set: &'a SetMetadata,
    },
    XattrSet {
        inode: InodeNo,
        name: &'a [u8],
        value: Option<&'a [u8]>,
    },
    /// By fsync, of a file or a directory.
    Synced {
        inode: InodeNo,
    },
}

/// Hears of each change on the thread that made it, after it and with no lock held.
pub type Observer = Box<dyn Fn(&dyn Caller, &FsEvent) + Send + Sync>;

/// Brings in, through ordinary writes, what programs have stored in their mappings of a file.
pub type Recaller = Box<dyn Fn(InodeNo) + Send + Sync>;

impl FileSystem {
    pub fn observe(&self, observer: Observer) {
        self.observers.write().push(observer);
    }

    pub fn recall_pages_with(&self, recaller: Recaller) {
        *self.recaller.write() = Some(recaller);
    }

    /// Call with no lock held, before a file is read or rewritten as a whole. A mapped page that came back
    /// only afterwards would put its old bytes over the new ones.
    pub(in crate::fs) fn flush_mapped_pages(&self, inode: InodeNo) {
        self.recaller.read().iter().for_each(|recaller| recaller(inode));
    }

    /// Remembers that data which a program has handed over could not be kept, for fsync and unmount to report.
    pub fn record_write_error(&self, inode: InodeNo, cause: &Error) {
        self.active.enter(inode).write_back_error.record(cause);
    }

    /// Whether the file's fsync would report that some of its data was not kept.
    pub fn has_write_error(&self, inode: InodeNo) -> bool {
        self.active.find(inode).is_some_and(|active| !active.write_back_error.is_clear())
    }

    /// Fails while any file has such an error that no fsync has reported.
    pub fn check_write_errors(&self) -> Result<()> {
        self.active.all().iter().try_for_each(|active| active.write_back_error.check_unreported())
    }

    /// Runs the one transaction of an operation.
    pub(in crate::fs) fn operate<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.begin_operation()?;
        self.with_room(|| self.update(&mut work))
    }

    /// The last point at which an operation that ends in a commit can still start again.
    pub(in crate::fs) fn begin_operation(&self) -> Result<()> {
        if self.options.synchronous { nowait::may_wait() } else { Ok(()) }
    }

    /// Ends an operation.
    pub(in crate::fs) fn finish_operation(&self, caller: &dyn Caller, change: &FsEvent) -> Result<()> {
        self.observers.read().iter().for_each(|observer| observer(caller, change));
        match *change {
            _ if !self.options.synchronous => Ok(()),
            FsEvent::Synced { .. } => Ok(()),
            FsEvent::Wrote { inode, .. }
            | FsEvent::RangeReplaced { inode }
            | FsEvent::Fallocated { inode, .. }
            | FsEvent::MetadataSet { inode, .. }
            | FsEvent::XattrSet { inode, .. } => self.fsync(caller, inode),
            FsEvent::Created { parent, .. }
            | FsEvent::Linked { parent, .. }
            | FsEvent::Removed { parent, .. }
            | FsEvent::Renamed { to: (parent, _), .. } => self.fsync(caller, parent),
        }
    }
}
