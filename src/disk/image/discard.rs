//! Giving part of an image's space back to the host.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

/// A multiple of every device's logical block.
const DEVICE_ALIGNMENT_BYTES: u64 = 4096;

nix::ioctl_write_ptr_bad!(blkdiscard, nix::request_code_none!(0x12, 119), [u64; 2]);

/// Punches a hole in a file, or discards on a device. A host that cannot gives `Unsupported`.
pub fn discard(file: &File, is_device: bool, bytes: Range<u64>) -> io::Result<()> {
    let outcome = if is_device { discard_on_device(file, bytes) } else { punch_hole(file, bytes) };
    outcome.map_err(|errno| match errno {
        // Shared folders and older NFS differ in how they say it.
        Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::ENOTTY | Errno::EINVAL => {
            io::ErrorKind::Unsupported.into()
        }
        errno => errno.into(),
    })
}

fn punch_hole(file: &File, bytes: Range<u64>) -> nix::Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(file, mode, bytes.start as libc::off_t, (bytes.end - bytes.start) as libc::off_t)
}

fn discard_on_device(file: &File, bytes: Range<u64>) -> nix::Result<()> {
    let start = bytes.start.next_multiple_of(DEVICE_ALIGNMENT_BYTES);
    let end = bytes.end - bytes.end % DEVICE_ALIGNMENT_BYTES;
    if start >= end {
        return Ok(());
    }
    // SAFETY: BLKDISCARD reads an offset and a length from the array, which outlives the call.
    unsafe { blkdiscard(file.as_raw_fd(), &[start, end - start]) }.map(drop)
}
