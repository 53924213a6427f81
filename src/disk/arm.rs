//! The one head that all requests share, and the time that they spend on it.
//!
//! Only a real clock makes requests wait, so only then does a queue form for the scheduler to order.
//!
//! Invariant: with a real clock, only the request named by `ArmState::turn` moves the head, and `turn` is
//! `None` only while the queue is empty.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::mechanics::{Head, Movement};
use super::scheduler::{Queue, Turn};
use super::{Clock, Geometry, Mechanics, Sector};

/// A sleep always lasts longer than asked, and later sleeps are shortened by the excess. This bounds the
/// excess that is carried over, and is also the idle time after which it is forgotten.
const MAX_OVERSLEPT: Duration = Duration::from_millis(20);

struct ArmState {
    head: Head,
    queue: Queue,
    /// The request that has the head, if any has.
    turn: Option<Turn>,
    overslept: Duration,
    last_woke: Instant,
    /// The time that a virtual clock has added up instead of waiting.
    skipped: Duration,
}

pub(super) struct Arm {
    mechanics: Mechanics,
    state: Mutex<ArmState>,
    turn_changed: Condvar,
}

impl Arm {
    pub fn new(geometry: Geometry, mechanics: Mechanics) -> Self {
        let state = ArmState {
            head: Head::new(geometry, mechanics.timing),
            queue: Queue::new(mechanics.scheduler, geometry),
            turn: None,
            overslept: Duration::ZERO,
            last_woke: Instant::now(),
            skipped: Duration::ZERO,
        };
        Self { mechanics, state: Mutex::new(state), turn_changed: Condvar::new() }
    }

    /// How far a virtual clock is ahead of the real one.
    pub fn skipped(&self) -> Duration {
        self.state.lock().skipped
    }

    /// Returns once the head has passed over `sectors`. `stamp` is called at that moment with
    /// [`Arm::skipped`], before any other request moves the head.
    pub fn serve<T>(&self, sectors: Range<u64>, stamp: impl FnOnce(Duration) -> T) -> (Movement, T) {
        let mut state = self.state.lock();
        let turn = self.mechanics.sleeps().then(|| self.await_turn(&mut state, Sector(sectors.start)));
        let movement = state.head.serve(sectors, turn.and_then(|turn| turn.via));
        if turn.is_some() {
            wait_out(&mut state, movement.cost);
            self.call_next(&mut state);
        } else if self.mechanics.clock == Clock::Virtual {
            state.skipped = state.skipped.saturating_add(movement.cost);
        }
        (movement, stamp(state.skipped))
    }

    fn await_turn(&self, state: &mut MutexGuard<'_, ArmState>, first: Sector) -> Turn {
        let ticket = state.queue.join(first);
        if state.turn.is_none() {
            self.call_next(state);
        }
        loop {
            match state.turn {
                Some(turn) if turn.ticket == ticket => return turn,
                _ => self.turn_changed.wait(state),
            }
        }
    }

    fn call_next(&self, state: &mut ArmState) {
        state.turn = state.queue.next(state.head.cylinder());
        self.turn_changed.notify_all();
    }
}

/// Sleeps so that many short delays add up to their sum. The lock is released meanwhile, so that
/// other requests can join the queue.
fn wait_out(state: &mut MutexGuard<'_, ArmState>, cost: Duration) {
    let began = Instant::now();
    if began - state.last_woke > MAX_OVERSLEPT {
        state.overslept = Duration::ZERO;
    }
    let owed = cost.saturating_sub(state.overslept);
    state.overslept = state.overslept.saturating_sub(cost);
    if !owed.is_zero() {
        MutexGuard::unlocked(state, || thread::sleep(owed));
        state.overslept = began.elapsed().saturating_sub(owed).min(MAX_OVERSLEPT);
    }
    state.last_woke = Instant::now();
}
