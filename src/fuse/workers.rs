//! Threads for the requests that have to wait. They start when all are busy, and end when long idle.
//!
//! The kernel bounds the queue: each request has a sleeping caller, or counts against `max_background`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::workarounds::follow::Follow;

pub const MAX_THREADS: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

type QueuedRequest = Box<dyn FnOnce() + Send>;

pub struct Workers {
    follow: Option<Arc<Follow>>,
    state: Mutex<WorkerPool>,
    queued: Condvar,
}

#[derive(Default)]
struct WorkerPool {
    queue: VecDeque<QueuedRequest>,
    threads: usize,
    idle_threads: usize,
}

impl Workers {
    pub fn new(follow: Option<Arc<Follow>>) -> Self {
        Self { follow, state: Mutex::default(), queued: Condvar::new() }
    }

    /// Runs `request`, which must not panic, on another thread.
    pub fn run(self: &Arc<Self>, request: impl FnOnce() + Send + 'static) {
        let mut state = self.state.lock();
        state.queue.push_back(Box::new(request));
        if state.queue.len() <= state.idle_threads || state.threads == MAX_THREADS {
            drop(state);
            self.queued.notify_one();
            return;
        }
        let workers = Arc::clone(self);
        // A new thread inherits this reader's CPU and policy, so the reader stops following first.
        let _ordinary = self.follow.as_deref().map(Follow::step_out);
        match thread::Builder::new().name("worker".into()).spawn(move || workers.work()) {
            Ok(_) => state.threads += 1,
            Err(error) => {
                log::warn!("cannot start another worker: {error}");
                // With no worker at all, blocking this reader is better than never replying.
                let unattended = if state.threads == 0 { state.queue.pop_back() } else { None };
                drop(state);
                unattended.into_iter().for_each(|request| request());
            }
        }
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            while let Some(request) = state.queue.pop_front() {
                MutexGuard::unlocked(&mut state, request);
            }
            state.idle_threads += 1;
            let timed_out = self.queued.wait_for(&mut state, IDLE_TIMEOUT).timed_out();
            state.idle_threads -= 1;
            if timed_out && state.queue.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}
