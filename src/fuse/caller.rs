//! The thread behind a request. The request carries its ids and some flags. Its groups and capabilities cost a
//! read of procfs, which is made only if the file system asks for them.

use std::cell::OnceCell;

use super::workarounds::procfs::{self, CAP_FSETID, Capability, Credentials, SystemCall};
use crate::error::Result;
use crate::fs::Caller;

/// A thread that waits for a reply.
pub struct Requester {
    uid: u32,
    gid: u32,
    pub thread_id: u32,
    /// Set if the kernel has said whether the caller may keep setuid bits.
    pub keeps_set_id: Option<bool>,
    pub writes_mapping: bool,
    pub leaves_access_time: bool,
    /// The capability that counts as privilege in this request.
    pub privilege: Capability,
    credentials: OnceCell<Option<Credentials>>,
}

impl From<&fuser::Request> for Requester {
    fn from(request: &fuser::Request) -> Self {
        Self {
            // Only idmapped mounts leave out the ids, and they are not offered.
            uid: request.uid().unwrap_or(u32::MAX),
            gid: request.gid().unwrap_or(u32::MAX),
            thread_id: request.pid(),
            keeps_set_id: None,
            writes_mapping: false,
            leaves_access_time: false,
            privilege: CAP_FSETID,
            credentials: OnceCell::new(),
        }
    }
}

impl Requester {
    /// The system call that the thread is in. `None` if procfs does not show it.
    pub fn system_call(&self) -> Result<Option<SystemCall>> {
        procfs::system_call(self.thread_id)
    }

    /// Where procfs does not show the thread, only root counts as having a capability.
    pub fn has(&self, capability: Capability) -> bool {
        self.credentials().map_or(self.uid == 0, |it| it.capabilities & capability != 0)
    }

    fn credentials(&self) -> Option<&Credentials> {
        self.credentials.get_or_init(|| procfs::credentials(self.thread_id)).as_ref()
    }
}

impl Caller for Requester {
    fn uid(&self) -> u32 {
        self.uid
    }

    fn gid(&self) -> u32 {
        self.gid
    }

    fn is_in_group(&self, gid: u32) -> bool {
        self.gid == gid || self.credentials().is_some_and(|it| it.groups.contains(&gid))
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
