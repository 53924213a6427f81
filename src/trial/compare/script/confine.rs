//! Makes everything read-only for a command, except the directories that it is meant to work in.
//!
//! A script with lines taken out is no longer what its author wrote: without its `cd`, an `rm -r *` lands
//! somewhere else. So shrunken scripts run only this way, in a mount namespace of their own.

use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::unistd::chdir;

use crate::trial::harness::namespace::{NONE, own_mounts};

/// The command starts in `workdir`. Where the kernel will not confine it, it fails to start.
pub fn confine(command: &mut Command, workdir: &Path, temporary: &Path) -> io::Result<()> {
    let c_string = |path: &Path| CString::new(path.as_os_str().as_encoded_bytes());
    let writable = [c_string(workdir)?, c_string(temporary)?];
    let enter_namespace = own_mounts(MsFlags::MS_PRIVATE);
    let enter = move || {
        enter_namespace()?;
        set_read_only(c"/", true)?;
        for directory in writable.iter().map(CString::as_c_str) {
            mount(Some(directory), directory, NONE, MsFlags::MS_BIND, NONE)?;
            set_read_only(directory, false)?;
        }
        // The current directory is still on the read-only mount, beneath the new bind mount.
        Ok(chdir(writable[0].as_c_str())?)
    };
    // SAFETY: between fork and exec, `enter` only makes system calls, on memory that was prepared above.
    unsafe { command.pre_exec(enter) };
    Ok(())
}

/// Applies to the mount at `path` and all below it.
fn set_read_only(path: &CStr, read_only: bool) -> nix::Result<()> {
    let (attr_set, attr_clr) =
        if read_only { (libc::MOUNT_ATTR_RDONLY, 0) } else { (0, libc::MOUNT_ATTR_RDONLY) };
    let change = libc::mount_attr { attr_set, attr_clr, propagation: 0, userns_fd: 0 };
    // SAFETY: no crate wraps mount_setattr. The path and the structure outlive the call, and the size is right.
    let status = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            libc::AT_FDCWD,
            path.as_ptr(),
            libc::AT_RECURSIVE,
            &raw const change,
            size_of_val(&change),
        )
    };
    Errno::result(status).map(drop)
}
