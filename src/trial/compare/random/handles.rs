//! File handles, as an NFS server makes and opens them. Neither nix nor the standard library has these calls.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};

use nix::NixPath;
use nix::errno::Errno;

const MAX_HANDLE_BYTES: usize = 128;

/// Linux's `struct file_handle`, with room for any handle.
#[derive(Clone)]
#[repr(C)]
pub struct KernelHandle {
    length_bytes: u32,
    kind: i32,
    bytes: [u8; MAX_HANDLE_BYTES],
}

impl KernelHandle {
    /// It does not follow a symbolic link.
    pub fn of(start: impl AsFd, path: &[u8]) -> io::Result<Self> {
        let mut handle = Self { length_bytes: MAX_HANDLE_BYTES as u32, kind: 0, bytes: [0; _] };
        let (start, mut mount_id) = (start.as_fd().as_raw_fd(), 0i32);
        // SAFETY: the path ends in NUL, and the handle has the room that it states.
        Errno::result(path.with_nix_path(|path| unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                start,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                0,
            )
        })?)?;
        Ok(handle)
    }

    /// Opens it with `O_PATH`, on the file system that holds `near`.
    pub fn open(&self, near: &File) -> io::Result<File> {
        let flags = libc::O_PATH | libc::O_CLOEXEC;
        // SAFETY: the kernel has filled the handle in, and nothing else owns the descriptor that it returns.
        unsafe {
            let opened =
                libc::syscall(libc::SYS_open_by_handle_at, near.as_raw_fd(), &raw const *self, flags);
            Ok(File::from_raw_fd(Errno::result(opened)? as i32))
        }
    }
}
