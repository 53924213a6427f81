//! Threads for the requests that have to wait. They start when all are busy, and end when long idle.
//!
//! The kernel bounds the queue: each job has a sleeping caller, or is one of a few in the background.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::follow::Follow;

pub const MAX_THREADS: usize = 256;
const IDLE_LIFE: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers {
    follow: Option<Arc<Follow>>,
    state: Mutex<State>,
    job_came: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle_threads: usize,
}

impl Workers {
    pub fn new(follow: Option<Arc<Follow>>) -> Self {
        Self { follow, state: Mutex::default(), job_came: Condvar::new() }
    }

    /// Runs `job`, which must not panic, on another thread.
    pub fn run(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.jobs.push_back(Box::new(job));
        if state.jobs.len() <= state.idle_threads || state.threads == MAX_THREADS {
            drop(state);
            self.job_came.notify_one();
            return;
        }
        let workers = Arc::clone(self);
        let _ordinary = self.follow.as_deref().map(Follow::step_out);
        match thread::Builder::new().name("worker".into()).spawn(move || workers.work()) {
            Ok(_) => state.threads += 1,
            Err(error) => {
                log::warn!("cannot start another worker: {error}");
                let unattended = if state.threads == 0 { state.jobs.pop_back() } else { None };
                drop(state);
                unattended.into_iter().for_each(|job| job());
            }
        }
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            while let Some(job) = state.jobs.pop_front() {
                MutexGuard::unlocked(&mut state, job);
            }
            state.idle_threads += 1;
            let timed_out = self.job_came.wait_for(&mut state, IDLE_LIFE).timed_out();
            state.idle_threads -= 1;
            if timed_out && state.jobs.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}
