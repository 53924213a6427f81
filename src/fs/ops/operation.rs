//! What every operation that changes something shares: its transaction, its answer to a full disk, and its end.

use crate::fs::error::{Error, Result};
use crate::fs::format::InodeFlags;
use crate::fs::ops::{Caller, FileSystem, FsEvent};
use crate::fs::store::Store;
use crate::fs::wait::Wait;

impl FileSystem {
    /// Runs the one transaction of an operation that only looks.
    pub(super) fn view<T>(
        &self,
        caller: &dyn Caller,
        work: impl FnMut(&mut Store) -> Result<T>,
    ) -> Result<T> {
        self.volume.attempt(caller.wait(), work)
    }

    /// Runs the one transaction of an operation that changes something.
    pub(super) fn operate<T>(
        &self,
        caller: &dyn Caller,
        mut work: impl FnMut(&mut Store) -> Result<T>,
    ) -> Result<T> {
        self.with_room(caller.wait(), || self.update_for(caller, &mut work))
    }

    /// Runs the transaction by which a caller's change takes effect.
    pub(super) fn update_for<T>(
        &self,
        caller: &dyn Caller,
        work: impl FnMut(&mut Store) -> Result<T>,
    ) -> Result<T> {
        if self.current_options().synchronous {
            // A commit will follow.
            caller.wait().check()?;
        }
        self.attempt_update(caller.wait(), work)
    }

    /// Runs one step of a longer change.
    pub(super) fn update<T>(&self, work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.attempt_update(Wait::Allowed, work)
    }

    /// Runs a transaction that changes something, and arms the timer that will commit it.
    pub(super) fn attempt_update<T>(
        &self,
        wait: Wait,
        mut work: impl FnMut(&mut Store) -> Result<T>,
    ) -> Result<T> {
        let value = self.volume.attempt(wait, |store| {
            store.transaction.check_writable()?;
            work(store)
        })?;
        self.schedule_background_work();
        Ok(value)
    }

    /// Runs something that allocates. This is where ENOSPC becomes final: `store` refuses as soon as no block
    /// is available, but some space may only be on its way back, so that is collected for one more try.
    pub(super) fn with_room<T>(&self, wait: Wait, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Error::NoSpace) => wait.check()?,
            result => return result,
        }
        self.reclaim_deleted();
        // Dirty pages reserve tree nodes for the worst case. Writing them back returns what they did not need.
        self.write_back_all();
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
        for inode in [inode].into_iter().chain(other) {
            if self.current_options().synchronous || self.has_any_flag(inode, flags)? {
                return self.sync_change(inode);
            }
        }
        Ok(())
    }
}
