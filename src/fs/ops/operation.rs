//! What every operation that changes something shares: its transaction, its answer to a full disk, and its end.

use std::sync::atomic::Ordering::Relaxed;

use crate::fs::error::{Error, Result};
use crate::fs::format::InodeFlags;
use crate::fs::nowait;
use crate::fs::ops::{Caller, FileSystem, FsEvent, User};
use crate::fs::store::Store;

impl FileSystem {
    /// Runs the one transaction of an operation.
    pub(super) fn operate<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.begin_operation()?;
        self.with_room(|| self.update(&mut work))
    }

    /// Under `-o sync` or `chattr +S` an operation ends in a commit, when it is too late to start again. So ask now.
    pub(super) fn begin_operation(&self) -> Result<()> {
        let may_commit = self.current_options().synchronous || self.has_met_sync_flag.load(Relaxed);
        if may_commit { nowait::may_wait() } else { Ok(()) }
    }

    /// Runs a transaction that changes something, and arms the timer that will commit it.
    pub(super) fn update<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        let value = self.volume.transact(|store| {
            store.transaction.check_writable()?;
            work(store)
        })?;
        self.schedule_background_work();
        Ok(value)
    }

    /// Runs something that allocates. This is where ENOSPC becomes final: `store` refuses as soon as no block
    /// is available, but some space may only be on its way back, so that is collected for one more try.
    pub(super) fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Error::NoSpace) => {}
            result => return result,
        }
        // A file that was just deleted keeps its blocks until the kernel forgets it, and it is freed.
        if let Some(kernel) = self.kernel() {
            kernel.await_forgets()?;
        }
        self.reclaim_all()?;
        // Dirty pages reserve tree nodes for the worst case. Writing them back returns what they did not need.
        self.write_back_all()?;
        attempt()
    }

    /// Tells the observers of an operation that succeeded and, under `-o sync` or `chattr +S`, makes it durable.
    pub(super) fn finish_operation(&self, caller: &dyn Caller, event: &FsEvent) -> Result<()> {
        self.probe.tell(|listener| listener.changed(event));
        self.observers.read().iter().for_each(|observer| observer(caller, event));
        let for_names = InodeFlags::SYNC | InodeFlags::DIRECTORY_SYNC;
        let (inode, other, flags) = match *event {
            FsEvent::Synced { .. } => return Ok(()),
            FsEvent::Wrote { inode, .. }
            | FsEvent::RangeReplaced { inode }
            | FsEvent::Fallocated { inode, .. }
            | FsEvent::MetadataSet { inode, .. }
            | FsEvent::XattrSet { inode, .. } => (inode, None, InodeFlags::SYNC),
            FsEvent::Created { parent, .. }
            | FsEvent::Linked { parent, .. }
            | FsEvent::Removed { parent, .. } => (parent, None, for_names),
            FsEvent::Renamed { from, to, .. } => (to.0, Some(from.0), for_names),
        };
        // The change is made, so the request cannot start again.
        nowait::allow_waiting(|| {
            for inode in [inode].into_iter().chain(other) {
                if self.current_options().synchronous || self.has_any_flag(inode, flags)? {
                    self.has_met_sync_flag.fetch_or(!self.current_options().synchronous, Relaxed);
                    // This fsync is no call of the kernel's, so it must pass the interceptor by: that may wait for
                    // a page which the write has locked.
                    return self.fsync(&User::ROOT, inode);
                }
            }
            Ok(())
        })
    }
}
