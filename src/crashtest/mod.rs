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
mod sandbox;
mod paths;
mod explain;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::harness::printing::{quoted, say};
use crate::harness::process::ProcessEnd;
use crate::harness::shrink::{ShrinkLimit, shrink};
use crate::harness::{interrupt, progress};
use crate::text::counted;
use explain::{FileVersions, explain, mapping_note, printed};
use explore::{Crash, Selection};
use recording::RunRecording;
use sandbox::{Checked, DIRECTORY_HINT, Sandbox, last_words};
use state::Fate;

/// How many more checks may be spent on making a failure simpler.
const MAX_SIMPLIFYING_CHECKS: usize = 40;
/// An attempt that leads to the same state costs no check, but takes time in a long run.
const SHRINK_LIMIT: ShrinkLimit = ShrinkLimit::Attempts(1000);

/// The three commands, each for `sh -c`, and how far to go.
pub struct Test {
    pub setup: Option<OsString>,
    pub run: OsString,
    pub check: OsString,
    pub max_states: usize,
    pub seed: u64,
    /// For each command.
    pub time_limit: Duration,
}

struct FailedCheck {
    crash: Crash,
    checked: Checked,
}

/// Returns whether the check passed on every state, and prints why not.
pub fn crashtest(test: &Test) -> Result<bool> {
    interrupt::watch()?;
    let sandbox = Sandbox::set_up(test.setup.as_deref(), test.time_limit)?;
    let recording = sandbox.record(&test.run)?;
    ensure!(
        recording.has_changes(),
        "the run changed nothing in the mount that it started in, so there is nothing to test; \
         it must use relative paths for its data, and not go into the background"
    );
    let selection = Selection::of(&recording, test.max_states, test.seed)?;
    say(introduction(test, &recording, &selection));
    if let Some(note) = mapping_note(&recording, &*sandbox.before_the_run()?)? {
        say(&note);
    }
    let trial = CrashTrial { test, sandbox, recording };
    let Some((failure, summary)) = trial.find_failure(&selection.crashes)? else {
        let noun = if selection.is_sample { "sampled state" } else { "state" };
        say(format!("PASSED: the check holds in {}.", counted(selection.crashes.len(), noun)));
        return Ok(true);
    };
    say(format!("FAILED: {summary}\n"));
    trial.report(&failure)?;
    Ok(false)
}

fn introduction(test: &Test, recording: &RunRecording, selection: &Selection) -> String {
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
    test: &'a Test,
    sandbox: Sandbox,
    recording: RunRecording,
}

impl CrashTrial<'_> {
    fn failure_of(&self, crash: &Crash) -> Result<Option<FailedCheck>> {
        let checked = self.sandbox.check(&self.test.check, &self.recording, crash)?;
        Ok((checked.ending.code() != Some(0)).then(|| FailedCheck { crash: crash.clone(), checked }))
    }

    /// Checks the crashes, of which the first is harmless. Returns the earliest that fails, and a summary.
    fn find_failure(&self, crashes: &[Crash]) -> Result<Option<(FailedCheck, String)>> {
        let progress = progress::bar(crashes.len() as u64, "checking {bar:30} {pos}/{len} states{msg}");
        let (mut first, mut failures) = (None, 0);
        for (index, crash) in progress.wrap_iter(crashes.iter()).enumerate() {
            let Some(failure) = self.failure_of(crash)? else { continue };
            if index == 0 {
                self.require_usable_check(&failure.checked)?;
                return Ok(Some((
                    failure,
                    "the check fails even when the run ends and nothing is lost.".into(),
                )));
            } else if !matches!(failure.checked.ending, ProcessEnd::Exited(_)) {
                let summary =
                    format!("the check had to be stopped in state {}, so the rest were left.", index + 1);
                return Ok(Some((failure, summary)));
            }
            failures += 1;
            progress.set_message(format!(", {failures} failed"));
            first.get_or_insert(failure);
        }
        drop(progress);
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

    fn report(&self, FailedCheck { crash, checked }: &FailedCheck) -> Result<()> {
        let (sandbox, recording) = (&self.sandbox, &self.recording);
        let (crashed, finished) =
            (sandbox.after(recording, crash)?.0, sandbox.after(recording, &Crash::harmless(recording))?.0);
        let versions =
            FileVersions { before: &*sandbox.before_the_run()?, crashed: &crashed, finished: &finished };
        let ending = printed(&format!("The check {} and printed", checked.ending), &checked.output);
        say(&(explain(recording, crash, &versions)? + &ending));
        match sandbox.keep(recording, crash) {
            Ok(paths) => {
                let [image, output] = paths.map(|path| quoted(path.as_os_str().as_bytes()));
                say(format!(
                    "To look at this state:\n  platterfs mount {image} DIR\n  export PLATTERFS_OUTPUT={output}"
                ));
            }
            Err(error) => say(format!("No image of this state could be kept (set TMPDIR): {error:#}")),
        }
        Ok(())
    }
}
