//! The process behind a request. The request has its ids; procfs has the rest, and is read only if asked.

use std::cell::OnceCell;
use std::time::Duration;
use std::{fs, thread};

use rustix::thread::CapabilitySet;

use crate::error::Result;
use crate::fs::Caller;
use crate::nowait;

/// A caller goes to sleep just after it has sent its request. On a busy machine, seeing it so can take seconds.
const MAX_LOOKS: usize = 30_000;
const BETWEEN_LOOKS: Duration = Duration::from_micros(100);

#[cfg(target_arch = "x86_64")]
pub const CHOWN_CALLS: &[libc::c_long] =
    &[libc::SYS_fchown, libc::SYS_fchownat, libc::SYS_chown, libc::SYS_lchown];
#[cfg(not(target_arch = "x86_64"))]
pub const CHOWN_CALLS: &[libc::c_long] = &[libc::SYS_fchown, libc::SYS_fchownat];

pub const WRITE_CALLS: &[libc::c_long] =
    &[libc::SYS_write, libc::SYS_pwrite64, libc::SYS_writev, libc::SYS_pwritev, libc::SYS_pwritev2];
/// The other calls that change what a file holds.
pub const RESHAPE_CALLS: &[libc::c_long] =
    &[libc::SYS_truncate, libc::SYS_ftruncate, libc::SYS_fallocate, libc::SYS_copy_file_range];

/// A thread that waits for an answer.
pub struct Process {
    uid: u32,
    gid: u32,
    pub thread_id: u32,
    /// Set if the kernel has said whether the caller may keep setuid bits.
    keeps_set_id: Option<bool>,
    writes_mapping: bool,
    leaves_access_time: bool,
    /// The capability that counts as privilege in this request.
    privilege: CapabilitySet,
    status: OnceCell<Option<Status>>,
}

struct Status {
    groups: Vec<u32>,
    capabilities: CapabilitySet,
}

impl From<&fuser::Request> for Process {
    fn from(request: &fuser::Request) -> Self {
        Self {
            // Only idmapped mounts leave out the ids, and they are not offered.
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            thread_id: request.pid(),
            keeps_set_id: None,
            writes_mapping: false,
            leaves_access_time: false,
            privilege: CapabilitySet::FSETID,
            status: OnceCell::new(),
        }
    }
}

impl Process {
    pub fn keeping_set_id(self, keeps_set_id: Option<bool>) -> Self {
        Self { keeps_set_id, ..self }
    }

    pub fn writing_mapping(self, writes_mapping: bool) -> Self {
        Self { writes_mapping, ..self }
    }

    pub fn leaving_access_time(self, leaves_access_time: bool) -> Self {
        Self { leaves_access_time, ..self }
    }

    pub fn privileged_by(self, privilege: CapabilitySet) -> Self {
        Self { privilege, ..self }
    }

    /// Whether the caller is inside a chown. `None` if procfs will not say.
    pub fn is_in_chown(&self) -> Result<Option<bool>> {
        Ok(self.system_call()?.map(|call| CHOWN_CALLS.contains(&call)))
    }

    /// The system call that the caller is inside. `None` if procfs will not say.
    pub fn system_call(&self) -> Result<Option<libc::c_long>> {
        for _ in 0..MAX_LOOKS {
            match self.read("syscall").unwrap_or_default().split_whitespace().next() {
                Some("running") => nowait::may_wait().map(|()| thread::sleep(BETWEEN_LOOKS))?,
                number => return Ok(number.and_then(|number| number.parse().ok())),
            }
        }
        Ok(None)
    }

    pub fn has(&self, capability: CapabilitySet) -> bool {
        self.status().map_or(self.uid == 0, |status| status.capabilities.contains(capability))
    }

    fn read(&self, file: &str) -> Option<String> {
        // A thread's name may be any bytes.
        let bytes = fs::read(format!("/proc/{}/{file}", self.thread_id)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// `None` for a caller that this process's procfs does not show.
    fn status(&self) -> Option<&Status> {
        self.status.get_or_init(|| self.read_status()).as_ref()
    }

    fn read_status(&self) -> Option<Status> {
        let text = self.read("status")?;
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name));
        let groups = field("Groups:")?.split_whitespace().filter_map(|group| group.parse().ok()).collect();
        let bits = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        // Anybody can have every capability in a user namespace of their own.
        let counts = bits != 0 && self.read("uid_map") == fs::read_to_string("/proc/self/uid_map").ok();
        Some(Status { groups, capabilities: CapabilitySet::from_bits_retain(if counts { bits } else { 0 }) })
    }
}

impl Caller for Process {
    fn uid(&self) -> u32 {
        self.uid
    }

    fn gid(&self) -> u32 {
        self.gid
    }

    fn is_in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.status().is_some_and(|status| status.groups.contains(&gid))
    }

    fn is_privileged(&self) -> bool {
        self.keeps_set_id.unwrap_or_else(|| self.has(self.privilege))
    }

    fn leaves_access_time(&self) -> bool {
        self.leaves_access_time
    }

    fn is_kernel(&self) -> bool {
        true
    }

    fn writes_mapping(&self) -> bool {
        self.writes_mapping
    }
}
