//! The thread that writes behind: on a timer, and early when changed blocks crowd the cache.
//! It sleeps without a timeout while nothing has changed.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::FileSystem;
use crate::error::Result;

#[derive(Default)]
pub struct Background {
    alarm: Arc<Alarm>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

#[derive(Default)]
struct Alarm {
    wishes: Mutex<Wishes>,
    ring: Condvar,
}

#[derive(Default)]
struct Wishes {
    commit_at: Option<Instant>,
    wake_now: bool,
    stop: bool,
}

enum Task {
    /// The oldest change has waited for the whole commit interval.
    Commit,
    /// Something is piling up.
    Relieve,
}

impl Alarm {
    fn wish(&self, change: impl FnOnce(&mut Wishes)) {
        change(&mut self.wishes.lock());
        self.ring.notify_one();
    }

    fn next_task(&self) -> Option<Task> {
        let mut wishes = self.wishes.lock();
        while !wishes.stop {
            if wishes.commit_at.take_if(|due| *due <= Instant::now()).is_some() {
                return Some(Task::Commit);
            }
            if std::mem::take(&mut wishes.wake_now) {
                return Some(Task::Relieve);
            }
            match wishes.commit_at {
                Some(due) => drop(self.ring.wait_until(&mut wishes, due)),
                None => self.ring.wait(&mut wishes),
            }
        }
        None
    }
}

impl Background {
    pub fn start(&self, file_system: Weak<FileSystem>) -> Result<()> {
        let alarm = Arc::clone(&self.alarm);
        let work = move || {
            while let (Some(task), Some(file_system)) = (alarm.next_task(), file_system.upgrade()) {
                // Each failure was logged where it happened, and is kept for the next fsync.
                file_system.run_task(task).ok();
            }
        };
        *self.thread.lock() = Some(thread::Builder::new().name("write-behind".into()).spawn(work)?);
        Ok(())
    }

    pub fn wake_now(&self) {
        self.alarm.wish(|wishes| wishes.wake_now = true);
    }

    /// Returns once the thread has ended.
    pub fn stop(&self) {
        self.alarm.wish(|wishes| wishes.stop = true);
        if let Some(thread) = self.thread.lock().take() {
            thread.join().ok();
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.alarm.wish(|wishes| wishes.stop = true);
    }
}

impl FileSystem {
    /// Called after each change.
    pub(super) fn schedule_background_work(&self) {
        if self.options.volatile || !self.options.background_work {
            return;
        }
        let is_piling_up = self.has_many_dirty_pages() || self.journal().is_filling_up();
        let mut wishes = self.background.alarm.wishes.lock();
        if wishes.commit_at.is_none() || (is_piling_up && !wishes.wake_now) {
            wishes.commit_at.get_or_insert_with(|| Instant::now() + self.options.commit_interval);
            wishes.wake_now |= is_piling_up;
            self.background.alarm.ring.notify_one();
        }
    }

    fn has_many_dirty_pages(&self) -> bool {
        self.active.dirty_pages() >= self.dirty_limit() / 2
    }

    fn run_task(&self, task: Task) -> Result<()> {
        self.reclaim_all()?;
        if self.options.volatile {
            return Ok(());
        }
        let is_due = matches!(task, Task::Commit);
        if is_due || self.has_many_dirty_pages() {
            self.write_back_all()?;
        }
        if is_due || self.journal().is_filling_up() {
            self.journal().commit()?;
        }
        Ok(())
    }
}
