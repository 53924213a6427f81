//! Tests whether a user's program survives power cuts.
//!
//! The [`tap`] makes a [`recording`] of the run: of its changes to files, and not of writes to a disk, which would
//! show only what this file system's journal happens to do. [`scope`], [`durability`], [`state`] and [`tears`] say what
//! POSIX lets a cut make of each change, and [`ext4`] narrows that. [`explore`] chooses the cuts, [`build`] makes each
//! real for the user's check, and [`causes`] sorts the failures for [`explain`]. [`recovery`] does all that again for
//! the program's recovery. With a real file system, the only file is the image of its disk.
//!
//! An `Err` from here means that nothing could be tested, never a finding.

mod tears;
mod scope;
mod times;
mod recording;
mod durability;
mod recorder;
mod tap;
mod state;
mod crash;
mod ext4;
mod paths;
mod build;
mod recorded;
mod endings;
mod systematic;
mod explore;
mod recovery;
mod causes;
mod advice;
mod limits;
mod explain;

use std::sync::Arc;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::text::counted;
use crate::trial::rig::TrialPlan;
use crate::trial::rig::checks::check_all;
use crate::trial::rig::hold::Hold;
use crate::trial::rig::job::Act;
use crate::trial::rig::phase::{Checked, DIRECTORY_HINT, Phase};
use crate::trial::rig::real::RealFs;
use crate::trial::rig::report::{Coverage, Covered, TrialReport};
use crate::trial::rig::sandbox::Sandbox;
use explore::Selection;
use recorded::FailedCheck;
use recording::RunRecording;
use recovery::SecondCuts;
pub(super) use tap::{Meddler, Refusal, TapOptions};
pub(super) use {crash::Crash, endings::Loss, recorded::Recorded, tears::PAGE_BYTES};

/// With a recovery to cut, the first cuts get this share of the trial's time.
const FIRST_CUTS_SHARE: f64 = 0.5;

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

impl CrashRules {
    pub fn new(model: CrashPromises, atomic_bytes: Option<u64>, file_system: Option<RealFs>) -> Self {
        Self { model, atomic_bytes: atomic_bytes.or(file_system.map(RealFs::sector_bytes)).unwrap_or(512) }
    }

    /// `crash`, or else a near one that the model allows.
    fn conform(self, recording: &RunRecording, crash: Crash) -> Crash {
        match self.model {
            CrashPromises::Posix => crash,
            CrashPromises::Ext4 => ext4::conform(recording, &crash),
        }
    }
}

fn tap_options(plan: &TrialPlan, rules: CrashRules, hold: &Arc<Hold>) -> TapOptions {
    let (unit_bytes, takes_stacks, hold) = (rules.atomic_bytes, plan.takes_stacks, Some(Arc::clone(hold)));
    TapOptions { act: Act::Run, unit_bytes, takes_stacks, hold, meddler: None }
}

pub fn crashtest(plan: &TrialPlan, rules: CrashRules) -> Result<TrialReport> {
    if let Some(kind) = plan.file_system {
        ensure!(rules.model == CrashPromises::Posix, "--fs tests a real file system, so it takes no --model");
        let sector_bytes = kind.sector_bytes();
        ensure!(
            rules.atomic_bytes.is_multiple_of(512),
            "with --fs, --atomic-bytes is a size of sector, such as {sector_bytes}"
        );
    }
    let (sandbox, hold) =
        (Sandbox::set_up(plan)?, Arc::new(Hold::new(matches!(plan.run, Phase::Closure(_)))));
    let (run, notes) = record_run(&sandbox, rules, &hold)?;
    let (crashes, coverage) = Selection::choose(&run, plan.max_states)?;
    let opening = opening(&run.recording, &coverage);
    (plan.announce)(&opening);
    let all_steps = (0..run.words.len()).map(|index| run.reported(index, "", true));
    let model = if rules.model == CrashPromises::Ext4 { "ext4" } else { "posix" };
    let details = vec![
        ("model", json!(model)),
        ("atomic_bytes", json!(rules.atomic_bytes)),
        ("fs", json!(plan.file_system.map(|kind| kind.name()))),
    ];
    let steps = plan.lists_steps.then(|| all_steps.collect());
    let report = TrialReport { opening, steps, coverage, notes, details, ..TrialReport::default() };
    let mut search = Search { sandbox: &sandbox, report, left: 0 };
    let passed = search.cut_the_run(&run, &crashes)?;
    if plan.recover.is_some() && !passed.is_empty() {
        search.cut_the_recovery(&SecondCuts::choose(&run, &passed, &hold)?)?;
    }
    let Search { mut report, left, .. } = search;
    report.coverage.not_covered.extend(run.not_covered(&hold));
    let unsorted =
        report.coverage.failed - report.findings.iter().map(|finding| finding.states).sum::<usize>();
    if unsorted > 0 {
        report.notes.push(format!(
            "The search for causes reached its limit, with {} left.",
            counted(unsorted, "failure")
        ));
    }
    let noun = if report.coverage.exhaustive && left == 0 { "state" } else { "sampled state" };
    report.conclude(plan, left, noun)
}

/// Also returns notes for the report.
fn record_run<'a>(
    sandbox: &'a Sandbox<'a>,
    rules: CrashRules,
    hold: &Arc<Hold>,
) -> Result<(Recorded<'a>, Vec<String>)> {
    let (live, options) = (sandbox.after_the_setup()?, tap_options(sandbox.plan, rules, hold));
    let (run, mut end) = Recorded::new(&sandbox.alone()?, sandbox.disk.clone(), &live, rules, options)?;
    end.require_success()?;
    ensure!(
        end.has_changed_files && run.recording.has_changes(),
        "the run changed nothing in the mount that it started in, so there is nothing to test; \
         it must use relative paths for its data, and not go into the background"
    );
    end.notes.extend(run.doubt());
    Ok((run.narrated()?, end.notes))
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

/// The checks of a trial, and the report that they fill.
struct Search<'a> {
    sandbox: &'a Sandbox<'a>,
    report: TrialReport,
    /// How many of the chosen states were not reached.
    left: usize,
}

impl Search<'_> {
    /// The first of the crashes is harmless. Returns those that the program survives.
    fn cut_the_run<'c>(&mut self, run: &Recorded, crashes: &'c [Crash]) -> Result<Vec<&'c Crash>> {
        self.report.coverage.states = 1;
        if let Some(failure) = run.failure_of(&crashes[0])? {
            require_usable_check(run, &failure.checked)?;
            self.report.summary = "the check fails even when the run ends and nothing is lost.".into();
            self.left = crashes.len() - 1;
            return self.explain(vec![(run, failure)]).map(|()| Vec::new());
        }
        let share = if self.sandbox.plan.recover.is_some() { FIRST_CUTS_SHARE } else { 1.0 };
        let passed = self.check(&Vec::from_iter(crashes[1..].iter().map(|crash| (run, crash))), share)?;
        Ok([&crashes[0]].into_iter().chain(passed.into_iter().map(|number| &crashes[number + 1])).collect())
    }

    fn cut_the_recovery(&mut self, cuts: &SecondCuts) -> Result<()> {
        let states =
            Vec::from_iter(cuts.chosen.iter().map(|(place, crash)| (&cuts.recoveries[*place], crash)));
        self.check(&states, 1.0)?;
        let TrialReport { coverage, notes, .. } = &mut self.report;
        coverage.exhaustive &= cuts.is_exhaustive;
        coverage.covered.push(Covered {
            kind: "cuts during recovery",
            checked: states.len(),
            total: cuts.total,
        });
        // With nothing to wait for, the server is killed as soon as it is started.
        let misses_server = self.sandbox.plan.server.is_some() && self.sandbox.plan.ready.is_none();
        coverage
            .not_covered
            .extend(misses_server.then(|| "cuts while the server starts again (see --ready)".into()));
        if cuts.unrecorded > 0 {
            coverage
                .not_covered
                .push(format!("cuts during the recovery from {}", counted(cuts.unrecorded, "state")));
        } else if cuts.recoveries.is_empty() {
            notes
                .push("The recovery changed no file in any state, so there was nothing of it to cut.".into());
        } else if !cuts.is_exhaustive {
            coverage.not_covered.push("other cuts during recovery (see --max-states)".into());
        }
        notes.extend(cuts.recoveries.iter().find_map(Recorded::doubt));
        Ok(())
    }

    /// Returns the numbers of the states that pass.
    fn check(&mut self, states: &[(&Recorded, &Crash)], time_share: f64) -> Result<Vec<usize>> {
        let mut results = check_all(self.sandbox, states.len(), time_share, &|job, number| {
            let (recorded, crash) = states[number];
            job.check(&recorded.aftermath(crash)?)
        })?;
        self.report.coverage.states += results.checked.len();
        self.left += states.len() - results.checked.len();
        self.report.notes.extend(results.note.filter(|note| !self.report.notes.contains(note)));
        results.checked.retain(|number| results.failures.binary_search_by_key(number, |it| it.0).is_err());
        let failure = |(number, checked): (usize, _)| {
            (states[number].0, FailedCheck { crash: states[number].1.clone(), checked })
        };
        self.explain(results.failures.into_iter().map(failure).collect())?;
        Ok(results.checked)
    }

    fn explain(&mut self, failures: Vec<(&Recorded, FailedCheck)>) -> Result<()> {
        self.report.coverage.failed += failures.len();
        for cause in causes::causes(failures)? {
            self.report.findings.push(explain::finding(cause)?);
        }
        Ok(())
    }
}

/// The check has failed on the finished run. That is the run's fault only if the check can pass at all. Every
/// run can be cut before its first step, so no program could satisfy a check that fails there too.
fn require_usable_check(run: &Recorded, checked: &Checked) -> Result<()> {
    let on_old_files = |printed| run.failure_of(&Crash::at_the_start(printed));
    // A check may reach for a missing program only once the run has printed something.
    let lacks_its_program = checked.ending.never_started()
        && on_old_files(run.recording.output.len())?.is_some_and(|it| it.checked.ending.never_started());
    ensure!(
        !lacks_its_program && on_old_files(0)?.is_none(),
        "{checked} with no cut at all, and fails on the setup's files too, so it can judge nothing; \
         it must accept both, and {DIRECTORY_HINT}"
    );
    Ok(())
}
