//! Taking other small files along with an fsync.
//!
//! A package manager writes many files and then fsyncs each. On a disk with a head each of those commits waits for
//! the platter, and one commit could have carried them all. So once an fsync finds its file dirty since before the
//! last fsync, it puts the other small dirty files into the same record. Their own fsyncs then have nothing to write.
//!
//! This only makes data durable sooner, as the commit timer may at any moment.

use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use super::background::STUCK_AFTER;
use crate::fs::journal::Route;
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::active::Active;

/// Writing this much takes about as long as one turn, which is what a wrong guess costs.
const MAX_COMPANION_BYTES: usize = 1 << 20;

impl FileSystem {
    /// Whether an fsync of `active` is one of a batch. Call it once for each fsync, before the file is written back.
    pub(super) fn is_fsync_of_batch(&self, active: &Active) -> bool {
        let has_head = self.journal().cache().disk().hints().rewards_batching;
        if !has_head || self.options.volatile {
            return false;
        }
        let previous = self.background.last_fsync.lock().replace((active.inode, Instant::now()));
        let dirty_since = active.pages.lock().dirty_since();
        previous
            .zip(dirty_since)
            .is_some_and(|((inode, synced), dirtied)| inode != active.inode && dirtied < synced)
    }

    /// Puts small dirty files into the running transactions. One of them may stall for good, and that must not
    /// hold up the fsync, so another thread does the work, if there may be one.
    pub(super) fn log_companions(&self) {
        if !self.options.background_work {
            return self.log_small_files();
        }
        let (Some(file_system), (done, is_done)) = (self.this.upgrade(), mpsc::channel::<()>()) else {
            return;
        };
        let work = move || {
            file_system.log_small_files();
            drop((file_system, done));
        };
        if thread::Builder::new().name("companions".into()).spawn(work).is_ok() {
            is_done.recv_timeout(STUCK_AFTER).ok();
        }
    }

    fn log_small_files(&self) {
        let mut room_blocks = MAX_COMPANION_BYTES / self.block_size().bytes();
        for active in self.active.all() {
            let blocks = active.pages.lock().len();
            let is_small =
                blocks <= room_blocks && self.journal().route_before_commit(blocks) == Route::Logged;
            if is_small && !active.write_back.is_locked() && !self.journal().is_filling_up() {
                room_blocks -= blocks;
                self.write_back(&active, Route::Logged);
            }
        }
    }
}
