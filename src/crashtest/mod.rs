//! Tests whether a user's program survives power cuts.
//!
//! The [`recorder`] makes a [`recording`] of the run: of its changes to files, and not of writes to a disk, which
//! would show only what this file system's journal happens to do. [`durability`] and [`state`] say what POSIX lets
//! a cut make of each change, [`explore`] chooses the cuts, and [`build`] makes each real for the user's check.
//!
//! An `Err` from here means that nothing could be tested, never a finding.

mod recording;
mod durability;
mod recorder;
mod state;
mod explore;
mod build;
mod paths;
mod explain;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::harness::shrink::{ShrinkLimit, shrink};
use crate::text::counted;
use crate::trial::TrialPlan;
use crate::trial::checks::check_all;
use crate::trial::keep::KeptState;
use crate::trial::phase::{DIRECTORY_HINT, RunOutcome, last_words};
use crate::trial::report::{Coverage, TrialFinding, TrialReport};
use crate::trial::sandbox::{Aftermath, Checked, Sandbox};
use explain::{FileVersions, explain, mapping_note};
use explore::{Crash, Selection};
use recorder::Tap;
use recording::RunRecording;
use state::Fate;

/// How many more checks may be spent on making a failure simpler.
const MAX_SIMPLIFYING_CHECKS: usize = 40;
/// An attempt that leads to the same state costs no check, but takes time in a long run.
const SHRINK_LIMIT: ShrinkLimit = ShrinkLimit::Attempts(1000);

struct FailedCheck {
    crash: Crash,
    checked: Checked,
}

pub fn crashtest(test: &TrialPlan) -> Result<TrialReport> {
    let sandbox = Sandbox::set_up(test)?;
    let (live, output) = (sandbox.after_the_setup()?.files, Arc::new(sandbox.capture()?));
    let tap = Tap::start(&live, sandbox.after_the_setup()?.files, output.clone())?;
    let witness = crate::trial::actors::Witness::new(test.takes_stacks);
    live.intercept(Box::new(move |caller, call| {
        let crate::fs::FsCall::Fsync { inode } = call else { return Ok(()) };
        log::debug!("inode {inode} is used by {}", witness.identify(caller.thread_id()).name);
        Ok(())
    }));
    let on_sync: crate::trial::syncs::OnSync = Arc::new(|_| {});
    let end = sandbox.alone().run(&live, &output, Some(&on_sync))?;
    let recording = tap.finish(output.take()).context("cannot record the run")?;
    end.ending.require_success("run", &end.errors)?;
    ensure!(
        recording.has_changes(),
        "the run changed nothing in the mount that it started in, so there is nothing to test; \
         it must use relative paths for its data, and not go into the background"
    );
    let selection = Selection::of(&recording, test.max_states, test.seed)?;
    let opening = introduction(test, &recording, &selection);
    (test.announce)(&opening);
    let notes = Vec::from_iter(mapping_note(&recording, &sandbox.after_the_setup()?.files)?);
    let (trial, states) = (CrashTrial { sandbox, recording }, selection.crashes.len());
    let noun = if selection.is_sample { "sampled state" } else { "state" };
    let (findings, summary) = match trial.find_failure(&selection.crashes)? {
        Some((failure, summary)) => (vec![trial.report(failure)?], summary),
        None => (Vec::new(), format!("the check holds in {}.", counted(states, noun))),
    };
    let coverage =
        Coverage { states, exhaustive: !selection.is_sample, seed: test.seed, ..Coverage::default() };
    Ok(TrialReport { opening, steps: None, coverage, notes, summary, findings, details: Vec::new() })
}

fn summary_of(crash: &Crash) -> String {
    format!("{} did not survive.", counted(crash.losses.len(), "step"))
}

fn introduction(test: &TrialPlan, recording: &RunRecording, selection: &Selection) -> String {
    let (steps, states) = (counted(recording.steps.len(), "step"), selection.crashes.len());
    match selection.is_sample {
        false => {
            format!("The run took {steps}. A power cut could leave {}.", counted(states, "distinct state"))
        }
        true => format!(
            "The run took {steps}, with too many states to check them all. Sampling {states} with --seed {} (see --max-states).",
            test.seed
        ),
    }
}

struct CrashTrial<'a> {
    sandbox: Sandbox<'a>,
    recording: RunRecording,
}

impl CrashTrial<'_> {
    fn aftermath(&self, crash: &Crash) -> Result<Aftermath> {
        let disk = self.sandbox.after_the_setup()?;
        build::build(&disk.files, &self.recording, &crash.state(&self.recording))?;
        Ok(Aftermath {
            disk,
            run: RunOutcome { output: self.recording.output[..crash.printed].into(), status: None },
        })
    }

    fn failure_of(&self, crash: &Crash) -> Result<Option<FailedCheck>> {
        let checked = self.sandbox.alone().check(&self.aftermath(crash)?)?;
        Ok((!checked.ending.is_success()).then(|| FailedCheck { crash: crash.clone(), checked }))
    }

    /// Checks the crashes, of which the first is harmless. Returns the earliest that fails, and a summary.
    fn find_failure(&self, crashes: &[Crash]) -> Result<Option<(FailedCheck, String)>> {
        if let Some(failure) = self.failure_of(&crashes[0])? {
            self.require_usable_check(&failure.checked)?;
            return Ok(Some((failure, "the check fails even when the run ends and nothing is lost.".into())));
        }
        let results =
            check_all(&self.sandbox, crashes.len() - 1, &|_, number| self.aftermath(&crashes[number + 1]))?;
        let failures = results.failures.len();
        let mut failed = results
            .failures
            .into_iter()
            .map(|(number, checked)| FailedCheck { crash: crashes[number + 1].clone(), checked });
        if let Some(number) = results.stopped_at {
            let summary =
                format!("the check had to be stopped in state {}, so the rest were left.", number + 2);
            return Ok(failed.next_back().map(|failure| (failure, summary)));
        }
        let first = failed.next();
        let summary =
            format!("the check fails in {failures} of {} states. This is the first.", crashes.len());
        first.map(|failure| Ok((self.simplify(failure)?, summary))).transpose()
    }

    /// The check has failed on the finished run. That is the run's fault only if the check can pass at all. Every
    /// run can be cut before its first step, so no program could satisfy a check that fails there too.
    fn require_usable_check(&self, Checked { ending, output }: &Checked) -> Result<()> {
        let on_old_files = |printed| self.failure_of(&Crash::at_the_start(printed));
        // A check may reach for a missing program only once the run has printed something.
        let lacks_its_program = ending.never_started()
            && on_old_files(self.recording.output.len())?.is_some_and(|it| it.checked.ending.never_started());
        ensure!(
            !lacks_its_program && on_old_files(0)?.is_none(),
            "the check {ending}{} with no cut at all, and fails on the setup's files too, so it can judge nothing; \
             it must accept both, and {DIRECTORY_HINT}",
            last_words(output)
        );
        Ok(())
    }

    /// Takes back the losses without which the check still fails, so that those left are to blame.
    fn simplify(&self, mut failure: FailedCheck) -> Result<FailedCheck> {
        let losses = Vec::from_iter(failure.crash.losses.keys().copied());
        debug_assert!(losses.is_sorted());
        let mut checks = 0..MAX_SIMPLIFYING_CHECKS;
        let mut still_fails = |lost: &[usize]| {
            let crash = &failure.crash;
            let fate =
                |index| if lost.binary_search(&index).is_ok() { crash.fate(index) } else { Fate::Kept };
            let milder = Crash::new(&self.recording, crash.cut, crash.printed, fate);
            // A step stays lost while one that it builds on is.
            if milder.losses == crash.losses || checks.next().is_none() {
                return Ok(false);
            }
            Ok(self.failure_of(&milder)?.map(|milder| failure = milder).is_some())
        };
        if !still_fails(&[])? {
            shrink(losses, SHRINK_LIMIT, still_fails)?;
        }
        Ok(failure)
    }

    fn report(&self, FailedCheck { crash, checked }: FailedCheck) -> Result<TrialFinding> {
        let (crashed, finished) =
            (self.aftermath(&crash)?, self.aftermath(&Crash::harmless(&self.recording))?);
        let before = self.sandbox.after_the_setup()?.files;
        let versions =
            FileVersions { before: &before, crashed: &crashed.disk.files, finished: &finished.disk.files };
        Ok(TrialFinding {
            cause: summary_of(&crash),
            moment: explain(&self.recording, &crash, &versions)?,
            steps: Vec::new(),
            advice: Vec::new(),
            files: Vec::new(),
            states: 1,
            run_output: crashed.run.output.clone(),
            checked,
            kept: KeptState::save("crash", crashed),
            details: Vec::new(),
        })
    }
}
