//! Tells a failure in terms of calls: which one failed, what the program did next, and what was left.

use anyhow::Result;
use serde_json::json;

use super::calls::{CallError, CallKind, Injection, WatchedStep};
use super::{FaultCase, FinishedRun};
use crate::text::{Escaped, counted};
use crate::trial::rig::keep::KeptState;
use crate::trial::rig::phase::last_words;
use crate::trial::rig::report::{ReportedStep, TrialFinding};
use crate::trial::rig::sandbox::{Checked, Sandbox};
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

pub fn summary(failed: usize, states: usize, was_stopped: bool) -> String {
    match failed {
        _ if was_stopped => format!("a command had to be stopped in state {states}, so the rest were left."),
        0 => format!("the check holds in {}.", counted(states, "state")),
        _ => format!("the check fails in {failed} of {states} states."),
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

/// The finding for a run with the fault of `case`, or with none. `first` is how the check of such a run has failed.
pub fn finding(
    sandbox: &Sandbox,
    clean: &FinishedRun,
    run: &FinishedRun,
    case: Option<&FaultCase>,
    first: Option<Checked>,
) -> Result<TrialFinding> {
    let mut advice = Vec::from_iter(case.map(|case| advice(case.injection, run)));
    let again = sandbox.alone().check(&run.aftermath()?)?;
    let has_varied = again.ending.is_success() && !run.was_stopped();
    if has_varied {
        advice.push("This did not fail when it was tried again, so runs differ. The steps and the files are the second try's.".into());
    }
    let (ending, complaint) = (&run.end.ending, last_words(&run.end.errors.take()));
    let struck = case.map(|case| (run.log.struck.as_ref().unwrap_or(case.step), case.injection));
    let (cause, moment) = match struck {
        Some((WatchedStep { path, actor, index, .. }, Injection { call, error })) => (
            format!(
                "{}'s {} of {} {error}, and the run {ending}{complaint}.",
                actor.name,
                call.kind.name(),
                Escaped(path)
            ),
            format!("The fault struck step {} of {}:", index + 1, run.log.length),
        ),
        None => ("the run leaves files that the check refuses.".into(), "No call failed.".into()),
    };
    let steps = struck.map_or(Vec::new(), |(struck, injection)| steps_around(run, struck, injection.error));
    let fault = struck.map(|(step, Injection { call, error })| {
        json!({ "step": step.index + 1, "call": call.kind.name(), "error": error.label() })
    });
    Ok(TrialFinding {
        cause,
        moment,
        steps,
        advice,
        files: files(sandbox, clean, run)?,
        states: 1,
        run_output: run.output.clone(),
        checked: first.filter(|_| has_varied).unwrap_or(again),
        kept: KeptState::save("fault", run.aftermath()?),
        details: vec![("fault", json!(fault)), ("run_status", json!(run.status()))],
    })
}

fn steps_around(run: &FinishedRun, struck: &WatchedStep, error: CallError) -> Vec<ReportedStep> {
    let report = |it: &WatchedStep| match it.index == struck.index {
        true => ReportedStep { stack: it.actor.stack(), ..step(it, error.label()) },
        false => step(it, "ok"),
    };
    run.log.steps.iter().map(report).collect()
}

fn advice(Injection { call, error }: Injection, run: &FinishedRun) -> String {
    let sentence = match call.kind {
        _ if run.was_stopped() => "A program should give up after an error, and not wait for ever.",
        _ if run.log.retried_fsync => {
            "A later fsync succeeded, but it does not write what the failed one lost. Write that again, or give up."
        }
        CallKind::Fsync => {
            "What a failed fsync did not write reads back from memory, but never reaches the disk. Do not rely on it."
        }
        CallKind::DirectoryFsync => {
            "A change of names is not on the disk until its directory's fsync succeeds."
        }
        CallKind::Read => {
            "A read that fails is not the end of the file, and does not mean that the file is empty."
        }
        _ if error == CallError::Short => {
            "A write may store only a part of its bytes. Write the rest in a loop."
        }
        _ if run.status() == 0 => "The run reported success all the same. Check the result of that call.",
        _ => {
            "The run reported a failure, but had already changed its files. Keep the old version until the new one is whole."
        }
    };
    sentence.into()
}

/// A line for each file near the fault that is not as a clean run leaves it.
fn files(sandbox: &Sandbox, clean: &FinishedRun, run: &FinishedRun) -> Result<Vec<String>> {
    let [before, faulty, finished] =
        [sandbox.after_the_setup()?, run.aftermath()?.disk, clean.aftermath()?.disk];
    let versions = FileVersions { before: &before.files, crashed: &faulty.files, finished: &finished.files };
    versions.describe(run.log.steps.iter().map(|step| step.path.clone()))
}
