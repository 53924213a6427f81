//! Makes a sync take time, so that the rest of the run can get ahead of it.
//!
//! A disk may take any time over a flush. So a sync is held until the run's other threads have *settled*: each waits
//! for another, or has had its turn. That depends on what the threads do, and not on how busy the machine is. A run
//! with one thread is settled at once.
//!
//! Threads that sleep or compute may never settle, so each hold has a limit. It is long until syncs of its kind
//! have used it a few times, and otherwise a share of what is left of a budget.

use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::crowd::{Activity, Crowd, ThreadView};
use super::timers::Timer;

/// It outlasts a `sleep 1`.
const FIRST_LIMIT: Duration = Duration::from_millis(1200);
const LEAST_LIMIT: Duration = Duration::from_millis(1);
const BUDGET: Duration = Duration::from_secs(5);
const BUDGET_SHARE: u32 = 50;
/// A hold is long if it has taken more than this share of its limit.
const LONG_SHARE: u32 = 8;
/// A longer timeout is the program's last resort, and to sit it out would make the run fail. A transfer that takes
/// longer is stuck behind the sync itself.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// On a busy machine, threads may take this many times as long as the CPU time that they get.
const STARVATION: u32 = 20;
/// A thread has had its turn after this many steps, or this many sleeps.
const STEPS_PER_TURN: usize = 16;
const SLEEPS_PER_TURN: usize = 8;

#[derive(Default)]
pub struct Hold {
    crowd: Mutex<Crowd>,
    state: Mutex<HoldState>,
}

#[derive(Default)]
struct HoldState {
    /// The threads whose syncs are held, oldest first.
    held: Vec<u32>,
    /// The thread that started the run and waits for it.
    starter: u32,
    steps: FxHashMap<u32, usize>,
    /// How many syncs of each kind have been held for long.
    long_holds: FxHashMap<u64, u32>,
    spent: Duration,
    cut_short: usize,
}

/// What one hold has seen of another thread.
struct Watched {
    first_steps: usize,
    last: ThreadView,
    sleeps: usize,
}

/// The other threads at one look.
#[derive(Default)]
struct Survey {
    /// Some thread is to be waited for.
    is_pending: bool,
    /// Some thread has run since the last look, and may have woken one that this look had passed.
    has_stirred: bool,
    /// Some thread would go on by itself, but too late.
    has_latecomer: bool,
}

impl Hold {
    pub fn new(has_closures: bool) -> Self {
        let hold = Self::default();
        hold.crowd.lock().has_closures = has_closures;
        hold
    }

    pub fn note_starter(&self) {
        self.state.lock().starter = nix::unistd::gettid().as_raw() as u32;
    }

    pub fn note_step(&self, thread_id: u32) {
        *self.state.lock().steps.entry(thread_id).or_default() += 1;
    }

    /// How long syncs have been held in all.
    pub fn spent(&self) -> Duration {
        self.state.lock().spent
    }

    /// How many syncs were let go before the other threads had settled.
    pub fn cut_short(&self) -> usize {
        self.state.lock().cut_short
    }

    /// Waits while `thread_id` is in a sync. `kind` is equal for syncs that are alike.
    pub fn hold(&self, thread_id: u32, kind: u64) {
        let (limit, started) = (self.begin(thread_id, kind), Instant::now());
        let (mut watched, mut cpu_time) = (FxHashMap::default(), Duration::ZERO);
        let longest = (limit * STARVATION).min(FIRST_LIMIT * 4);
        let has_settled = loop {
            let waited = started.elapsed();
            let survey = self.survey(thread_id, &mut watched, &mut cpu_time, waited, limit);
            if !survey.is_pending && !survey.has_stirred {
                break !survey.has_latecomer;
            } else if cpu_time >= limit || waited >= longest {
                break false;
            } else if survey.is_pending {
                thread::sleep((waited / 8).clamp(LEAST_LIMIT / 10, LEAST_LIMIT * 2));
            }
        };
        let mut state = self.state.lock();
        state.held.retain(|&held| held != thread_id);
        state.spent += started.elapsed();
        *state.long_holds.entry(kind).or_default() += u32::from(started.elapsed() > limit / LONG_SHARE);
        state.cut_short += usize::from(!has_settled);
    }

    /// Returns the hold's limit.
    fn begin(&self, thread_id: u32, kind: u64) -> Duration {
        let mut state = self.state.lock();
        state.held.push(thread_id);
        let (left, count) =
            (BUDGET.saturating_sub(state.spent), state.long_holds.get(&kind).unwrap_or(&0) + 1);
        let first = if left.is_zero() { LONGEST_WAIT } else { FIRST_LIMIT };
        (first / count.saturating_pow(2)).max(left / BUDGET_SHARE).max(LEAST_LIMIT)
    }

    fn survey(
        &self,
        holder: u32,
        watched: &mut FxHashMap<u32, Watched>,
        cpu_time: &mut Duration,
        waited: Duration,
        limit: Duration,
    ) -> Survey {
        let (mut survey, threads) = (Survey::default(), self.crowd.lock().threads());
        // One that has ended may have left a message or a child behind.
        survey.has_stirred = watched.extract_if(|id, _| !threads.contains(id)).count() > 0;
        for id in threads {
            let Some((steps, is_held)) = self.standing(holder, id) else { continue };
            let Some(now) = ThreadView::of(id) else {
                survey.has_stirred |= watched.remove(&id).is_some();
                continue;
            };
            let is_new = !watched.contains_key(&id);
            let thread = watched.entry(id).or_insert(Watched { first_steps: steps, last: now, sleeps: 0 });
            let last = std::mem::replace(&mut thread.last, now);
            let has_run = is_new || now.turns != last.turns || last.activity == Activity::Running;
            *cpu_time += now.cpu_time.saturating_sub(last.cpu_time);
            thread.sleeps += usize::from(has_run && matches!(now.activity, Activity::Timed(_)));
            if steps - thread.first_steps >= STEPS_PER_TURN || thread.sleeps > SLEEPS_PER_TURN {
                continue;
            }
            survey.has_stirred |= has_run;
            match now.activity {
                _ if is_held => survey.is_pending |= waited < limit,
                Activity::Running => survey.is_pending = true,
                Activity::InTransfer => survey.is_pending |= waited < limit.min(LONGEST_WAIT),
                Activity::Timed(Timer::Sleep(length)) if length < limit && waited < limit => {
                    survey.is_pending = true
                }
                Activity::Timed(Timer::Timeout(length)) if length.max(waited) < limit.min(LONGEST_WAIT) => {
                    survey.is_pending = true
                }
                Activity::Timed(_) => survey.has_latecomer = true,
                Activity::Blocked => {}
            }
        }
        survey
    }

    /// A thread's count of steps, and whether it is held too. A sync waits for those that began after it, and so not
    /// for the earlier ones: they give `None`.
    fn standing(&self, holder: u32, id: u32) -> Option<(usize, bool)> {
        let state = self.state.lock();
        let place = |id| state.held.iter().position(|&held| held == id);
        let is_waited_for = id != state.starter && place(id).is_none_or(|it| Some(it) > place(holder));
        is_waited_for.then(|| (state.steps.get(&id).copied().unwrap_or(0), place(id).is_some()))
    }
}
