//! Runs the phases of a trial in a mount: the run or the recovery under watch, and the check on what a mishap left.

use std::cell::{Cell, RefCell};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::changes::Changes;
use super::hold::Hold;
use super::lanes::Turns;
use super::memory::{MAX_STORED_BYTES, TrialDisk};
use super::phase::{Checked, PhaseEnd, Role, RunOutcome};
use super::real::{Mounts, Unmountable};
use super::sandbox::Sandbox;
use super::stage::Stage;
use super::syncs::{self, OnSync};
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::Reaper;

/// What a mishap leaves for the check to judge.
pub struct Aftermath {
    pub disk: TrialDisk,
    pub run: RunOutcome,
}

/// The part of a trial that is recorded. A server's start is a part of either.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Act {
    Run,
    Recovery,
}

/// What listens to an [`Act`].
pub struct Listeners<'a> {
    pub output: &'a Capture,
    pub on_sync: OnSync,
    pub hold: Option<&'a Hold>,
}

/// How an [`Act`] ended.
pub struct RunEnd {
    /// With what it wrote to standard error.
    pub last: Checked,
    pub has_changed_files: bool,
    /// How its server ended, if that failed by itself once it was ready.
    pub server_failure: Option<Checked>,
    /// For the report.
    pub notes: Vec<String>,
}

impl RunEnd {
    /// A run is worth nothing unless it has succeeded, and with its own server.
    pub fn require_success(&self) -> Result<()> {
        self.server_failure.iter().chain([&self.last]).try_for_each(Checked::require_success)
    }
}

/// How a job shares the usual path with others.
#[derive(Clone, Copy)]
pub enum Seat<'a> {
    Alone,
    InTurns(&'a Turns),
    SideBySide,
}

/// A place to mount, for one state at a time.
pub struct Job<'a> {
    pub sandbox: &'a Sandbox<'a>,
    lane: PathBuf,
    seat: Seat<'a>,
    /// The number of the state in hand.
    state: Cell<usize>,
    /// How long its commands have taken.
    busy: Cell<Duration>,
    /// The last check's mount, which is ended once the next job has its turn.
    spent: RefCell<Option<Mounts>>,
}

impl<'a> Job<'a> {
    pub(super) fn new(sandbox: &'a Sandbox<'a>, lane: usize, seat: Seat<'a>) -> Result<Self> {
        let (state, busy, spent) = Default::default();
        Ok(Self { sandbox, lane: sandbox.lanes.lane(lane)?, seat, state, busy, spent })
    }

    /// Does all the work of one state. Also returns how long its commands took.
    pub(super) fn take_on<T>(&self, state: usize, work: impl FnOnce() -> T) -> (T, Duration) {
        self.state.set(state);
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        if let Seat::InTurns(turns) = self.seat {
            turns.pass_on(state);
        }
        self.spent.take();
        (outcome.unwrap_or_else(|cause| std::panic::resume_unwind(cause)), self.busy.take())
    }

    pub fn record(&self, act: Act, disk: &TrialDisk, listeners: &Listeners) -> Result<RunEnd> {
        let (sandbox, directory) = (self.sandbox, self.directory());
        let mounts = self.mount(disk, false)?;
        let on_sync = mounts.passing_syncs_on(&listeners.on_sync);
        self.seated(disk, || {
            let changes = Changes::watch(sandbox.plan, &disk.files, &directory)?;
            let stage = Stage { hold: listeners.hold, ..self.stage() };
            let (end, watched) = syncs::watch(directory.metadata()?.dev(), &on_sync, || {
                listeners.hold.inspect(|hold| hold.note_starter());
                stage.play(act, listeners.output)
            });
            let mut end = end?;
            end.has_changed_files = changes.has_any()?;
            end.notes.extend(watched.err().map(|error| {
                format!(
                    "The run's system calls could not be watched (seccomp: {error}), so sync and syncfs made nothing \
                     durable, and no thread could write to a file during its fsync."
                )
            }));
            sandbox.plan.file_system.map_or(Ok(()), |kind| kind.commit(&directory))?;
            Ok(end)
        })
    }

    /// Runs the recovery, the server and the check, any of which may change the files.
    pub fn check(&self, Aftermath { disk, run }: &Aftermath) -> Result<Checked> {
        let mounts = match self.mount(disk, self.sandbox.pace.has_quick_checks()) {
            Err(error) if error.is::<Unmountable>() => {
                let (ending, output) = (PhaseEnd::Returned { is_ok: false }, error.to_string().into_bytes());
                return Ok(Checked { role: Role::Mount, ending, output });
            }
            mounts => mounts?,
        };
        let checked = self.seated(disk, || self.judge(disk, run));
        if matches!(self.seat, Seat::InTurns(_)) {
            self.spent.replace(Some(mounts));
        }
        checked
    }

    fn judge(&self, disk: &TrialDisk, run: &RunOutcome) -> Result<Checked> {
        let (plan, stage, directory) = (self.sandbox.plan, self.stage(), self.directory());
        let watch = || Changes::watch(plan, &disk.files, &directory);
        let from_the_start = plan.recover.is_none().then(watch).transpose()?;
        let _server = match stage.recover()? {
            Ok(server) => server,
            Err(failure) => return Ok(failure),
        };
        let changes = from_the_start.map_or_else(watch, Ok)?;
        let checked = stage.captured(Role::Check, &plan.check, Some(run))?;
        self.sandbox.has_changing_check.fetch_or(changes.has_any()?, Relaxed);
        Ok(checked)
    }

    /// Where the mount is for this process, inside [`Self::mounted`].
    pub fn directory(&self) -> PathBuf {
        self.stage().directory()
    }

    pub fn mounted<T>(&self, disk: &TrialDisk, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _mounts = self.mount(disk, false)?;
        self.seated(disk, work)
    }

    fn mount(&self, disk: &TrialDisk, is_brief: bool) -> Result<Mounts> {
        self.spent.take();
        Mounts::new(self.sandbox.plan, &disk.files, &self.lane, is_brief)
    }

    fn seated<T>(&self, disk: &TrialDisk, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Seat::InTurns(turns) = self.seat {
            turns.wait_for(self.state.get());
        }
        let work = || {
            let (started, outcome) = (Instant::now(), work());
            // This comes before the unmount, which a daemon's open files would hold up.
            self.sandbox.reaper.iter().for_each(Reaper::kill_orphans);
            self.busy.set(self.busy.get() + started.elapsed());
            let limit = MAX_STORED_BYTES >> 30;
            ensure!(!disk.is_overfull(), "the files hold more than {limit} GiB of data; test with less");
            outcome
        };
        if matches!(self.seat, Seat::SideBySide) { work() } else { self.sandbox.lanes.lend(&self.lane, work) }
    }

    pub(super) fn stage(&self) -> Stage<'_> {
        let own_lane = matches!(self.seat, Seat::SideBySide).then_some(&*self.lane);
        Stage { sandbox: self.sandbox, own_lane, hold: None }
    }
}
