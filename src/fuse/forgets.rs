//! Waiting for the space of files that were just deleted.
//!
//! A deleted file is freed once the kernel forgets it. The kernel sends that message before `unlink` returns,
//! but a later request can overtake it: in the queue, or on another reader's thread.

use std::time::{Duration, Instant};
use std::{fs, thread};

use super::bridge::Bridge;
use crate::cache::patience;
use crate::error::Result;

/// A busy mount's queue may never be empty. By then it has turned over many times.
const QUEUE_PATIENCE: Duration = Duration::from_millis(200);
/// Nor need its readers ever sleep.
const READER_PATIENCE: Duration = Duration::from_millis(500);
/// For a reader that sleeps on a lock, or that procfs does not show.
const LAST_PATIENCE: Duration = Duration::from_millis(10);
const POLL_INTERVAL: Duration = Duration::from_micros(100);

impl Bridge {
    /// Tries `attempt` again if it lacked space while a deleted file may have been about to give some back.
    pub fn with_all_space<T>(&self, attempt: impl Fn() -> T, lacked_space: impl Fn(&T) -> bool) -> Result<T> {
        // Asked first, since the message may be dealt with during the attempt.
        let may_gain = self.files.holds_unlinked_files();
        let outcome = attempt();
        if !may_gain || !lacked_space(&outcome) {
            return Ok(outcome);
        }
        self.await_forgets()?;
        Ok(attempt())
    }

    /// Waits for the messages that are on their way.
    pub fn await_forgets(&self) -> Result<()> {
        if !self.files.holds_unlinked_files() {
            return Ok(());
        }
        patience::may_wait()?;
        self.while_unlinked_files_are_held(QUEUE_PATIENCE, || self.connection.has_queued_requests());
        let mut unseen_asleep: Vec<_> =
            fs::read_dir("/proc/self/task").into_iter().flatten().flatten().collect();
        self.while_unlinked_files_are_held(READER_PATIENCE, || {
            unseen_asleep.retain(is_reader_at_work);
            !unseen_asleep.is_empty()
        });
        self.while_unlinked_files_are_held(LAST_PATIENCE, || true);
        Ok(())
    }

    fn while_unlinked_files_are_held(&self, limit: Duration, mut is_worth_waiting: impl FnMut() -> bool) {
        let began = Instant::now();
        while self.files.holds_unlinked_files() && is_worth_waiting() && began.elapsed() < limit {
            thread::sleep(POLL_INTERVAL);
        }
    }
}

/// Whether this thread is one of fuser's readers, and is running or waiting for a CPU.
fn is_reader_at_work(thread: &fs::DirEntry) -> bool {
    let status = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
    status.contains(" (fuser-") && status.contains(") R ")
}
