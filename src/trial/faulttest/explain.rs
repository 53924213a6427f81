//! Tells a failure in terms of calls: which one failed, what the program did next, and what was left.

use anyhow::Result;
use serde_json::json;

use super::calls::{CallError, CallKind, Injection, WatchedStep};
use super::run::{FinishedRun, Judgement};
use super::{FaultCase, FaultTrial};
use crate::text::{Escaped, counted};
use crate::trial::crashtest::Crash;
use crate::trial::rig::keep::KeptState;
use crate::trial::rig::phase::Checked;
use crate::trial::rig::report::{Mishap, ReportedStep, TrialFinding, abridged};
use crate::trial::rig::versions::FileVersions;

pub fn opening(steps: usize, faults: usize, chosen: usize, seed: u64) -> String {
    let size =
        format!("The run took {}, in which {} can strike.", counted(steps, "step"), counted(faults, "fault"));
    if chosen == faults {
        size
    } else {
        format!("{size} Sampling {chosen} with --seed {seed} (see --max-states).")
    }
}

pub fn step(step: &WatchedStep, fate: &'static str) -> ReportedStep {
    ReportedStep::new(
        step.index,
        fate,
        step.action.clone(),
        Some(Escaped(&step.path).to_string()),
        &step.actor,
    )
}

impl FaultTrial<'_> {
    /// The finding for a run with the fault of `case`, or with none. `first` is how such a run has failed.
    pub(super) fn finding(&self, case: Option<&FaultCase>, first: Checked) -> Result<TrialFinding> {
        let (sandbox, job) = (self.sandbox, self.sandbox.alone()?);
        // The states of so many runs would not fit in memory, so the run is made once more.
        let again = FinishedRun::of(&job, case.map(|case| case.injection), sandbox.plan.takes_stacks)
            .and_then(|run| {
                Ok((run.judge(&job, |loss| case.is_some() && !self.fatal_cuts.contains(&loss))?, run))
            });
        let Some((Judgement { checked, crash, cuts }, run)) = sandbox.pace.unless_over(again)? else {
            return Ok(bare_finding(case, first));
        };
        let is_cut = cuts > 0 && !checked.has_passed();
        let mut advice = match case {
            _ if checked.has_passed() => vec![
                "This did not fail when it was tried again, so runs differ. The steps and the files are the second try's.".into(),
            ],
            Some(_) if is_cut => {
                let lost = abridged(run.recorded.losses_in_words(&crash)?).join("; ");
                vec![format!("The power went after the run, and lost what that had not synced: {lost}.")]
            }
            _ => Vec::from_iter(case.and_then(|case| lesson(case.injection, &run)).map(String::from)),
        };
        if case.is_some() && !checked.has_passed() && self.may_give_up(&run)? {
            advice.push("The check passes if the run stops at that error, and reports it.".into());
        }
        let mut finding = bare_finding(case, if checked.has_passed() { first } else { checked });
        if let Some(case) = case {
            let struck = run.log.struck.as_ref().unwrap_or(case.step);
            let then = if is_cut { " A power cut followed." } else { "" };
            finding.cause =
                format!("{}, and {}.{then}", fault_in_words(struck, case.injection), run.end.last);
            let moment = format!("The fault struck step {} of {}:", struck.index + 1, run.log.length);
            finding.mishap = Mishap { moment, steps: steps_around(&run, struck) };
        }
        let mut aftermath = run.aftermath(&crash)?;
        aftermath.run.is_cut = is_cut;
        finding.details.extend([("run_status", json!(run.status())), ("power_cut", json!(is_cut))]);
        Ok(TrialFinding {
            advice,
            files: self.files(&run, &crash)?,
            run_output: aftermath.run.output.clone(),
            kept: KeptState::save(sandbox.plan, "fault", aftermath),
            ..finding
        })
    }

    /// Whether the check accepts a run that ends, with a failure, at its first call that failed.
    fn may_give_up(&self, run: &FinishedRun) -> Result<bool> {
        let Some(crash) = run.recorded.restart_at_the_error(run.has_failed_journal) else { return Ok(false) };
        let mut aftermath = run.aftermath(&crash)?;
        aftermath.run.status = Some(1);
        let checked = self.sandbox.pace.unless_over(self.sandbox.alone()?.check(&aftermath))?;
        Ok(checked.is_some_and(|checked| checked.has_passed()))
    }

    /// A line for each file near the fault that is not as a clean run leaves it.
    fn files(&self, run: &FinishedRun, crash: &Crash) -> Result<Vec<String>> {
        let [before, faulty, finished] = [
            self.sandbox.after_the_setup()?,
            run.aftermath(crash)?.disk,
            self.clean.aftermath(&self.clean.restart())?.disk,
        ];
        let versions =
            FileVersions { before: &before.files, crashed: &faulty.files, finished: &finished.files };
        versions.describe(run.log.steps.iter().map(|step| step.path.clone()))
    }
}

/// All that can be said without making the run again.
fn bare_finding(case: Option<&FaultCase>, checked: Checked) -> TrialFinding {
    let (cause, moment) = match case {
        Some(FaultCase { step, injection, .. }) => {
            (fault_in_words(step, *injection) + ".", format!("The fault struck step {}.", step.index + 1))
        }
        None => ("the run leaves files that the check refuses.".into(), "No call failed.".into()),
    };
    let fault = case.map(|FaultCase { step, injection: Injection { call, error, lasts }, .. }| {
        json!({ "step": step.index + 1, "call": call.kind.name(), "error": error.label(), "lasts": lasts })
    });
    TrialFinding {
        cause,
        mishap: Mishap { moment, steps: Vec::new() },
        second_cut: None,
        advice: Vec::new(),
        files: Vec::new(),
        states: 1,
        run_output: Vec::new(),
        checked,
        kept: Err(anyhow::anyhow!("the test was stopped")),
        details: vec![("fault", json!(fault))],
    }
}

fn fault_in_words(WatchedStep { path, actor, .. }: &WatchedStep, injection: Injection) -> String {
    let lasting =
        injection.state_of_disk().map(|state| format!(", the disk stayed {state}")).unwrap_or_default();
    format!(
        "{}'s {} of {} {}{lasting}",
        actor.name,
        injection.call.kind.name(),
        Escaped(path),
        injection.error
    )
}

fn steps_around(run: &FinishedRun, struck: &WatchedStep) -> Vec<ReportedStep> {
    let report = |it: &WatchedStep| {
        let stack = if it.index == struck.index { it.actor.stack() } else { Vec::new() };
        ReportedStep { stack, ..step(it, it.error.unwrap_or("ok")) }
    };
    run.log.steps.iter().map(report).collect()
}

/// What the program may not have known of such a fault.
fn lesson(Injection { call, error, lasts }: Injection, run: &FinishedRun) -> Option<&'static str> {
    Some(match call.kind {
        _ if run.log.retried_fsync => {
            "A later fsync succeeded, but it does not write what the failed one lost."
        }
        CallKind::Fsync | CallKind::Close => {
            "What failed to be written reads back from memory, but never reaches the disk."
        }
        CallKind::DirectoryFsync => {
            "A change of names is not on the disk until its directory's fsync succeeds."
        }
        CallKind::Read => {
            "A read that fails is not the end of the file, and does not mean that the file is empty."
        }
        _ if error == CallError::Short && !lasts => "A write may store only a part of its bytes.",
        _ => return None,
    })
}
