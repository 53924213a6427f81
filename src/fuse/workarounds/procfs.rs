//! Reading from procfs what a request leaves out.
//!
//! Limit: a request carries a uid, a gid and a thread id. It does not carry the caller's secondary groups or its
//! capabilities. The caller sleeps until it has its reply, so procfs shows both as they were for this request.
//! A caller in another PID namespace may not be shown at all.

use std::fmt::Display;
use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use crate::proc;

/// False if the daemon has a PID namespace without a procfs of its own. A request's id is then another thread's there.
static SHOWS_CALLERS: LazyLock<bool> = LazyLock::new(|| {
    fs::read_link("/proc/self").is_ok_and(|id| id.as_os_str() == &*std::process::id().to_string())
});

/// A bit of `CapEff`, numbered as in `linux/capability.h`.
pub type Capability = u64;
pub const CAP_FOWNER: Capability = 1 << 3;
pub const CAP_FSETID: Capability = 1 << 4;
pub const CAP_SYS_ADMIN: Capability = 1 << 21;
pub const CAP_SYS_NICE: Capability = 1 << 23;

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

/// One of a caller's files in procfs.
pub fn path_of(thread_id: u32, file: impl Display) -> Option<PathBuf> {
    SHOWS_CALLERS.then(|| proc::path(thread_id, file))
}

pub fn text_of(thread_id: u32, file: impl Display) -> Option<String> {
    SHOWS_CALLERS.then(|| proc::text(thread_id, file))?
}

pub fn credentials(thread_id: u32) -> Option<Credentials> {
    let status = text_of(thread_id, "status")?;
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
    daemon_has(CAP_SYS_ADMIN)
}

pub fn daemon_has(capability: Capability) -> bool {
    proc::text("self", "status")
        .and_then(|text| capabilities_in(&text))
        .is_some_and(|all| all & capability != 0)
}

fn capabilities_in(status: &str) -> Option<u64> {
    u64::from_str_radix(proc::field(status, "CapEff")?, 16).ok()
}
