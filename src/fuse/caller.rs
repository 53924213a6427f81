//! The thread behind a request. The request carries its ids and some flags. Its groups and capabilities cost a
//! read of procfs, which is made only if the file system asks for them.
//!
//! A request's ids are not always the thread's own. overlayfs works on its layers with the credentials of whoever
//! mounted it, and an NFS server with its client's. procfs does not show such *lent* credentials. They count as
//! privileged if they are root's: the machine's, or that of the thread's user namespace.

use std::cell::{Cell, OnceCell};

use super::owner::ShownOwner;
use super::workarounds::calls::{Call, SystemCall};
use super::workarounds::procfs::{self, CAP_FSETID, Capability, Credentials};
use crate::fs::Caller;
use crate::fs::error::Result;
use crate::fs::wait::Wait;

/// A thread that waits for a reply.
pub struct Requester {
    /// Its uid and gid. Under `-o idmap` only a request that creates a file has them.
    ids: Option<(u32, u32)>,
    pub thread_id: u32,
    /// Set if the kernel has said whether the caller may keep setuid bits.
    pub keeps_set_id: Option<bool>,
    /// Set if it has said whether an ACL from this caller leaves the setgid bit. procfs may show other ids, or none.
    pub keeps_set_gid: Option<bool>,
    pub writes_mapping: bool,
    pub writes_directly: bool,
    pub syncs_data: bool,
    pub syncs_metadata: bool,
    /// Under `-o writeback` the kernel dates changes of contents itself.
    pub has_dated_change: bool,
    pub may_append: bool,
    /// The request only passes on times that programs have already seen, which no flag may refuse.
    pub ignores_flags: bool,
    pub leaves_access_time: bool,
    /// Lent credentials give no privilege that the thread lacks: setuid bits go by who the program is.
    pub answers_for_program: bool,
    /// The capability that counts as privilege in this request.
    pub privilege: Capability,
    /// A file's stored ids are judged as the kernel sees them, through this.
    pub shown_owner: ShownOwner,
    /// Refused on a reader, until the request is found to be brief.
    wait: Cell<Wait>,
    credentials: OnceCell<Option<Credentials>>,
}

impl From<&fuser::Request> for Requester {
    fn from(request: &fuser::Request) -> Self {
        Self {
            ids: request.uid().zip(request.gid()),
            thread_id: request.pid(),
            keeps_set_id: None,
            keeps_set_gid: None,
            writes_mapping: false,
            writes_directly: false,
            syncs_data: false,
            syncs_metadata: false,
            has_dated_change: false,
            may_append: false,
            ignores_flags: false,
            leaves_access_time: false,
            answers_for_program: false,
            privilege: CAP_FSETID,
            shown_owner: ShownOwner::default(),
            wait: Wait::Refused.into(),
            credentials: OnceCell::new(),
        }
    }
}

impl Requester {
    /// The caller of a request that may create a file. An idmapped mount has mapped the ids in `owner`.
    pub fn creating(request: &fuser::Request, owner: Option<fuser::Owner>) -> Self {
        let caller = Self::from(request);
        Self { ids: owner.map(|owner| (owner.uid, owner.gid)).or(caller.ids), ..caller }
    }

    /// Where neither the request nor procfs has the ids, they are those of no user.
    fn ids(&self) -> (u32, u32) {
        let of_thread = || self.credentials().map(|thread| (thread.uid, thread.gid));
        self.ids.or_else(of_thread).unwrap_or((u32::MAX, u32::MAX))
    }

    /// The system call that the thread is in. `None` if procfs does not show it.
    pub fn call(&self) -> Result<Option<Call>> {
        Call::of(self.thread_id, self.wait())
    }

    pub fn system_call(&self) -> Result<Option<SystemCall>> {
        Ok(self.call()?.map(|call| call.kind()))
    }

    /// Comes first in a request that waits for other requests, or takes long. It sends the request to a worker.
    pub fn leave_reader(&self) -> Result<()> {
        self.wait().check()
    }

    pub fn has_lent_credentials(&self) -> bool {
        self.credentials().is_some_and(|thread| thread.uid != self.uid())
    }

    /// Whether it has a capability over a file with this uid and gid or, given none, over everything.
    /// Where procfs does not show the thread, only root counts as having one.
    pub fn has(&self, capability: Capability, owner: Option<(u32, u32)>) -> bool {
        let Some(thread) = self.credentials() else { return self.uid() == 0 };
        let ShownOwner { uid: shown_uid, gid: shown_gid } = self.shown_owner;
        let owner = owner.map(|(uid, gid)| (shown_uid.unwrap_or(uid), shown_gid.unwrap_or(gid)));
        // Any user can have every capability in a new user namespace. There they reach only the ids that it maps.
        let reaches = thread.namespace.as_ref().is_none_or(|it| owner.is_some_and(|owner| it.maps(owner)));
        let thread_has = reaches && thread.capabilities & capability != 0;
        if !self.has_lent_credentials() {
            return thread_has;
        }
        let is_root_of_namespace = thread.namespace.as_ref().is_some_and(|it| it.root() == Some(self.uid()));
        (self.uid() == 0 || (reaches && is_root_of_namespace)) && (thread_has || !self.answers_for_program)
    }

    fn credentials(&self) -> Option<&Credentials> {
        self.credentials.get_or_init(|| procfs::credentials(self.thread_id)).as_ref()
    }
}

impl Caller for Requester {
    fn uid(&self) -> u32 {
        self.ids().0
    }

    fn gid(&self) -> u32 {
        self.ids().1
    }

    fn is_in_group(&self, gid: u32) -> bool {
        let gid = self.shown_owner.gid.unwrap_or(gid);
        if self.answers_for_program && self.has_lent_credentials() && self.uid() == 0 {
            return self
                .credentials()
                .is_some_and(|thread| thread.gid == gid || thread.groups.contains(&gid));
        }
        self.gid() == gid || self.credentials().is_some_and(|thread| thread.groups.contains(&gid))
    }

    fn is_privileged(&self) -> bool {
        match self.keeps_set_id {
            // The kernel has judged the lent credentials.
            Some(true) if self.answers_for_program && self.has_lent_credentials() => {
                self.has(self.privilege, None)
            }
            Some(keeps) => keeps,
            None => self.has(self.privilege, None),
        }
    }

    fn is_privileged_over(&self, uid: u32, gid: u32) -> bool {
        self.is_privileged() || self.has(self.privilege, Some((uid, gid)))
    }

    fn keeps_set_gid(&self) -> Option<bool> {
        self.keeps_set_gid
    }

    fn may_append(&self) -> bool {
        self.may_append
    }

    fn ignores_flags(&self) -> bool {
        self.ignores_flags
    }

    fn leaves_access_time(&self) -> bool {
        self.leaves_access_time
    }

    fn wait(&self) -> Wait {
        self.wait.get()
    }

    fn allow_waiting(&self) {
        self.wait.set(Wait::Allowed);
    }

    fn is_kernel(&self) -> bool {
        true
    }

    fn thread_id(&self) -> Option<u32> {
        Some(self.thread_id).filter(|&id| id != 0)
    }

    fn has_dated_change(&self) -> bool {
        self.has_dated_change
    }

    fn writes_mapping(&self) -> bool {
        self.writes_mapping
    }

    fn writes_directly(&self) -> bool {
        self.writes_directly
    }

    fn syncs_data(&self) -> bool {
        self.syncs_data
    }

    fn syncs_metadata(&self) -> bool {
        self.syncs_metadata
    }
}
