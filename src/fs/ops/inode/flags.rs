//! What the flags of chattr(1) forbid and ask for.
//!
//! The kernel does not know a FUSE file's flags, so unlike permissions they are checked here for every caller.
//! Each check is made in the transaction of the change itself, so no change slips past a concurrent chattr.

use crate::fs::error::{Error, Result};
use crate::fs::format::{Feature, FileKind, InodeFlags, InodeNo};
use crate::fs::ops::inode::access;
use crate::fs::ops::{Caller, FileSystem};
use crate::fs::store::{File, Store};

const IMMUTABLE: Error = Error::Protected("immutable");
const APPEND_ONLY: Error = Error::Protected("append-only");

/// Root, whom no flag binds: for building a tree that is to have flags, and for files that get no name.
pub struct Restorer;

impl Caller for Restorer {
    fn uid(&self) -> u32 {
        0
    }

    fn gid(&self) -> u32 {
        0
    }

    fn ignores_flags(&self) -> bool {
        true
    }
}

/// Comes before any change to a file, and fails if it is immutable.
pub fn check_change(caller: &dyn Caller, file: &File) -> Result<()> {
    if file.flags().contains(InodeFlags::IMMUTABLE) && !caller.ignores_flags() {
        return Err(IMMUTABLE);
    }
    // A commit will follow.
    if file.flags().intersects(InodeFlags::SYNC | InodeFlags::DIRECTORY_SYNC) {
        caller.wait().check()?;
    }
    Ok(())
}

/// As [`check_change`], for a change that does more than add to the file. Append-only forbids that too.
pub fn check_rewrite(caller: &dyn Caller, file: &File) -> Result<()> {
    check_change(caller, file)?;
    if file.flags().contains(InodeFlags::APPEND) && !caller.ignores_flags() {
        return Err(APPEND_ONLY);
    }
    Ok(())
}

/// Gives a file the flags `new`, if the caller may. The caller saves the file.
pub fn set(store: &mut Store, caller: &dyn Caller, file: &mut File, new: InodeFlags) -> Result<()> {
    let changed = file.flags() ^ new;
    access::check_owner(caller, file)?;
    if changed.intersects(InodeFlags::PROTECTING) && !caller.is_kernel() && !caller.is_privileged() {
        return Err(Error::NotPermitted);
    }
    if !InodeFlags::possible_for(file.kind()).contains(new) {
        return Err(Error::Unsupported);
    }
    // A file that stays immutable keeps its other flags too.
    if !changed.is_empty() && new.contains(InodeFlags::IMMUTABLE) {
        check_change(caller, file)?;
    }
    if !new.is_empty() {
        store.transaction.use_feature(Feature::InodeFlags);
    }
    file.set_flags(new);
    Ok(())
}

impl FileSystem {
    /// Comes before a chattr. What was written or stored while that was allowed must be kept, so it goes to the
    /// disk before a flag that would refuse it. Call it with no lock held.
    pub(in crate::fs::ops) fn prepare_for_flags(&self, inode: InodeNo, new: InodeFlags) -> Result<()> {
        // An immutable file cannot be written again, which is how a refused store's error usually ends.
        self.active.enter(inode).write_back_error.clear_if_reported();
        if new.intersects(InodeFlags::PROTECTING) && self.metadata(inode)?.kind == FileKind::File {
            self.flush_mapped_pages(inode);
            self.write_back_unasked(&self.active.enter(inode));
        }
        Ok(())
    }

    /// False on a disk where chattr was never used. Once true, it stays so.
    pub fn may_have_flags(&self) -> bool {
        self.journal().has_feature(Feature::InodeFlags)
    }

    /// Whether a file has any of `flags`. On a disk where chattr was never used, no inode is read.
    pub(in crate::fs::ops) fn has_any_flag(&self, inode: InodeNo, flags: InodeFlags) -> Result<bool> {
        if !self.may_have_flags() {
            return Ok(false);
        }
        self.volume.transact(|store| Ok(store.file(inode)?.flags().intersects(flags)))
    }
}
