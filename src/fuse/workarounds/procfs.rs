//! Reading from procfs what a request leaves out.
//!
//! Limit: a request carries a uid, a gid and a thread id. It does not carry the caller's secondary groups, its
//! capabilities or its system call. The caller sleeps until it has its reply, so procfs shows all three as
//! they were for this request. A caller in another PID namespace may not be shown at all.

use std::thread;
use std::time::Duration;

use crate::fs::error::Result;
use crate::fs::wait::Wait;
use crate::proc;

/// A caller goes to sleep just after it has sent its request. On a busy machine, that can take seconds.
const MAX_POLLS: usize = 30_000;
const POLL_INTERVAL: Duration = Duration::from_micros(100);

/// A bit of `CapEff`, numbered as in `linux/capability.h`.
pub type Capability = u64;
pub const CAP_FOWNER: Capability = 1 << 3;
pub const CAP_FSETID: Capability = 1 << 4;
pub const CAP_SYS_ADMIN: Capability = 1 << 21;

/// A thread's own credentials. All ids are as the daemon sees them.
pub struct Credentials {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub capabilities: u64,
    /// `None` if it is the daemon's.
    pub namespace: Option<UserNamespace>,
}

/// The lines of `uid_map` and `gid_map`: the first id inside, the first id outside, and how many.
pub struct UserNamespace {
    uids: Vec<[u32; 3]>,
    gids: Vec<[u32; 3]>,
}

impl UserNamespace {
    fn parse_map(text: &str) -> Vec<[u32; 3]> {
        let numbers: Vec<u32> = text.split_whitespace().map_while(|word| word.parse().ok()).collect();
        numbers.as_chunks().0.to_vec()
    }

    pub fn maps(&self, (uid, gid): (u32, u32)) -> bool {
        let has = |map: &[[u32; 3]], id: u32| {
            map.iter().any(|&[_, outside, count]| id.checked_sub(outside).is_some_and(|index| index < count))
        };
        has(&self.uids, uid) && has(&self.gids, gid)
    }

    pub fn root(&self) -> Option<u32> {
        self.uids.iter().find_map(|&[inside, outside, _]| (inside == 0).then_some(outside))
    }
}

/// The kinds of system call that have to be told apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SystemCall {
    Chown,
    Write,
    /// Changes a file's contents, and is not a write.
    OtherChange,
    Seek,
    Other,
}

impl SystemCall {
    fn of(number: libc::c_long) -> Self {
        match number {
            libc::SYS_fchown | libc::SYS_fchownat => Self::Chown,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_chown | libc::SYS_lchown => Self::Chown,
            // fchown32, chown32 and fchownat of a 32-bit program. The 64-bit calls so numbered change no file.
            // lchown32 is left out, since the 64-bit call with its number does.
            #[cfg(target_arch = "x86_64")]
            207 | 212 | 298 => Self::Chown,
            libc::SYS_write
            | libc::SYS_pwrite64
            | libc::SYS_writev
            | libc::SYS_pwritev
            | libc::SYS_pwritev2 => Self::Write,
            libc::SYS_truncate | libc::SYS_ftruncate | libc::SYS_fallocate | libc::SYS_copy_file_range => {
                Self::OtherChange
            }
            libc::SYS_lseek => Self::Seek,
            _ => Self::Other,
        }
    }
}

/// Never call this for a request that execve can send, such as FLUSH. execve holds a lock that this read waits
/// for, and so would every reader of that process's `stat`, `ps` among them.
pub fn system_call(thread_id: u32, wait: Wait) -> Result<Option<SystemCall>> {
    for _ in 0..MAX_POLLS {
        match proc::text(thread_id, "syscall").unwrap_or_default().split_whitespace().next() {
            Some("running") => wait.check()?,
            number => return Ok(number.and_then(|number| number.parse().ok()).map(SystemCall::of)),
        }
        thread::sleep(POLL_INTERVAL);
    }
    Ok(None)
}

pub fn credentials(thread_id: u32) -> Option<Credentials> {
    let status = proc::text(thread_id, "status")?;
    let (groups, capabilities) = (proc::ids(&status, "Groups").collect(), capabilities_in(&status)?);
    // The real, effective and saved ids come before the one that is used for files.
    let for_files = |name| proc::ids(&status, name).nth(3);
    let uid_map = proc::text(thread_id, "uid_map").unwrap_or_default();
    let namespace = if uid_map == proc::text("self", "uid_map").unwrap_or_default() {
        None
    } else {
        let gids = UserNamespace::parse_map(&proc::text(thread_id, "gid_map")?);
        Some(UserNamespace { uids: UserNamespace::parse_map(&uid_map), gids })
    };
    Some(Credentials { uid: for_files("Uid")?, gid: for_files("Gid")?, groups, capabilities, namespace })
}

/// Whether this process has CAP_SYS_ADMIN, which MNT_FORCE and MS_REMOUNT need.
pub fn has_sys_admin() -> bool {
    proc::text("self", "status")
        .and_then(|text| capabilities_in(&text))
        .is_some_and(|all| all & CAP_SYS_ADMIN != 0)
}

fn capabilities_in(status: &str) -> Option<u64> {
    u64::from_str_radix(proc::field(status, "CapEff")?, 16).ok()
}
