//! Threads for the requests that have to wait. They start when all are busy, and end when long idle.
//!
//! Invariant: one worker is always spare, and it is the one that starts the next. A reader must not, since a new
//! thread would inherit the CPU and the idle priority of one that [follows](super::workarounds::follow).
//!
//! The kernel bounds the queue: each request has a sleeping caller, or counts against `max_background`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

pub const MAX_THREADS: usize = 256;
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

type QueuedRequest = Box<dyn FnOnce() + Send>;

/// The workers end when this is dropped.
pub struct Workers(Arc<WorkerPool>);

#[derive(Default)]
struct WorkerPool {
    state: Mutex<PoolState>,
    queued: Condvar,
}

#[derive(Default)]
struct PoolState {
    queue: VecDeque<QueuedRequest>,
    threads: usize,
    busy_threads: usize,
    has_ended: bool,
}

impl Workers {
    pub fn start() -> io::Result<Self> {
        let pool = Arc::new(WorkerPool::default());
        pool.add_worker(&mut pool.state.lock())?;
        Ok(Self(pool))
    }

    /// Runs `request`, which must not panic, on another thread.
    pub fn run(&self, request: impl FnOnce() + Send + 'static) {
        self.0.state.lock().queue.push_back(Box::new(request));
        self.0.queued.notify_one();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.state.lock().has_ended = true;
        self.0.queued.notify_all();
    }
}

impl WorkerPool {
    fn add_worker(self: &Arc<Self>, state: &mut PoolState) -> io::Result<()> {
        let pool = Arc::clone(self);
        thread::Builder::new().name("worker".into()).spawn(move || pool.work())?;
        state.threads += 1;
        Ok(())
    }

    fn work(self: Arc<Self>) {
        let mut state = self.state.lock();
        loop {
            while let Some(request) = state.queue.pop_front() {
                state.busy_threads += 1;
                if state.busy_threads == state.threads
                    && state.threads < MAX_THREADS
                    && let Err(error) = self.add_worker(&mut state)
                {
                    log::warn!("cannot start another worker: {error}");
                }
                MutexGuard::unlocked(&mut state, request);
                state.busy_threads -= 1;
            }
            let is_only_spare = |state: &PoolState| state.threads - state.busy_threads == 1;
            if state.has_ended {
                return;
            } else if is_only_spare(&state) {
                self.queued.wait(&mut state);
            } else if self.queued.wait_for(&mut state, IDLE_TIMEOUT).timed_out()
                && state.queue.is_empty()
                && !is_only_spare(&state)
            {
                state.threads -= 1;
                return;
            }
        }
    }
}
