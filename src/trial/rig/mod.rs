//! What the tests of a user's program share, whichever mishap they try on it.
//!
//! A *trial* has three phases: a setup, a run and a check. Each is a shell command or a closure ([`phase`]), and works
//! in a mount of a disk in memory ([`sandbox`]). A kind of test watches the run ([`actors`], [`syncs`]), chooses the
//! states to try ([`sample`]), has the check judge them ([`checks`]), and tells what it found ([`report`]).
//!
//! Invariants:
//! - An `Err` from here means that nothing could be tested. It is never a finding.
//! - A shell command sees its mount at the same path in every phase and every job.
//! - Nothing that a command starts outlives it, not even a daemon.

pub mod account;
pub mod procfs;
mod symbols;
mod stacks;
pub mod actors;
pub mod syncs;
mod view;
pub mod phase;
pub mod sandbox;
pub mod keep;
pub mod checks;
pub mod sample;
pub mod versions;
pub mod report;

use std::time::Duration;

use account::RunAs;
use phase::Phase;

pub const DEFAULT_MAX_STATES: usize = 300;
pub const DEFAULT_SEED: u64 = 1;
pub const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(60);

/// The three phases, and how far to go.
#[derive(Clone)]
pub struct TrialPlan {
    pub setup: Option<Phase>,
    pub run: Phase,
    pub check: Phase,
    pub max_states: usize,
    pub seed: u64,
    /// For each phase.
    pub time_limit: Duration,
    /// How many states are checked side by side.
    pub jobs: usize,
    /// Who runs the shell commands, if not this process's user.
    pub user: Option<RunAs>,
    /// Whether each recorded call gets its stack.
    pub takes_stacks: bool,
    /// Whether the report lists all the steps of the run.
    pub lists_steps: bool,
    /// Is given the report's opening before the checks start, since they can take long.
    pub announce: fn(&str),
}

impl TrialPlan {
    pub fn new(setup: Option<Phase>, run: Phase, check: Phase) -> Self {
        Self {
            setup,
            run,
            check,
            max_states: DEFAULT_MAX_STATES,
            seed: DEFAULT_SEED,
            time_limit: DEFAULT_TIME_LIMIT,
            jobs: 1,
            user: None,
            takes_stacks: false,
            lists_steps: false,
            announce: |_| {},
        }
    }
}
