//! Reading from procfs what a request leaves out.
//!
//! Limit: a request carries a uid, a gid and a thread id. It does not carry the caller's secondary groups, its
//! capabilities or its system call. The caller sleeps until it has its reply, so procfs shows all three as
//! they were for this request. A caller in another PID namespace may not be shown at all.

use std::time::Duration;
use std::{fs, thread};

use crate::error::Result;
use crate::nowait;

/// A caller goes to sleep just after it has sent its request. On a busy machine, that can take seconds.
const MAX_POLLS: usize = 30_000;
const POLL_INTERVAL: Duration = Duration::from_micros(100);

/// A bit of `CapEff`, numbered as in `linux/capability.h`.
pub type Capability = u64;
pub const CAP_FOWNER: Capability = 1 << 3;
pub const CAP_FSETID: Capability = 1 << 4;
pub const CAP_SYS_ADMIN: Capability = 1 << 21;

pub struct Credentials {
    pub groups: Vec<u32>,
    pub capabilities: u64,
}

/// The kinds of system call that have to be told apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SystemCall {
    Chown,
    Write,
    /// Changes a file's contents, and is not a write.
    OtherChange,
    Other,
}

impl SystemCall {
    fn of(number: libc::c_long) -> Self {
        match number {
            libc::SYS_fchown | libc::SYS_fchownat => Self::Chown,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_chown | libc::SYS_lchown => Self::Chown,
            libc::SYS_write
            | libc::SYS_pwrite64
            | libc::SYS_writev
            | libc::SYS_pwritev
            | libc::SYS_pwritev2 => Self::Write,
            libc::SYS_truncate | libc::SYS_ftruncate | libc::SYS_fallocate | libc::SYS_copy_file_range => {
                Self::OtherChange
            }
            _ => Self::Other,
        }
    }
}

pub fn system_call(thread_id: u32) -> Result<Option<SystemCall>> {
    for _ in 0..MAX_POLLS {
        match read(thread_id, "syscall").unwrap_or_default().split_whitespace().next() {
            Some("running") => nowait::may_wait()?,
            number => return Ok(number.and_then(|number| number.parse().ok()).map(SystemCall::of)),
        }
        thread::sleep(POLL_INTERVAL);
    }
    Ok(None)
}

pub fn credentials(thread_id: u32) -> Option<Credentials> {
    let text = read(thread_id, "status")?;
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
    let groups = field("Groups:")?.split_whitespace().filter_map(|group| group.parse().ok()).collect();
    let bits = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
    // Any user can have every capability in a new user namespace, so only those in the daemon's count.
    let counts = bits != 0 && read(thread_id, "uid_map") == fs::read_to_string("/proc/self/uid_map").ok();
    Some(Credentials { groups, capabilities: if counts { bits } else { 0 } })
}

fn read(thread_id: u32, file: &str) -> Option<String> {
    // A thread's name may be any bytes.
    let bytes = fs::read(format!("/proc/{thread_id}/{file}")).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
