//! What the host knows of an image's file: what lies behind it, and when it is read.

use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::PathBuf;

use nix::errno::Errno;
use nix::sys::stat::{major, minor};

use super::Image;
use crate::proc;

/// The unit of sysfs.
const SECTOR_BYTES: u64 = 512;

// `struct loop_info64`, which begins with the file's device and inode, a third number, the offset and the size limit.
nix::ioctl_read_bad!(loop_status, 0x4c05, [u64; 29]);

impl Image {
    /// The file that a loop device or its partition shows, and which bytes of it. `None` for any other `device`,
    /// and if this process cannot open the file.
    pub fn behind_loop(device: &File, writable: bool) -> Option<(File, Range<u64>)> {
        let number = device.metadata().ok().filter(|it| it.file_type().is_block_device())?.rdev();
        let entry = PathBuf::from(format!("/sys/dev/block/{}:{}", major(number), minor(number)));
        let bytes_in = |name| {
            Some(fs::read_to_string(entry.join(name)).ok()?.trim().parse::<u64>().ok()? * SECTOR_BYTES)
        };
        let partition = bytes_in("start").zip(bytes_in("size"));
        let name =
            fs::read(entry.join(if partition.is_some() { ".." } else { "." }).join("loop/backing_file"))
                .ok()?;
        let path = OsStr::from_bytes(name.strip_suffix(b"\n")?);
        let mut status = [0; _];
        // SAFETY: the array has the size of the structure that the kernel fills in.
        unsafe { loop_status(device.as_raw_fd(), &mut status) }.ok()?;
        let [file_device, inode, _, offset, limit_bytes, ..] = status;
        // In another mount namespace, the name may lead to another file.
        fs::metadata(path).ok().filter(|file| (file.dev(), file.ino()) == (file_device, inode))?;
        let (start, length_bytes) =
            partition.unwrap_or((0, if limit_bytes == 0 { u64::MAX } else { limit_bytes }));
        let file = File::options().read(true).write(writable).open(path).ok()?;
        Some((file, offset + start..(offset + start).saturating_add(length_bytes)))
    }

    /// An inotify(7) instance, for [`Image::report_next_read`]. To read it never waits.
    pub fn read_reporter() -> io::Result<File> {
        // SAFETY: the call takes no pointer, and nothing else owns the descriptor that it returns.
        Ok(unsafe {
            File::from_raw_fd(Errno::result(libc::inotify_init1(libc::IN_CLOEXEC | libc::IN_NONBLOCK))?)
        })
    }

    /// Makes `reporter` readable when any process next reads `file`.
    pub fn report_next_read(reporter: &File, file: &File) -> io::Result<()> {
        let path = CString::new(proc::path_of(file).into_os_string().into_vec())?;
        // SAFETY: the path ends with a NUL, and outlives the call.
        let watch = unsafe {
            libc::inotify_add_watch(reporter.as_raw_fd(), path.as_ptr(), libc::IN_ACCESS | libc::IN_ONESHOT)
        };
        Ok(Errno::result(watch).map(drop)?)
    }
}
