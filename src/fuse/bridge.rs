//! What every request has at hand: the file system on one side, and the kernel's connection on the other.
//!
//! A request that needs more than one call of the file system is a method of [`Bridge`]. The plain ones are
//! here, and the rest are in [`workarounds`](super::workarounds).

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use fuser::{FileHandle, INodeNo, Notifier};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::caller::Requester;
use super::owner::ShownOwner;
use super::workarounds::listings::Listings;
use super::workarounds::mapped::PageCache;
use super::workarounds::size::OwnCalls;
use super::workarounds::writeback::Writers;
use crate::disk::Trace;
use crate::fs::error::{Error, Result};
use crate::fs::format::InodeNo;
use crate::fs::{Entry, FileSystem, Kernel};

/// Linux has no block device with smaller sectors, so ext4 never accepts less.
const MIN_DIRECT_ALIGNMENT_BYTES: usize = 512;

pub struct Bridge {
    pub files: Arc<FileSystem>,
    pub numbering: Numbering,
    pub notifier: Notifier,
    pub connection: Arc<FuseDevice>,
    pub own_calls: OwnCalls,
    pub page_cache: PageCache,
    pub listings: Listings,
    pub writers: Writers,
    pub owner: ShownOwner,
    pub trace: Option<Arc<Trace>>,
    /// The kernel could not be told the size of some file that a shell changed.
    pub has_untold_size: AtomicBool,
    /// A write has been refused, so the kernel may be about to undo it.
    pub has_refused_write: AtomicBool,
}

/// The kernel's number for the root is 1, which no inode has. The other numbers are the same on both sides.
#[derive(Clone, Copy)]
pub struct Numbering {
    pub root: InodeNo,
}

impl Numbering {
    pub fn inode(self, node: INodeNo) -> InodeNo {
        if node == INodeNo::ROOT { self.root } else { InodeNo(node.0) }
    }

    pub fn node(self, inode: InodeNo) -> INodeNo {
        if inode == self.root { INodeNo::ROOT } else { INodeNo(inode.0) }
    }
}

/// The FUSE device, for polling the state of the connection.
pub struct FuseDevice {
    pub device: OwnedFd,
    /// How many shells are connected. They call the file system directly, unseen by the kernel.
    pub shells: AtomicUsize,
    /// The kernel ends a `fuseblk` mount with a request, and waits for the reply.
    pub ends_with_destroy: bool,
}

impl FuseDevice {
    pub fn has_shells(&self) -> bool {
        self.shells.load(SeqCst) > 0
    }

    /// False once the last mount of it is gone.
    pub fn is_open(&self) -> bool {
        !self.state(PollTimeout::ZERO).contains(PollFlags::POLLERR)
    }

    pub fn has_queued_requests(&self) -> bool {
        self.state(PollTimeout::ZERO).contains(PollFlags::POLLIN)
    }

    /// Whether a request has come, or the connection has ended.
    pub fn has_news(&self) -> bool {
        !self.state(PollTimeout::ZERO).is_empty()
    }

    /// Waits until there is news, or a signal, or the time is up. Returns whether there is news.
    pub fn await_news(&self, timeout: PollTimeout) -> bool {
        !self.state(timeout).is_empty()
    }

    fn state(&self, timeout: PollTimeout) -> PollFlags {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        poll(&mut device, timeout).ok().and(device[0].revents()).unwrap_or(PollFlags::empty())
    }
}

impl Bridge {
    /// WRITE. Returns how many bytes the file took.
    pub fn write(&self, caller: &Requester, inode: InodeNo, offset: u64, data: &[u8]) -> Result<usize> {
        self.page_cache.note_pages(inode);
        let written = self.files.write(caller, inode, offset, data);
        Ok(self.finish_write(inode, written.inspect_err(|error| self.note_failed_write(error))?))
    }

    /// FSYNC, which msync ends in too.
    pub fn fsync(&self, caller: &Requester, inode: InodeNo, handle: FileHandle) -> Result<()> {
        self.drop_refused_stores(caller, inode)?;
        self.finish_fsync(inode, handle, self.files.fsync(caller, inode))
    }

    /// O_DIRECT moves whole sectors, as on ext4. Nothing here needs that, but a program that is tested here does.
    pub fn check_aligned(&self, offset: u64, length: usize) -> Result<()> {
        let unit_bytes = self.files.layout().geometry().sector_bytes().max(MIN_DIRECT_ALIGNMENT_BYTES);
        if offset.is_multiple_of(unit_bytes as u64) && length.is_multiple_of(unit_bytes) {
            return Ok(());
        }
        Err(Error::Invalid("O_DIRECT needs an offset and a length in whole sectors"))
    }

    /// LOOKUP. A missing name is no error, so that the kernel can cache it. The kernel asks for `.` only to open
    /// a file handle, and `parent` is then the handle's number. It asks for `..` to find that file's path.
    pub fn lookup(&self, caller: &Requester, parent: InodeNo, name: &[u8]) -> Result<Option<Entry>> {
        let found = if name == b"." {
            caller.leave_reader()?;
            self.files.find_by_number(parent)
        } else {
            self.files.lookup(caller, parent, name)
        };
        match found {
            Err(Error::NotFound) => Ok(None),
            Err(error) => Err(error),
            Ok(entry) => {
                self.note_name(entry.metadata.inode, parent, name);
                self.note_lookup(parent, &entry);
                Ok(Some(entry))
            }
        }
    }

    /// Tells the trace, if there is one, what a file is called.
    pub fn note_name(&self, inode: InodeNo, parent: InodeNo, name: &[u8]) {
        if let Some(trace) = &self.trace
            && !matches!(name, b"." | b"..")
        {
            trace.name(inode.0, parent.0, name);
        }
    }
}

impl Kernel for Bridge {
    fn flush_mapped_pages(&self, inode: InodeNo) {
        self.drop_contents(inode);
    }

    fn await_forgets(&self) {
        Bridge::await_forgets(self)
    }
}
