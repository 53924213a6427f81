//! One run of the program, and the states of it that the check judges.

use anyhow::Result;

use super::calls::Injection;
use super::injector::{Injector, RunLog};
use crate::trial::crashtest::{Crash, CrashPromises, CrashRules, Loss, PAGE_BYTES, Recorded, TapOptions};
use crate::trial::rig::job::{Act, Aftermath, Job, RunEnd};
use crate::trial::rig::memory::TrialDisk;
use crate::trial::rig::phase::{Checked, Role};

/// The status of a run that had to be stopped, as timeout(1) gives it.
const STOPPED_STATUS: i32 = 124;

pub struct FinishedRun<'a> {
    pub log: RunLog,
    pub end: RunEnd,
    pub recorded: Recorded<'a>,
    pub has_failed_journal: bool,
}

/// How a run was judged.
pub struct Judgement {
    pub checked: Checked,
    /// The state that failed, or else the last that passed.
    pub crash: Crash,
    /// How many cuts were checked. If there were any, `crash` is one.
    pub cuts: usize,
}

impl<'a> FinishedRun<'a> {
    pub fn of(job: &Job<'a>, injection: Option<Injection>, takes_stack: bool) -> Result<Self> {
        Self::on(job, &job.sandbox.after_the_setup()?, injection, takes_stack)
    }

    /// `live` is the setup's disk, perhaps with some damage. The states are made from one with none.
    pub fn on(
        job: &Job<'a>,
        live: &TrialDisk,
        injection: Option<Injection>,
        takes_stack: bool,
    ) -> Result<Self> {
        let injector = Injector::start(&live.files, injection, takes_stack)?;
        // Write-back succeeds or fails for whole pages.
        let rules = CrashRules { model: CrashPromises::Posix, atomic_bytes: PAGE_BYTES };
        let meddler = Some(injector.clone() as _);
        let options =
            TapOptions { act: Act::Run, unit_bytes: PAGE_BYTES, takes_stacks: false, hold: None, meddler };
        let (recorded, end) = Recorded::new(job, job.sandbox.disk.clone(), live, rules, options)?;
        let log = injector.finish();
        let has_failed_journal = log.struck.is_some() && injection.is_some_and(Injection::fails_journal);
        Ok(Self { log, end, recorded, has_failed_journal })
    }

    pub fn status(&self) -> i32 {
        self.end.last.ending.status().unwrap_or(STOPPED_STATUS)
    }

    pub fn restart(&self) -> Crash {
        self.recorded.restart(self.has_failed_journal)
    }

    pub fn aftermath(&self, crash: &Crash) -> Result<Aftermath> {
        let mut aftermath = self.recorded.aftermath(crash)?;
        aftermath.run.status = Some(self.status());
        Ok(aftermath)
    }

    /// A run that had to be stopped has failed without a check. A server that gives up may never become ready.
    pub fn hang(&self) -> Option<Checked> {
        Some(self.end.last.clone()).filter(|last| last.was_stopped() && last.role == Role::Run)
    }

    /// Checks the files after a restart, and then after each cut of the kinds that `is_wanted`.
    pub fn judge(&self, job: &Job, is_wanted: impl Fn(Loss) -> bool) -> Result<Judgement> {
        let crash = self.restart();
        let checked = self.hang().map_or_else(|| job.check(&self.aftermath(&crash)?), Ok)?;
        let after_cuts = if checked.has_passed() && !self.has_failed_journal {
            self.judge_cuts(job, is_wanted)?
        } else {
            None
        };
        Ok(after_cuts.unwrap_or(Judgement { checked, crash, cuts: 0 }))
    }

    /// `None` if no such cut loses anything.
    pub fn judge_cuts(&self, job: &Job, is_wanted: impl Fn(Loss) -> bool) -> Result<Option<Judgement>> {
        let mut last = None::<Judgement>;
        for (cuts, crash) in (1..).zip(self.recorded.cuts_after_the_end(is_wanted)) {
            let mut aftermath = self.aftermath(&crash)?;
            aftermath.run.is_cut = true;
            let checked = job.check(&aftermath)?;
            if !last.insert(Judgement { checked, crash, cuts }).checked.has_passed() {
                break;
            }
        }
        Ok(last)
    }
}
