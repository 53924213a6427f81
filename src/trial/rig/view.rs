//! What a command's process does between fork and exec: it moves its job's mount to the usual path, and changes user.
//!
//! Programs store absolute paths in their files. So commands that run side by side each get a mount namespace, in
//! which their own mount lies at the path that the setup saw.

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::unistd::{chdir, setgid, setgroups, setuid};

use super::account::RunAs;
use crate::trial::harness::namespace::{NONE, own_mounts};

/// Makes `command` start in the mount at `own`, which it sees at `usual`.
pub fn start_in(command: &mut Command, own: &Path, usual: &Path) -> io::Result<()> {
    command.env("PWD", usual);
    if own == usual {
        command.current_dir(usual);
        return Ok(());
    }
    let (own, usual) =
        (CString::new(own.as_os_str().as_bytes())?, CString::new(usual.as_os_str().as_bytes())?);
    let enter_namespace = own_mounts(MsFlags::MS_SLAVE);
    let enter = move || {
        enter_namespace()?;
        mount(Some(&*own), &*usual, NONE, MsFlags::MS_BIND, NONE)?;
        chdir(&*usual)?;
        // The command keeps its own orphans until it ends, or the end of another job would kill them.
        Ok(nix::sys::prctl::set_child_subreaper(true)?)
    };
    // SAFETY: the closure only makes system calls, with strings that were built before the fork.
    unsafe { command.pre_exec(enter) };
    Ok(())
}

/// Makes `command` run as `user`. Call it after [`start_in`], which needs root's privileges.
pub fn become_user(command: &mut Command, user: &RunAs) {
    let RunAs { name, uid, gid, groups, home } = user.clone();
    command.env("USER", &name).env("LOGNAME", &name).env("HOME", home);
    let change = move || {
        setgroups(&groups)?;
        setgid(gid)?;
        Ok(setuid(uid)?)
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(change) };
}
