//! What a command's process does between fork and exec: it moves its job's mount to the usual path, and changes user.
//!
//! Programs store absolute paths in their files. So commands that run side by side each get a mount namespace, in
//! which their own mount lies at the path that the setup saw. A user who is not root needs a user namespace for that.

use std::ffi::{CStr, CString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{chdir, getegid, geteuid, setgid, setgroups, setuid, write};

use super::account::RunAs;

/// Makes `command` start in the mount at `own`, which it sees at `usual`.
pub fn start_in(command: &mut Command, own: &Path, usual: &Path) -> io::Result<()> {
    command.env("PWD", usual);
    if own == usual {
        command.current_dir(usual);
        return Ok(());
    }
    let (own, usual) =
        (CString::new(own.as_os_str().as_bytes())?, CString::new(usual.as_os_str().as_bytes())?);
    let [uid_map, gid_map] = [geteuid().as_raw(), getegid().as_raw()].map(|id| format!("{id} {id} 1"));
    let enter = move || {
        const NONE: Option<&CStr> = None;
        if unshare(CloneFlags::CLONE_NEWNS).is_err() {
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
            for (file, text) in [
                (c"/proc/self/setgroups", "deny"),
                (c"/proc/self/uid_map", &uid_map),
                (c"/proc/self/gid_map", &gid_map),
            ] {
                write(open(file, OFlag::O_WRONLY, Mode::empty())?, text.as_bytes())?;
            }
        }
        // Otherwise the next mount would show in the other namespaces too.
        mount(NONE, c"/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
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
