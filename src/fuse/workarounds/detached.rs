//! File systems that are made for this process alone. They are in no mount table, and end with their last descriptor.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::null;

use libc::{
    FSCONFIG_CMD_CREATE, FSCONFIG_SET_STRING, SYS_fsconfig, SYS_fsmount, SYS_fsopen, c_char, c_long, syscall,
};
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use crate::proc;

/// Makes a file system, and mounts it nowhere.
pub fn create(kind: &CStr, options: &[(&CStr, String)]) -> io::Result<OwnedFd> {
    // SAFETY: the name outlives the call, which returns a new descriptor.
    let context = unsafe { owned(syscall(SYS_fsopen, kind.as_ptr(), libc::FSOPEN_CLOEXEC)) }?;
    let configure = |command: libc::fsconfig_command, key: *const c_char, value: *const c_char| {
        // SAFETY: each string is null, or outlives the call.
        Errno::result(unsafe { syscall(SYS_fsconfig, context.as_raw_fd(), command, key, value, 0) })
    };
    for (key, value) in options {
        let value = CString::new(value.as_str())?;
        configure(FSCONFIG_SET_STRING, key.as_ptr(), value.as_ptr())?;
    }
    configure(FSCONFIG_CMD_CREATE, null(), null())?;
    Ok(context)
}

/// The root directory of a new file system.
pub fn root_of(kind: &CStr) -> io::Result<OwnedFd> {
    let context = create(kind, &[])?;
    // SAFETY: the call takes no pointer, and returns a new descriptor.
    unsafe { owned(syscall(SYS_fsmount, context.as_raw_fd(), libc::FSMOUNT_CLOEXEC, 0)) }
}

/// Opens a file of one of the kernel's own file systems. Where that is not mounted, only root can.
pub fn open_in(kind: &CStr, path: &str, access: OFlag) -> io::Result<File> {
    let root = root_of(kind).or_else(|refusal| {
        let mounted = proc::mounts()?.into_iter().find(|mount| mount.kind.as_bytes() == kind.to_bytes());
        File::open(mounted.ok_or(refusal)?.directory).map(OwnedFd::from)
    })?;
    Ok(openat(root, path, access | OFlag::O_CLOEXEC, Mode::empty())?.into())
}

/// # Safety
/// `result` is -1, or a descriptor that nothing else owns.
unsafe fn owned(result: c_long) -> io::Result<OwnedFd> {
    let number = Errno::result(result)? as RawFd;
    // SAFETY: the caller has promised it.
    Ok(unsafe { OwnedFd::from_raw_fd(number) })
}
