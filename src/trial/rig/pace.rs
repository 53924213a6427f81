//! How long the trial and each of its phases may take.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::TrialPlan;
use super::phase::Role;
use crate::trial::harness::interrupt;

/// Once a phase has hung, the verdict is in. So it need not be given the whole limit again, but only this many times
/// the longest that it has needed.
const PATIENCE_AFTER_A_HANG: u32 = 5;
const LEAST_LIMIT: Duration = Duration::from_millis(500);
const PROBE_LIMIT: Duration = Duration::from_secs(2);
const QUICK_CHECK: Duration = Duration::from_millis(20);

pub struct Pace {
    started: Instant,
    total: Duration,
    limit: Duration,
    phases: Mutex<FxHashMap<Role, PhaseHistory>>,
}

#[derive(Default)]
struct PhaseHistory {
    longest: Duration,
    latest: Option<Duration>,
    has_hung: bool,
}

impl PhaseHistory {
    fn patience(&self) -> Duration {
        in_whole_millis((self.longest * PATIENCE_AFTER_A_HANG).max(LEAST_LIMIT))
    }
}

/// For a time that the report will show.
pub fn in_whole_millis(time: Duration) -> Duration {
    Duration::from_millis(time.as_millis() as u64)
}

impl Pace {
    pub fn start(plan: &TrialPlan) -> Self {
        let total = plan.total_time.unwrap_or(Duration::MAX);
        Self { started: Instant::now(), total, limit: plan.time_limit, phases: Mutex::default() }
    }

    /// Fails once the user has interrupted the trial, or its time is up. Every long loop calls it.
    pub fn check(&self) -> Result<()> {
        interrupt::check()?;
        ensure!(!self.has_used(1.0), "the time ran out before any state was checked (see --time)");
        Ok(())
    }

    /// `None` in place of an error that has come of the trial's end.
    pub fn unless_over<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        if outcome.is_err() && self.is_over() { Ok(None) } else { outcome.map(Some) }
    }

    pub fn is_over(&self) -> bool {
        self.check().is_err()
    }

    /// Whether this share of the trial's time has passed.
    pub fn has_used(&self, share: f64) -> bool {
        self.started.elapsed().div_duration_f64(self.total) >= share
    }

    pub fn limit(&self, role: Role) -> Duration {
        let phases = self.phases.lock();
        let limit = if role == Role::Probe { self.limit.min(PROBE_LIMIT) } else { self.limit };
        phases.get(&role).filter(|phase| phase.has_hung).map_or(limit, |phase| phase.patience().min(limit))
    }

    /// Whether a phase that the end of the trial's time has stopped had taken far longer than ever before. To leave it
    /// unjudged would let a hang pass.
    pub fn was_hanging(&self, role: Role, taken: Duration) -> bool {
        let phases = self.phases.lock();
        let known = phases.get(&role).filter(|phase| !phase.longest.is_zero());
        self.has_used(1.0) && known.is_some_and(|phase| taken > phase.patience())
    }

    /// `None` for a phase that had to be stopped.
    pub fn note(&self, role: Role, taken: Option<Duration>) {
        let mut phases = self.phases.lock();
        let phase = phases.entry(role).or_default();
        phase.longest = phase.longest.max(taken.unwrap_or_default());
        phase.latest = taken;
        phase.has_hung |= taken.is_none();
    }

    /// Whether the last check took so little time that the cost of its mount mattered.
    pub fn has_quick_checks(&self) -> bool {
        let phases = self.phases.lock();
        let latest = [Role::Recovery, Role::Server, Role::Check].map(|role| phases.get(&role)?.latest);
        latest.into_iter().flatten().sum::<Duration>() < QUICK_CHECK
    }

    /// For when a hang may not have been the program's fault.
    pub fn forget_hangs(&self) {
        self.phases.lock().values_mut().for_each(|phase| phase.has_hung = false);
    }
}
