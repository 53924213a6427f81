//! A recorded run or recovery, with the disk on which it began. Any crash of it can be made real, and checked.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::crash::Crash;
use super::paths::{Paths, StepWords};
use super::recording::RunRecording;
use super::tap::{self, TapOptions};
use super::{CrashRules, build};
use crate::disk::MemoryDisk;
use crate::trial::rig::job::{Aftermath, Job, RunEnd};
use crate::trial::rig::memory::TrialDisk;
use crate::trial::rig::phase::{Checked, RunOutcome};
use crate::trial::rig::sandbox::Sandbox;

pub struct Recorded<'a> {
    pub(super) sandbox: &'a Sandbox<'a>,
    pub(super) rules: CrashRules,
    before: Arc<MemoryDisk>,
    pub(super) recording: RunRecording,
    /// By step, once it is [narrated](Self::narrated).
    pub(super) words: Vec<StepWords>,
    /// For a recovery, the run and the crash that it recovers from.
    pub(super) first: Option<(&'a Recorded<'a>, Crash)>,
}

pub(super) struct FailedCheck {
    pub crash: Crash,
    pub checked: Checked,
}

impl<'a> Recorded<'a> {
    /// `live` is a copy of `before`.
    pub fn new(
        job: &Job<'a>,
        before: Arc<MemoryDisk>,
        live: &TrialDisk,
        rules: CrashRules,
        options: TapOptions,
    ) -> Result<(Self, RunEnd)> {
        let (recording, end) = tap::record(job, &before, live, options)?;
        Ok((Self { sandbox: job.sandbox, rules, before, recording, words: Vec::new(), first: None }, end))
    }

    pub(super) fn narrated(self) -> Result<Self> {
        Ok(Self { words: self.paths()?.narrate(&self.recording), ..self })
    }

    pub(super) fn paths(&self) -> Result<Paths> {
        Paths::before_the_run(&self.recording, &TrialDisk::copy_of(&self.before)?.files)
    }

    pub fn aftermath(&self, crash: &Crash) -> Result<Aftermath> {
        let disk = TrialDisk::copy_of(&self.before)?;
        build::build(&disk.files, &self.recording, crash).context("cannot build a crash state")?;
        let (run, crash) = self.first.as_ref().map_or((self, crash), |(run, crash)| (run, crash));
        let output = run.recording.output[..crash.printed].into();
        Ok(Aftermath { disk, run: RunOutcome { output, ..RunOutcome::default() } })
    }

    pub(super) fn failure_of(&self, crash: &Crash) -> Result<Option<FailedCheck>> {
        let checked = self.sandbox.alone()?.check(&self.aftermath(crash)?)?;
        Ok((!checked.has_passed()).then(|| FailedCheck { crash: crash.clone(), checked }))
    }

    /// Whether the check fails in any of some states. `None` if the trial is stopped before that is known.
    pub(super) fn fails_in_any(&self, crashes: impl IntoIterator<Item = Crash>) -> Result<Option<bool>> {
        let failure = crashes.into_iter().find_map(|crash| self.failure_of(&crash).transpose()).transpose();
        Ok(self.sandbox.pace.unless_over(failure)?.map(|failure| failure.is_some()))
    }
}
