//! What every request has at hand: the file system on one side, and the kernel's connection on the other.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fuser::{INodeNo, Notifier};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::mapped::PageCache;
use super::resize::OwnCalls;
use crate::disk::Trace;
use crate::error::Result;
use crate::format::InodeNo;
use crate::fs::{FileSystem, Kernel, Metadata};

/// How long the kernel may trust an answer. It is told of every change, so this only needs to be long.
pub const LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub struct Bridge {
    pub files: Arc<FileSystem>,
    pub numbering: Numbering,
    pub notifier: Notifier,
    pub connection: Arc<Connection>,
    pub own_calls: OwnCalls,
    pub page_cache: PageCache,
    pub trace: Option<Arc<Trace>>,
    /// The kernel could not be told the size of some file that a visitor changed.
    pub has_untold_size: AtomicBool,
    /// A write has been refused for its size, so the kernel may be about to undo it.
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

/// The FUSE device, for asking how the kernel's side stands.
pub struct Connection {
    pub device: OwnedFd,
    /// How many callers are working beside the kernel.
    pub visitors: AtomicUsize,
}

impl Connection {
    /// False once the last mount of it is gone.
    pub fn is_open(&self) -> bool {
        !self.state().contains(PollFlags::POLLERR)
    }

    pub fn has_queued_requests(&self) -> bool {
        self.state().contains(PollFlags::POLLIN)
    }

    fn state(&self) -> PollFlags {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        poll(&mut device, PollTimeout::ZERO).ok().and(device[0].revents()).unwrap_or(PollFlags::empty())
    }
}

impl Bridge {
    /// How long a file's attributes hold. Nothing would tell of a store that fills a hole.
    pub fn lifetime(&self, file: &Metadata) -> Duration {
        if self.page_cache.has_cached_holes(file.inode) { Duration::ZERO } else { LIFETIME }
    }

    /// How long the attributes that come with a name hold. Until the kernel has taken in that reply it cannot
    /// be told of a change to the file, so beside a visitor it has to ask once more.
    pub fn first_lifetime(&self, file: &Metadata) -> Duration {
        if self.connection.visitors.load(SeqCst) == 0 { self.lifetime(file) } else { Duration::ZERO }
    }

    pub fn note_name(&self, inode: InodeNo, parent: InodeNo, name: &[u8]) {
        if let Some(trace) = &self.trace {
            trace.name(inode.0, parent.0, name);
        }
    }
}

impl Kernel for Bridge {
    fn flush_mapped_pages(&self, inode: InodeNo) {
        self.drop_contents(inode);
    }

    fn await_forgets(&self) -> Result<()> {
        Bridge::await_forgets(self)
    }
}
