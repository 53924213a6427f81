//! Deciding, before an operation's first effect, whether it can be answered at once.
//!
//! The thread that reads the kernel's requests must not wait, or one slow file would hold up every program. So its
//! [`Caller::wait`] is [`Wait::Refused`], and an operation is one of two kinds:
//!
//! - A read, a single transaction and a delayed write are *tried*. Each takes effect in one last step, and what would
//!   wait before that fails with `WouldBlock`.
//! - Everything else begins with [`FileSystem::decide`]. That either fails with `WouldBlock`, or lets the operation run
//!   to its end, come what may. A wrong guess there costs other programs some time, and nothing else.

use crate::fs::error::Result;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::{Caller, FileSystem};
use crate::fs::store::{Budget, File};
use crate::fs::wait::Wait;

/// Writing this many pages back takes too long, even on a disk that never waits.
const MANY_PAGES: usize = 256;
/// So does allocating or freeing this many blocks.
const MANY_BLOCKS: u64 = 4096;

/// What an operation of several steps is about to do with a file, besides writing it back.
#[derive(Clone, Copy)]
pub enum Job {
    /// Allocate, write or free this many bytes.
    Change(u64),
    /// Free up to all of it.
    Truncate,
    Commit,
}

impl FileSystem {
    /// Succeeds if the caller may wait, or if `job` looks brief. The caller may wait from then on.
    pub(super) fn decide(&self, caller: &dyn Caller, active: &Active, job: Job) -> Result<()> {
        if caller.wait() == Wait::Refused && self.is_brief(active, job)? {
            caller.allow_waiting();
        }
        caller.wait().check()
    }

    fn is_brief(&self, active: &Active, job: Job) -> Result<bool> {
        let (journal, pages) = (self.journal(), active.pages.lock().len());
        let hints = journal.cache().disk().hints();
        // An fsync may start a thread there, which would inherit the CPU and the priority of a reader of requests.
        let may_take_companions = matches!(job, Job::Commit) && hints.rewards_batching;
        let may_commit =
            matches!(job, Job::Commit) || self.current_options().synchronous || journal.is_filling_up();
        // With a cache full of dirty pages, a writer first writes other files back.
        let is_throttled =
            matches!(job, Job::Change(1..)) && self.make_room_for_pages(Wait::Refused, active).is_err();
        if hints.transfers_wait
            || is_throttled
            || may_take_companions
            || (may_commit && (hints.flushes_wait || journal.is_committing()))
            || pages >= MANY_PAGES
            || active.is_busy()
            || self.interceptor.get().is_some()
        {
            return Ok(false);
        }
        let is_small = |blocks_of: &dyn Fn(&File) -> u64| {
            self.volume.attempt(Wait::Refused, |store| {
                let file = store.file(active.inode)?;
                // A flag may ask for a commit, and the disk's last free blocks may have to be waited for.
                let limit = MANY_BLOCKS.min(store.blocks_within(Budget::Available)? / 2);
                Ok(file.flags().is_empty() && blocks_of(&file) < limit)
            })
        };
        match job {
            Job::Change(bytes) => is_small(&|_| self.block_size().end_block(bytes).0),
            Job::Truncate => is_small(&|file| file.content_blocks.get()),
            Job::Commit => Ok(true),
        }
    }
}
