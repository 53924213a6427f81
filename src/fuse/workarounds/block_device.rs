//! Mounting as `fuseblk`, so that the kernel passes syncs on.
//!
//! Limit: that type needs a block device, though it never reads it. So the mount gets an empty loop device, which has
//! nothing to do with the disk: it keeps no image busy, and gives no second way to write one. The kernel frees it
//! together with the mount, however the daemon ends.
//!
//! The mount table shows the path by which mount(2) found the device. `df`, `mount -a` and `umount DISK` need the
//! disk's name there, so the call is made in a private tree, in which that name is the device.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::{io, thread};

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{Mode, SFlag, mknod};
use nix::unistd::{chroot, fchdir};

use super::detached;
use crate::proc;

const LO_FLAGS_AUTOCLEAR: u32 = 4;
/// Each failed attempt means that another program has taken a device.
const MAX_ATTEMPTS: usize = 100;

/// Linux's `struct loop_config`.
#[repr(C, align(8))]
struct LoopConfig {
    backing: u32,
    before_flags: [u32; 14],
    flags: u32,
    after_flags: [u32; 60],
}

nix::ioctl_none_bad!(loop_get_free, 0x4C82);
nix::ioctl_write_ptr_bad!(loop_configure, 0x4C0A, LoopConfig);

/// Calls `mount` with a source that is a block device, and a target that is `directory`.
pub fn mount_with(
    name: &Path,
    directory: &Path,
    mount: impl Fn(&Path, &Path) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let namespace = File::open(proc::path("thread-self", "ns/mnt"))?;
    let (device, path) = empty_loop_device()?;
    let number = device.metadata()?.rdev();
    let named = || mount(name, enter_private_tree(name, number, directory)?);
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, named)?.join().expect("it does not panic")
    })
    // Not every name can be a path.
    .or_else(|_| mount(path.as_ref(), directory))?;
    // The last process to leave a namespace unmounts what is in it, and for `fuseblk` waits for the daemon. A dying
    // daemon does that before it closes /dev/fuse, and would wait for ever. This descriptor puts the unmount last.
    std::mem::forget(namespace);
    Ok(())
}

fn empty_loop_device() -> io::Result<(File, String)> {
    let (control, empty) =
        (File::open("/dev/loop-control")?, memfd_create("platterfs", MFdFlags::MFD_CLOEXEC)?);
    let backing = empty.as_raw_fd() as u32;
    let config =
        LoopConfig { backing, before_flags: [0; 14], flags: LO_FLAGS_AUTOCLEAR, after_flags: [0; 60] };
    for _ in 0..MAX_ATTEMPTS {
        // SAFETY: this ioctl takes no argument.
        let path = format!("/dev/loop{}", unsafe { loop_get_free(control.as_raw_fd()) }?);
        let device = File::options().read(true).write(true).open(&path)?;
        // SAFETY: this ioctl only reads the structure, which outlives the call.
        match unsafe { loop_configure(device.as_raw_fd(), &config) } {
            Err(Errno::EBUSY) => {}
            outcome => return Ok(outcome.map(|_| (device, path))?),
        }
    }
    Err(Errno::EBUSY.into())
}

/// Makes `name` lead to the device for this thread alone. Returns the path that then leads to `directory`.
fn enter_private_tree<'a>(name: &Path, device: u64, directory: &'a Path) -> io::Result<&'a Path> {
    let target = File::options().read(true).custom_flags(libc::O_PATH).open(directory)?;
    unshare(CloneFlags::CLONE_FS)?;
    fchdir(detached::root_of(c"tmpfs")?)?;
    if name.is_absolute() {
        chroot(".")?;
        fchdir(target)?;
    }
    name.parent().map_or(Ok(()), fs::create_dir_all)?;
    mknod(name, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, device)?;
    Ok(if name.is_absolute() { Path::new(".") } else { directory })
}
