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
use super::{Clock, Geometry, Mechanics, Operation, Sector};

/// A sleep always lasts longer than asked, and later sleeps are shortened by the excess. This bounds the
/// excess that is carried over, and is also the idle time after which it is forgotten.
const MAX_OVERSLEPT: Duration = Duration::from_millis(20);

struct ArmState {
    head: Head,
    queue: Queue,
    /// The request that has the head, if any has.
    turn: Option<Turn>,
    /// The move that is being waited out, and when it began.
    moving: Option<(Movement, Instant)>,
    overslept: Duration,
    last_woke: Instant,
    /// The time that a virtual clock has added up instead of waiting.
    skipped: Duration,
}

/// The head and its queue at one moment.
pub struct ArmPosition {
    pub cylinder: u32,
    /// Where the head is going, while a request has it.
    pub target: Option<u32>,
    /// The cylinders of the waiting requests, oldest first.
    pub queue: Vec<u32>,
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
            moving: None,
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

    /// As [`Arm::skipped`], for a flush. A flush has no sectors, so it does not queue for the head.
    pub fn flush(&self) -> Duration {
        let mut state = self.state.lock();
        state.head.note_flush();
        state.skipped
    }

    /// A move that is under way is taken to go straight, and at an even speed.
    pub fn position(&self) -> ArmPosition {
        let state = self.state.lock();
        let on_the_way = |(Movement { from, to, cost, .. }, began): (Movement, Instant)| {
            let share = began.elapsed().div_duration_f64(cost).min(1.0);
            (f64::from(from) + share * (f64::from(to) - f64::from(from))).round() as u32
        };
        ArmPosition {
            cylinder: state.moving.map_or(state.head.cylinder(), on_the_way),
            target: state.moving.map(|(movement, _)| movement.to),
            queue: state.queue.cylinders(),
        }
    }

    /// Returns once the head has passed over `sectors`. `stamp` is called at that moment with
    /// [`Arm::skipped`], before any other request moves the head.
    pub fn serve<T>(
        &self,
        operation: Operation,
        sectors: Range<u64>,
        stamp: impl FnOnce(Duration) -> T,
    ) -> (Movement, T) {
        let mut state = self.state.lock();
        if !self.mechanics.sleeps() {
            let movement = state.head.serve(operation, sectors, &[]);
            if self.mechanics.clock == Clock::Virtual {
                state.skipped = state.skipped.saturating_add(movement.cost);
            }
            return (movement, stamp(state.skipped));
        }
        let via = self.await_turn(&mut state, Sector(sectors.start));
        // The platter went on turning while the head had nothing to do.
        let (now, last_woke) = (Instant::now(), state.last_woke);
        state.head.rest(now - last_woke);
        let movement = state.head.serve(operation, sectors, &via);
        state.moving = Some((movement, now));
        wait_out(&mut state, movement.cost);
        state.moving = None;
        self.call_next(&mut state);
        (movement, stamp(state.skipped))
    }

    /// Returns the cylinders that the scheduler sends the head to first.
    fn await_turn(&self, state: &mut MutexGuard<'_, ArmState>, first: Sector) -> Vec<u32> {
        let ticket = state.queue.join(first);
        if state.turn.is_none() {
            self.call_next(state);
        }
        loop {
            match &state.turn {
                Some(turn) if turn.ticket == ticket => return turn.via.clone(),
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
