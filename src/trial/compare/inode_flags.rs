//! Reading and setting chattr's flags, as far as they say nothing of a file system's layout.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

use crate::fs::format::InodeFlags;

fn exchange(file: &File, command: libc::Ioctl, bits: u32) -> io::Result<u32> {
    // The commands are declared with a long, and a FUSE daemon may be sent as much. Linux uses an int.
    let mut argument = [bits, 0];
    // SAFETY: both commands take a pointer to at most eight bytes.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), command, argument.as_mut_ptr()) })?;
    Ok(argument[0])
}

pub fn get(file: &File) -> io::Result<InodeFlags> {
    exchange(file, libc::FS_IOC_GETFLAGS, 0).map(InodeFlags::from_bits_truncate)
}

/// As chattr does, this keeps the bits that it does not know. Clearing ext4's `e` would convert the file.
pub fn set(file: &File, flags: InodeFlags) -> io::Result<()> {
    let others = exchange(file, libc::FS_IOC_GETFLAGS, 0)? & !InodeFlags::all().bits();
    exchange(file, libc::FS_IOC_SETFLAGS, others | flags.bits()).map(drop)
}
