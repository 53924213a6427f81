//! fsync and sync: write back, then commit.

use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::journal::Route;
use crate::fs::ops::at_once::Job;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::{Caller, FileSystem, FsCall, FsEvent, User};
use crate::fs::wait::Wait;

impl FileSystem {
    /// Makes one file durable, with every change of names and metadata so far.
    /// Reports any earlier failure to write the file's data.
    pub fn fsync(&self, caller: &dyn Caller, inode: InodeNo) -> Result<()> {
        self.begin_call(caller, &FsCall::Fsync { inode })?;
        let active = self.active.enter(inode);
        self.place_waiting(caller.wait(), &active)?;
        self.decide(caller, &active, Job::Commit)?;
        self.commit_file(&active)?;
        // Asked last, so that the caller also hears of a write-back that another thread had under way.
        active.report_unwritten()?;
        drop(active);
        self.finish_operation(caller, &FsEvent::Synced { inode })
    }

    /// Ends a change under `-o sync` or `chattr +S`. It passes the interceptor by, which may wait for a page that the
    /// write has locked. Stores that wait for space are not this change's failure.
    pub(in crate::fs::ops) fn sync_change(&self, inode: InodeNo) -> Result<()> {
        let active = self.active.enter(inode);
        self.commit_file(&active)?;
        active.write_back_error.report()?;
        drop(active);
        self.finish_operation(&User::ROOT, &FsEvent::Synced { inode })
    }

    fn commit_file(&self, active: &Active) -> Result<()> {
        let route = self.journal().route_before_commit(active.pages.lock().len());
        let is_of_batch = self.is_fsync_of_batch(active);
        self.write_back(active, route);
        if is_of_batch {
            self.log_companions();
        }
        self.journal().commit()?;
        self.discard_soon();
        Ok(())
    }

    /// Makes everything durable. Fails while any file has a write-back error that its fsync has yet to report.
    pub fn sync(&self) -> Result<()> {
        self.reclaim_all();
        self.write_back_all();
        self.active.all().iter().try_for_each(|active| self.place_waiting(Wait::Allowed, active))?;
        let records_before = self.commits();
        self.journal().commit()?;
        // With no record to write, all that is left is to make the last one's freed blocks reusable.
        if self.commits() == records_before {
            self.journal().flush_mark()?;
        }
        self.check_write_errors()
    }

    /// Whether a sync would write anything. It never waits for the disk.
    pub fn has_unsynced_changes(&self) -> bool {
        self.journal().has_uncommitted()
            || self
                .active
                .all()
                .iter()
                .any(|active| active.pages.try_lock().is_none_or(|pages| !pages.is_empty()))
    }

    /// Commits what write-behind might have reached by now: of each file's pages, the first `share(count)`.
    pub fn sync_part(&self, mut share: impl FnMut(usize) -> usize) -> Result<()> {
        for active in self.active.all() {
            self.write_back_part(&active, Route::Home, &mut share);
        }
        self.journal().commit()
    }
}
