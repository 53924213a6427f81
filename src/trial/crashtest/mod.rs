//! Tests whether a user's program survives power cuts.
//!
//! The [`tap`] makes a [`recording`] of the run: of its changes to files, and not of writes to a disk, which would
//! show only what this file system's journal happens to do. [`scope`], [`durability`], [`state`] and [`tears`] say what
//! POSIX lets a cut make of each change, and [`ext4`] narrows that. [`explore`] chooses the cuts, [`build`] makes each
//! real for the user's check, and [`causes`] sorts the failures for [`explain`].
//!
//! An `Err` from here means that nothing could be tested, never a finding.

mod tears;
mod scope;
mod recording;
mod durability;
mod recorder;
mod tap;
mod state;
mod crash;
mod ext4;
mod paths;
mod systematic;
mod explore;
mod build;
mod causes;
mod explain;
#[cfg(test)]
mod real_ext4;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::text::counted;
use crate::trial::rig::TrialPlan;
use crate::trial::rig::checks::check_all;
use crate::trial::rig::phase::{DIRECTORY_HINT, RunOutcome, last_words};
use crate::trial::rig::report::{Coverage, TrialReport};
use crate::trial::rig::sandbox::{Aftermath, Checked, Sandbox};
use crash::Crash;
use explore::Selection;
use paths::{Paths, StepWords};
use recording::RunRecording;

/// Whose promises decide which states a cut can leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CrashPromises {
    Posix,
    Ext4,
}

#[derive(Clone, Copy)]
pub struct CrashRules {
    pub model: CrashPromises,
    /// A write is torn only at multiples of this.
    pub atomic_bytes: u64,
}

impl Default for CrashRules {
    fn default() -> Self {
        Self { model: CrashPromises::Posix, atomic_bytes: 512 }
    }
}

impl CrashRules {
    /// `crash`, or else a near one that the model allows.
    fn conform(self, recording: &RunRecording, crash: Crash) -> Crash {
        match self.model {
            CrashPromises::Posix => crash,
            CrashPromises::Ext4 => ext4::conform(recording, &crash),
        }
    }
}

struct FailedCheck {
    crash: Crash,
    checked: Checked,
}

struct CrashTrial<'a> {
    sandbox: Sandbox<'a>,
    rules: CrashRules,
    recording: RunRecording,
    /// By step.
    words: Vec<StepWords>,
}

pub fn crashtest(plan: &TrialPlan, rules: CrashRules) -> Result<TrialReport> {
    let sandbox = Sandbox::set_up(plan)?;
    let (recording, unwatched_syncs) = tap::record(&sandbox, rules.atomic_bytes)?;
    ensure!(
        recording.has_changes(),
        "the run changed nothing in the mount that it started in, so there is nothing to test; \
         it must use relative paths for its data, and not go into the background"
    );
    let words = Paths::before_the_run(&recording, &sandbox.after_the_setup()?.files)?.narrate(&recording);
    let (crashes, coverage) = Selection::choose(&recording, &words, rules, plan)?;
    let opening = opening(&recording, &coverage);
    (plan.announce)(&opening);
    let trial = CrashTrial { sandbox, rules, recording, words };
    let all_steps = (0..trial.words.len()).map(|index| trial.reported(index, "", true));
    let model = if rules.model == CrashPromises::Ext4 { "ext4" } else { "posix" };
    let mut report = TrialReport {
        opening,
        steps: plan.lists_steps.then(|| all_steps.collect()),
        coverage,
        notes: unwatched_syncs.into_iter().collect(),
        summary: String::new(),
        findings: Vec::new(),
        details: vec![("model", json!(model)), ("atomic_bytes", json!(rules.atomic_bytes))],
    };
    let failures = trial.find_failures(&crashes, &mut report)?;
    report.coverage.failed = failures.len();
    report.findings =
        trial.causes(failures)?.into_iter().map(|cause| trial.finding(cause)).collect::<Result<_>>()?;
    let unsorted =
        report.coverage.failed - report.findings.iter().map(|finding| finding.states).sum::<usize>();
    if unsorted > 0 {
        report.notes.push(format!(
            "The search for causes reached its limit, with {} left.",
            counted(unsorted, "failure")
        ));
    }
    Ok(report)
}

fn opening(recording: &RunRecording, &Coverage { states, exhaustive, seed, .. }: &Coverage) -> String {
    let steps = counted(recording.steps.len(), "step");
    match exhaustive {
        true => {
            format!("The run took {steps}. A power cut could leave {}.", counted(states, "distinct state"))
        }
        false => format!(
            "The run took {steps}, with too many states to check them all. Sampling {states} with --seed {seed} (see --max-states)."
        ),
    }
}

impl CrashTrial<'_> {
    fn aftermath(&self, crash: &Crash) -> Result<Aftermath> {
        let disk = self.sandbox.after_the_setup()?;
        build::build(&disk.files, &self.recording, &crash.state(&self.recording))
            .context("cannot build a crash state")?;
        Ok(Aftermath {
            disk,
            run: RunOutcome { output: self.recording.output[..crash.printed].into(), status: None },
        })
    }

    fn failure_of(&self, crash: &Crash) -> Result<Option<FailedCheck>> {
        let checked = self.sandbox.alone().check(&self.aftermath(crash)?)?;
        Ok((!checked.ending.is_success()).then(|| FailedCheck { crash: crash.clone(), checked }))
    }

    /// Checks the crashes, of which the first is harmless, and puts the summary into `report`.
    fn find_failures(&self, crashes: &[Crash], report: &mut TrialReport) -> Result<Vec<FailedCheck>> {
        let (count, rest) = (crashes.len(), &crashes[1..]);
        let mut stop_after = |states, summary: String| {
            report.coverage = Coverage { states, seed: report.coverage.seed, ..Coverage::default() };
            report.coverage.not_covered.push(format!("the other {}", counted(count - states, "state")));
            report.summary = summary;
        };
        if let Some(failure) = self.failure_of(&crashes[0])? {
            self.require_usable_check(&failure.checked)?;
            stop_after(1, "the check fails even when the run ends and nothing is lost.".into());
            return Ok(vec![failure]);
        }
        let results = check_all(&self.sandbox, rest.len(), &|_, number| self.aftermath(&rest[number]))?;
        match (results.stopped_at.map(|number| number + 2), results.failures.len()) {
            (Some(state), _) => stop_after(
                state,
                format!("the check had to be stopped in state {state}, so the rest were left."),
            ),
            (None, 0) => {
                let noun = if report.coverage.exhaustive { "state" } else { "sampled state" };
                report.summary = format!("the check holds in {}.", counted(count, noun));
            }
            (None, failed) => report.summary = format!("the check fails in {failed} of {count} states."),
        }
        report.notes.extend(results.note);
        let failures = results.failures.into_iter();
        Ok(failures.map(|(number, checked)| FailedCheck { crash: rest[number].clone(), checked }).collect())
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
}
