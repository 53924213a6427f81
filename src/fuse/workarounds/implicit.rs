//! Changes that come with a write or a chown, though the program did not ask for them.
//!
//! Limit: before such a call the kernel sends a SETATTR and a REMOVEXATTR of its own, to drop the file's
//! privileges, and after a failed `O_DIRECT` write it sends a truncate. Nothing marks these requests. Obeying
//! them would change a file for a call that then fails, so [`calls`](super::calls) is asked which system call
//! the caller is in. In the other direction, a reply to WRITE cannot say that a setuid bit is gone.
//!
//! overlayfs meets the same limit twice. It copies a file up with a chown and a truncate that are to drop no
//! privileges. And it writes as its mounter, so only its SETATTR says that the program's write is to drop them.

use std::sync::atomic::Ordering::SeqCst;

use super::calls::SystemCall;
use super::procfs::CAP_FOWNER;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{CAPABILITIES, Caller, Metadata, SetMetadata, SetTime, Written, XattrMode};
use crate::fuse::{Bridge, Requester};

impl Bridge {
    /// SETATTR. If it sets nothing, it is either `chown(-1, -1)` or the prelude to a write to a privileged
    /// program. The write drops the privileges itself, so only the chown has an effect here.
    pub fn set_metadata(&self, caller: &Requester, inode: InodeNo, set: &SetMetadata) -> Result<Metadata> {
        if let Some(size) = set.size
            && self.has_refused_write.load(SeqCst)
            && let file = self.files.stat(caller, inode)?
            && file.size == size
            && caller.system_call()? == Some(SystemCall::Write)
        {
            // After a failed O_DIRECT write the kernel truncates to the old size, which is to change nothing.
            return Ok(file);
        }
        if (SetMetadata { changed: None, ..*set }) != SetMetadata::default() {
            if set.modified.is_some() {
                self.writers.note_times(inode);
            }
            let keeps_privileges = self.is_privileged_copy_up(caller, inode, set)?;
            let mut set = self.owner.leave_out_of(set);
            // Under `-o writeback` a plain touch comes with the kernel's clock, yet an append-only file allows it.
            if set.changed.is_some_and(|now| set.modified == Some(SetTime::To(now))) {
                set.modified = Some(SetTime::Now);
            }
            return self.files.set_metadata(caller, inode, &SetMetadata { keeps_privileges, ..set });
        }
        let file = self.files.stat(caller, inode)?;
        if self.own_calls.file_of(caller).is_some() {
            return Ok(file);
        }
        let is_allowed = !loses_set_id(caller, &file)
            || self.owner.uid.unwrap_or(file.uid) == caller.uid()
            || caller.has(CAP_FOWNER, Some((file.uid, file.gid)));
        let drop_set_id =
            || self.files.set_metadata(caller, inode, &SetMetadata { drop_set_id: true, ..*set });
        match caller.system_call()? {
            _ if caller.has_lent_credentials() && !caller.is_privileged() => drop_set_id(),
            Some(SystemCall::Chown) | None if is_allowed => drop_set_id(),
            Some(SystemCall::Chown) => Err(Error::NotPermitted),
            _ => Ok(file),
        }
    }

    /// Whether overlayfs is giving its owner or size to the copy of a program with privileges. The copy has no
    /// name yet, and the caller is in whichever system call first changes the file.
    fn is_privileged_copy_up(&self, caller: &Requester, inode: InodeNo, set: &SetMetadata) -> Result<bool> {
        if set.size.is_none() && (set.uid.is_none() || set.gid.is_none()) {
            return Ok(false);
        }
        let file = self.files.stat(caller, inode)?;
        if file.links > 0 || set.size.is_some_and(|size| size < file.size) {
            return Ok(false);
        }
        let is_privileged = u32::from(file.permissions) & (libc::S_ISUID | libc::S_ISGID) != 0
            || match self.files.xattr(caller, inode, CAPABILITIES) {
                Err(Error::NoAttribute) => false,
                found => found.map(|_| true)?,
            };
        // After a chown or a truncate of the program's own, the privileges would go anyway.
        Ok(is_privileged && caller.system_call()? == Some(SystemCall::Other))
    }

    /// REMOVEXATTR. The kernel removes a program's capabilities before a write or a chown, even if that is then
    /// refused. Such a request is ignored, because the change drops them in its own transaction.
    pub fn remove_xattr(&self, caller: &Requester, inode: InodeNo, name: &[u8]) -> Result<()> {
        let is_change = |call| match call {
            // Under `-o writeback` the write comes later, as pages, which drop nothing.
            SystemCall::Write => !self.files.kernel_caches_writes(),
            SystemCall::Chown | SystemCall::OtherChange => true,
            SystemCall::Seek | SystemCall::Other => false,
        };
        if name == CAPABILITIES
            && (self.own_calls.file_of(caller).is_some() || caller.system_call()?.is_some_and(is_change))
        {
            return Ok(());
        }
        self.files.set_xattr(caller, inode, name, None, XattrMode::Replace)
    }

    /// Notes the errors after which the kernel truncates a file back, for [`Bridge::set_metadata`].
    pub fn note_failed_write(&self, error: &Error) {
        use Error::{FileTooLarge, Invalid, NoSpace, Protected};
        self.has_refused_write
            .fetch_or(matches!(error, FileTooLarge | NoSpace | Invalid(_) | Protected(_)), SeqCst);
    }

    /// Returns the count for the reply. The kernel expects a write to change the size and the times, so it
    /// has to be told only of a new mode.
    pub fn finish_write(&self, inode: InodeNo, written: Written) -> usize {
        if written.mode_changed {
            self.note_stale_mode(inode);
            self.drop_attributes(inode);
        }
        written.bytes
    }
}

/// Whether a chown would change the file's mode.
fn loses_set_id(caller: &Requester, file: &Metadata) -> bool {
    let has = |bits| u32::from(file.permissions) & bits != 0;
    let keeps_set_gid = || {
        !has(libc::S_IXGRP) && (caller.is_in_group(file.gid) || caller.is_privileged_over(file.uid, file.gid))
    };
    file.kind != FileKind::Directory && (has(libc::S_ISUID) || (has(libc::S_ISGID) && !keeps_set_gid()))
}
