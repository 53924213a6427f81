//! Making a disk that was opened read-only writable, for `mount -o remount,rw`. Its lock is held throughout.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use nix::errno::Errno;

use super::{Attached, prefixed};
use crate::disk::Image;
use crate::remote::RemoteDisk;

/// What has to be done before a disk may be written.
pub(super) enum Writability {
    Writable {
        /// The file to which an image's lock belongs, if it was first opened read-only.
        _locked: Option<File>,
    },
    ReopenImage(Arc<Image>),
    AskServer(Arc<RemoteDisk>),
}

impl Attached {
    /// If this fails, the disk can still be read, and a later call may succeed.
    pub fn allow_writes(&self) -> io::Result<()> {
        let mut writability = self.writability.lock();
        let locked = match &*writability {
            Writability::Writable { .. } => return Ok(()),
            Writability::ReopenImage(image) => reopen(image.as_fd()).map(Some),
            Writability::AskServer(disk) => disk.allow_writes().map(|()| None),
        };
        let _locked = locked.map_err(|error| prefixed("cannot write to the disk", error))?;
        *writability = Writability::Writable { _locked };
        Ok(())
    }
}

/// Puts a writable open file in the place of `descriptor`, and returns the one that was there.
fn reopen(descriptor: BorrowedFd) -> io::Result<File> {
    let (number, locked) = (descriptor.as_raw_fd(), File::from(descriptor.try_clone_to_owned()?));
    // This changes nothing where the lock is exclusive already. On NFS it is shared, and this fails.
    locked.try_lock()?;
    let writable = File::options().read(true).write(true).open(format!("/proc/self/fd/{number}"))?;
    // SAFETY: both descriptors are open, and `number` stays open on the same file without a gap.
    Errno::result(unsafe { libc::dup3(writable.as_raw_fd(), number, libc::O_CLOEXEC) })?;
    Ok(locked)
}
