//! A mount namespace for a command. An ordinary user may have one only inside a user namespace.

use std::ffi::CStr;

use nix::fcntl::{OFlag, open};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{getegid, geteuid, write};

/// For the arguments of `mount` that are left out.
pub const NONE: Option<&CStr> = None;

/// Returns the step that enters a new namespace, whose mounts show nowhere else. `propagation` is `MS_SLAVE` or
/// `MS_PRIVATE`. The step only makes system calls, so it may run between fork and exec.
pub fn own_mounts(propagation: MsFlags) -> impl Fn() -> nix::Result<()> {
    let identity = [
        (c"/proc/self/setgroups", "deny".to_string()),
        (c"/proc/self/uid_map", format!("{0} {0} 1", geteuid())),
        (c"/proc/self/gid_map", format!("{0} {0} 1", getegid())),
    ];
    move || {
        if unshare(CloneFlags::CLONE_NEWNS).is_err() {
            unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
            for (file, text) in &identity {
                write(open(*file, OFlag::O_WRONLY, Mode::empty())?, text.as_bytes())?;
            }
        }
        mount(NONE, c"/", NONE, MsFlags::MS_REC | propagation, NONE)
    }
}
