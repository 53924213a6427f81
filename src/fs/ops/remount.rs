//! Changing the options of a mounted file system, and above all between read-only and writable.
//!
//! Invariants:
//! - Once it has become read-only, the disk is as an unmount leaves it, and nothing more is written.
//! - A file system that a failure or damage made read-only stays so.

use super::mount::MAX_COMMIT_INTERVAL;
use super::{FileSystem, Options};
use crate::fs::error::Result;

impl FileSystem {
    /// The options as the last remount left them. Those that it cannot change are also in `self.options`.
    pub(super) fn current_options(&self) -> Options {
        self.remounted.read().clone()
    }

    /// Takes `read_only`, `synchronous`, `discard`, the access times and the commit interval from `new`. If
    /// `read_only` changes, no operation that changes a file may run meanwhile.
    pub fn remount(&self, new: &Options) -> Result<()> {
        if !new.read_only && self.current_options().read_only {
            self.resume_writing()?;
        }
        if new.discard != self.current_options().discard {
            self.journal().remember_freed(new.discard);
        }
        *self.remounted.write() = Options {
            read_only: new.read_only,
            synchronous: new.synchronous,
            discard: new.discard,
            access_times: new.access_times,
            directory_access_times: new.directory_access_times,
            commit_interval: new.commit_interval.min(MAX_COMMIT_INTERVAL),
            ..self.options.clone()
        };
        if new.read_only {
            return self.stop_writing();
        }
        self.journal().check_writable()?;
        if self.options.volatile {
            return Ok(());
        }
        // Earlier changes must not wait for longer than the new options allow.
        self.write_back_all();
        self.journal().commit()
    }

    fn stop_writing(&self) -> Result<()> {
        // A file that was just deleted could not be freed afterwards.
        self.reclaim_deleted();
        let synced = self.sync();
        self.finish_discarding();
        self.journal().close().and(synced)
    }

    fn resume_writing(&self) -> Result<()> {
        self.journal().reopen()?;
        // A mount that began read-only has yet to do what a writable one does first.
        if self.options.read_only && !self.background.has_started() {
            self.recover_orphans().inspect_err(|error| self.journal().fail(error))?;
            if self.options.background_work {
                self.background.start(self.this.clone())?;
            }
        }
        Ok(())
    }
}
