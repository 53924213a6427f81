//! Making an image that was opened read-only writable, for `mount -o remount,rw`.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use nix::errno::Errno;

use super::{Attached, prefixed};
use crate::disk::Image;

/// An image that was opened with [`OpenMode::ReadOnly`](super::OpenMode::ReadOnly).
pub(super) struct ReadOnlyImage {
    pub image: Arc<Image>,
    /// Once the image is writable: its first open file, to which the lock belongs.
    pub locked: Option<File>,
}

impl Attached {
    /// Lets a disk that was opened read-only be written. The lock is held throughout. A disk across a network
    /// needs nothing, since only its server refuses writes.
    pub fn allow_writes(&self) -> io::Result<()> {
        let mut read_only = self.read_only_image.lock();
        let Some(ReadOnlyImage { image, locked: locked @ None }) = &mut *read_only else { return Ok(()) };
        *locked = Some(reopen(image.as_fd()).map_err(|error| prefixed("cannot write to the image", error))?);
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
