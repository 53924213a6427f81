//! What the tests of a user's program share, whichever mishap they try on it.
//!
//! A *trial* has three phases: a setup, a run and a check. A recovery may come before the check, and a [`server`] run
//! beside the last two. Each is a shell command or a closure ([`phase`]). A [`job`] mounts a disk in [`memory`] for it,
//! perhaps with a [`real`] file system, and the [`stage`] starts it. A kind of test watches the run ([`actors`],
//! [`syncs`], [`hold`]), chooses the states to try ([`sample`]), has the check judge them ([`checks`]), and tells what
//! it found ([`report`]).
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
mod timers;
mod crowd;
pub mod hold;
pub mod phase;
pub mod pace;
pub mod memory;
pub mod copy;
pub mod versions;
mod changes;
mod view;
mod lanes;
mod image_file;
pub mod real;
pub mod sandbox;
mod server;
mod stage;
pub mod job;
pub mod keep;
pub mod checks;
pub mod sample;
pub mod report;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use account::RunAs;
use phase::Phase;
use real::RealFs;

pub const DEFAULT_MAX_STATES: usize = 300;
pub const DEFAULT_SEED: u64 = 1;
pub const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(60);

/// The phases, and how far to go.
#[derive(Clone)]
pub struct TrialPlan {
    pub setup: Option<Phase>,
    pub run: Phase,
    pub check: Phase,
    /// Runs before each check.
    pub recover: Option<Phase>,
    /// A line for `sh -c`, which runs beside the run and each check.
    pub server: Option<OsString>,
    /// Succeeds once the server can be used.
    pub ready: Option<Phase>,
    /// The file system whose disk is cut, in place of a model of one.
    pub file_system: Option<RealFs>,
    pub max_states: usize,
    pub seed: u64,
    /// For each phase.
    pub time_limit: Duration,
    /// For the whole trial.
    pub total_time: Option<Duration>,
    /// Where the report and the failing states are kept.
    pub findings: Option<PathBuf>,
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
    /// Is given a line of progress now and then, where no bar can be shown.
    pub log: fn(&str),
}

impl TrialPlan {
    pub fn new(setup: Option<Phase>, run: Phase, check: Phase) -> Self {
        Self {
            setup,
            run,
            check,
            recover: None,
            server: None,
            ready: None,
            file_system: None,
            total_time: None,
            findings: None,
            max_states: DEFAULT_MAX_STATES,
            seed: DEFAULT_SEED,
            time_limit: DEFAULT_TIME_LIMIT,
            jobs: 1,
            user: None,
            takes_stacks: false,
            lists_steps: false,
            announce: |_| {},
            log: |_| {},
        }
    }

    /// Why states cannot be checked side by side, if they cannot.
    fn obstacle_to_jobs(&self) -> Option<&'static str> {
        match self.file_system {
            _ if self.server.is_some() => Some("a check could reach the server of another"),
            None | Some(RealFs::Platterfs) => None,
            Some(_) => Some("the kernel could take two copies of the disk for one"),
        }
    }
}
