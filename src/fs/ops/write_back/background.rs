//! The thread that writes behind: on a timer, early when changed blocks crowd the cache, and if asked when work stops.
//! It sleeps without a timeout while nothing has changed.
//!
//! One file's sectors may stall for good, and that must not keep the others from being committed. So the timer
//! leaves the writing to a flusher thread, and starts another for the remaining files if that one gets stuck.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::ops::FileSystem;

/// A flusher that spends this long on one file counts as stuck.
pub(super) const STUCK_AFTER: Duration = Duration::from_millis(200);
/// How long a commit waits for a file that another thread is writing back.
const BUSY_FILE_TIMEOUT: Duration = Duration::from_millis(20);
/// With this many files stalled, the whole disk probably is.
const MAX_STUCK_FLUSHERS: usize = 64;
/// A pause this long counts as idle. The commit then has the rest of a tenth of a second.
const IDLE_AFTER: Duration = Duration::from_millis(70);

/// Where a longer batch saves no seek, write-behind starts at this much, which the processor's cache still has.
const EARLY_BYTES: usize = 4 << 20;

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

#[derive(Default)]
pub struct Background {
    alarm: Arc<Alarm>,
    thread: Mutex<Option<JoinHandle<()>>>,
    /// The file that was fsynced last, and when.
    pub(super) last_fsync: Mutex<Option<(InodeNo, Instant)>>,
}

#[derive(Default)]
struct Alarm {
    schedule: Mutex<Schedule>,
    ring: Condvar,
    activity: Activity,
}

/// How lately the file system was used. It is kept only while an idle file system commits.
#[derive(Default)]
struct Activity {
    is_watched: AtomicBool,
    requests: AtomicUsize,
    /// In microseconds since [`EPOCH`].
    last: AtomicU64,
}

impl Activity {
    fn note(&self) {
        self.last.store(EPOCH.elapsed().as_micros() as u64, Relaxed);
    }

    /// When it will count as idle, if nothing more happens.
    fn idle_at(&self) -> Instant {
        let last = *EPOCH + Duration::from_micros(self.last.load(Relaxed));
        (if self.requests.load(Relaxed) > 0 { Instant::now() } else { last }) + IDLE_AFTER
    }
}

/// The file system is not idle while one of these lives.
pub struct Busy<'a>(&'a Activity);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.note();
        self.0.requests.fetch_sub(1, Relaxed);
    }
}

#[derive(Default)]
struct Schedule {
    commit_at: Option<Instant>,
    /// Something has changed since the file system was last idle.
    awaits_idle: bool,
    wake_now: bool,
    stop: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Task {
    /// The oldest change has waited long enough.
    Commit,
    /// Work has stopped.
    Idle,
    /// Something is piling up.
    Relieve,
}

impl Alarm {
    fn set(&self, change: impl FnOnce(&mut Schedule)) {
        change(&mut self.schedule.lock());
        self.ring.notify_one();
    }

    fn next_task(&self) -> Option<Task> {
        let mut schedule = self.schedule.lock();
        while !schedule.stop {
            if schedule.commit_at.take_if(|due| *due <= Instant::now()).is_some() {
                return Some(Task::Commit);
            }
            if std::mem::take(&mut schedule.wake_now) {
                return Some(Task::Relieve);
            }
            let idle_at = schedule.awaits_idle.then(|| self.activity.idle_at());
            if idle_at.is_some_and(|due| due <= Instant::now()) {
                schedule.awaits_idle = false;
                return Some(Task::Idle);
            }
            match schedule.commit_at.into_iter().chain(idle_at).min() {
                Some(due) => drop(self.ring.wait_until(&mut schedule, due)),
                None => self.ring.wait(&mut schedule),
            }
        }
        None
    }
}

impl Background {
    pub fn start(&self, file_system: Weak<FileSystem>) -> Result<()> {
        let alarm = Arc::clone(&self.alarm);
        let work = move || {
            let mut stuck = Vec::new();
            while let (Some(task), Some(file_system)) = (alarm.next_task(), file_system.upgrade()) {
                file_system.run_task(task, &mut stuck);
            }
            stuck.into_iter().for_each(|flusher| drop(flusher.join()));
        };
        *self.thread.lock() = Some(thread::Builder::new().name("write-behind".into()).spawn(work)?);
        Ok(())
    }

    pub fn has_started(&self) -> bool {
        self.thread.lock().is_some()
    }

    pub fn wake_now(&self) {
        self.alarm.set(|schedule| schedule.wake_now = true);
    }

    /// Returns once the thread has ended.
    pub fn stop(&self) {
        self.alarm.set(|schedule| schedule.stop = true);
        if let Some(thread) = self.thread.lock().take() {
            thread.join().ok();
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.alarm.set(|schedule| schedule.stop = true);
    }
}

impl FileSystem {
    /// Called after each change.
    pub(in crate::fs::ops) fn schedule_background_work(&self) {
        if self.options.volatile || !self.options.background_work {
            return;
        }
        let is_piling_up = self.has_many_dirty_pages() || self.journal().is_filling_up();
        let activity = &self.background.alarm.activity;
        let awaits_idle = activity.is_watched.load(Relaxed);
        if awaits_idle {
            activity.note();
        }
        let mut schedule = self.background.alarm.schedule.lock();
        if schedule.commit_at.is_none()
            || (is_piling_up && !schedule.wake_now)
            || awaits_idle != schedule.awaits_idle
        {
            schedule.awaits_idle = awaits_idle;
            schedule.commit_at.get_or_insert_with(|| Instant::now() + self.current_options().commit_interval);
            schedule.wake_now |= is_piling_up;
            self.background.alarm.ring.notify_one();
        }
    }

    /// Has changes committed as soon as work stops, for a front end that cannot hear of a sync.
    pub fn commit_when_idle(&self, is_on: bool) {
        self.background.alarm.activity.is_watched.store(is_on, Relaxed);
    }

    /// A front end holds this while it serves a request, so that one which is slow, or only reads, counts as work.
    pub fn busy(&self) -> Option<Busy<'_>> {
        let activity = &self.background.alarm.activity;
        activity.is_watched.load(Relaxed).then(|| {
            activity.requests.fetch_add(1, Relaxed);
            Busy(activity)
        })
    }

    fn has_many_dirty_pages(&self) -> bool {
        let pages = self.active.dirty_pages();
        pages >= self.dirty_limit() / 2
            || (pages * self.block_size().bytes() >= EARLY_BYTES
                && !self.journal().cache().disk().hints().rewards_batching)
    }

    /// Failures are not returned: each was logged where it happened, and is kept for the next fsync.
    fn run_task(self: &Arc<Self>, task: Task, stuck: &mut Vec<JoinHandle<()>>) {
        if task == Task::Idle {
            // After a program's own fsync there is nothing to hurry for.
            if self.has_unsynced_changes() {
                self.background.alarm.set(|schedule| schedule.commit_at = Some(Instant::now()));
            }
            return;
        }
        stuck.retain(|flusher| !flusher.is_finished());
        if !stuck.is_empty() {
            // The stuck files' pages may be what piles up, and then every write asks for another pass.
            thread::sleep(BUSY_FILE_TIMEOUT);
        }
        while stuck.len() < MAX_STUCK_FLUSHERS
            && let Some(flusher) = self.run_flusher(task)
        {
            stuck.push(flusher);
        }
        self.commit_for(task).ok();
    }

    /// Waits for one pass over the files. Returns its thread if that is stuck.
    fn run_flusher(self: &Arc<Self>, task: Task) -> Option<JoinHandle<()>> {
        // When the flusher will count as stuck, or `None` once it does. It moves this on for each file, and
        // wakes nobody: a wake-up would cost more than a small file does.
        let deadline = Arc::new(Mutex::new(Some(Instant::now() + STUCK_AFTER)));
        let (running, ended) = mpsc::channel::<()>();
        let (file_system, its_deadline) = (Arc::clone(self), Arc::clone(&deadline));
        let flush = move || {
            let _running = running;
            let report_progress =
                || its_deadline.lock().as_mut().map(|due| *due = Instant::now() + STUCK_AFTER).is_some();
            file_system.write_behind(task, report_progress);
            // The timer has committed without this thread's last file.
            if !report_progress() {
                file_system.commit_for(task).ok();
            }
        };
        let Ok(flusher) = thread::Builder::new().name("flusher".into()).spawn(flush) else {
            self.write_behind(task, || true);
            return None;
        };
        loop {
            let time_left = {
                let mut deadline = deadline.lock();
                deadline.take_if(|due| *due <= Instant::now());
                deadline.map(|due| due.saturating_duration_since(Instant::now()))
            };
            let Some(time_left) = time_left else { return Some(flusher) };
            if ended.recv_timeout(time_left) == Err(RecvTimeoutError::Disconnected) {
                flusher.join().ok();
                return None;
            }
        }
    }

    /// Frees deleted files and writes back dirty ones, passing over what another thread is busy with. Asks
    /// `may_go_on` before each file.
    fn write_behind(&self, task: Task, mut may_go_on: impl FnMut() -> bool) {
        if !self.reclaiming.is_locked() {
            self.reclaim_all();
        }
        if self.options.volatile || (task == Task::Relieve && !self.has_many_dirty_pages()) {
            return;
        }
        self.write_back_files(|active| {
            may_go_on() && active.write_back.try_lock_for(BUSY_FILE_TIMEOUT).is_some()
        });
        self.place_waiting_behind();
    }

    fn commit_for(&self, task: Task) -> Result<()> {
        if !self.options.volatile && (task == Task::Commit || self.journal().is_filling_up()) {
            self.journal().commit()?;
            // No caller is waiting, so this is the time to make what that commit freed reusable.
            self.journal().flush_mark()?;
        }
        if self.current_options().discard {
            self.journal().flush_mark()?;
            self.discard_freed();
        }
        Ok(())
    }
}
