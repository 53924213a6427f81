//! Tests whether a user's program survives calls that fail.
//!
//! A clean [`run`] shows which [`calls`] the program makes. It is then run again for each way in which one of them can
//! fail. The [`injector`] makes that call fail, and [`aftereffect`] says which later ones do. Each run is recorded as
//! for `crashtest`, which gives the disk after a restart and after a cut. The user's check judges those, and
//! [`explain`] puts a failure into words. [`damage`] is for faults that no call reports.
//!
//! An `Err` from here means that nothing could be tested, never a finding.

mod calls;
mod aftereffect;
mod injector;
mod run;
mod explain;
mod damage;

use std::hash::Hash;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;

use crate::text::counted;
use crate::trial::crashtest::Loss;
use crate::trial::rig::TrialPlan;
use crate::trial::rig::checks::{CheckResults, check_all};
use crate::trial::rig::job::{Aftermath, Job};
use crate::trial::rig::phase::{Checked, DIRECTORY_HINT, RunOutcome};
use crate::trial::rig::report::{Coverage, Covered, TrialFinding, TrialReport};
use crate::trial::rig::sample::in_turns;
use crate::trial::rig::sandbox::Sandbox;
use calls::{CallError, FAULTS, Injection, WatchedStep};
use injector::{MAX_STEPS, RunLog};
use run::FinishedRun;

/// With damage to sweep, the calls get this share of the trial's time.
const CALLS_SHARE: f64 = 0.5;

/// A fault to try, and the step of the clean run that it is aimed at.
struct FaultCase<'a> {
    step: &'a WatchedStep,
    injection: Injection,
    /// Whether a run has got as far as the fault.
    was_reached: AtomicBool,
    /// How many cuts after that run were checked.
    cuts: AtomicUsize,
}

/// The same call, by the same program, on files whose names differ only in their numbers.
fn site<'a>(clean: &RunLog, step: &'a WatchedStep) -> impl Hash + Eq + use<'a> {
    (step.call.kind, clean.shapes.of(&step.path), &step.actor.name)
}

struct FaultTrial<'a> {
    sandbox: &'a Sandbox<'a>,
    clean: &'a FinishedRun<'a>,
    /// The kinds of cut that even the clean run does not survive. They are for `crashtest`, and no fault's doing.
    fatal_cuts: Vec<Loss>,
}

/// `sweeps_damage` asks for bit rot and stale blocks too.
pub fn faulttest(plan: &TrialPlan, sweeps_damage: bool) -> Result<TrialReport> {
    let sandbox = Sandbox::set_up(plan)?;
    let clean = FinishedRun::of(&sandbox.alone()?, None, false)?;
    clean.end.require_success()?;
    ensure!(clean.log.length <= MAX_STEPS, "the run made more than {MAX_STEPS} calls; test a shorter run");
    let all = Vec::from_iter(clean.log.steps.iter().flat_map(WatchedStep::injections));
    ensure!(
        !all.is_empty(),
        "the run made no call that could fail in the mount that it started in, so there is nothing to test; \
         it must use relative paths for its data, and not go into the background"
    );
    let cases = choose(&clean.log, plan);
    let opening = explain::opening(clean.log.length, all.len(), cases.len(), plan.seed);
    (plan.announce)(&opening);
    let mut report = TrialReport {
        opening,
        steps: plan.lists_steps.then(|| clean.log.steps.iter().map(|step| explain::step(step, "")).collect()),
        notes: clean.end.notes.iter().cloned().chain(clean.recorded.doubt()).collect(),
        coverage: Coverage { states: 1, seed: plan.seed, ..Coverage::default() },
        ..TrialReport::default()
    };
    let mut trial = FaultTrial { sandbox: &sandbox, clean: &clean, fatal_cuts: Vec::new() };
    let checked = clean.judge(&sandbox.alone()?, |_| false)?.checked;
    if !checked.has_passed() {
        require_usable_check(&sandbox, &checked)?;
        (report.summary, report.coverage.failed) = ("the check fails even when no call does.".into(), 1);
        report.findings.push(trial.finding(None, checked)?);
        return report.conclude(plan, cases.len(), "state");
    }
    trial.fatal_cuts = trial.fatal_cuts()?;
    let results = trial.try_all(&cases, if sweeps_damage { CALLS_SHARE } else { 1.0 })?;
    let mut left = cases.len() - results.checked.len();
    trial.report(&all, &cases, results, &mut report)?;
    if sweeps_damage {
        left += damage::sweep(&sandbox, &clean, &mut report)?;
    }
    report.conclude(plan, left, "state")
}

/// The faults to try, in the order in which to try them. Repeats of one fault at one site share the budget.
fn choose<'a>(clean: &'a RunLog, plan: &TrialPlan) -> Vec<FaultCase<'a>> {
    let cases = clean.steps.iter().flat_map(|step| {
        step.injections().map(move |injection| FaultCase {
            step,
            injection,
            was_reached: false.into(),
            cuts: 0.into(),
        })
    });
    let cases =
        cases.map(|case| ((site(clean, case.step), case.injection.error, case.injection.lasts), case));
    // Where even the first round does not fit, an fsync goes first, and a call's second error last.
    let rank = |FaultCase { injection, .. }: &FaultCase| {
        (!injection.call.kind.is_fsync(), injection.is_second_error())
    };
    let ordered = in_turns(cases, rank, &mut fastrand::Rng::with_seed(plan.seed)).into_iter();
    // The clean run's state is one of those that are checked.
    ordered.take(plan.max_states - 1).map(|(_, case)| case).collect()
}

/// One finding for each `cause`, from the first of its failures.
fn by_cause<C: Hash + Eq>(
    failures: Vec<(usize, Checked)>,
    cause: impl Fn(usize, &Checked) -> C,
    explain: impl Fn(usize, Checked) -> Result<TrialFinding>,
) -> Result<Vec<TrialFinding>> {
    let (mut findings, mut places) = (Vec::<TrialFinding>::new(), FxHashMap::default());
    for (number, checked) in failures {
        let place = *places.entry(cause(number, &checked)).or_insert(findings.len());
        match findings.get_mut(place) {
            Some(finding) => finding.states += 1,
            None => findings.push(explain(number, checked)?),
        }
    }
    Ok(findings)
}

impl FaultTrial<'_> {
    fn fatal_cuts(&self) -> Result<Vec<Loss>> {
        let (job, mut fatal) = (self.sandbox.alone()?, Vec::new());
        for kind in Loss::ALL {
            if !self.clean.judge_cuts(&job, |loss| loss == kind)?.is_none_or(|it| it.checked.has_passed()) {
                fatal.push(kind);
            }
        }
        self.sandbox.pace.forget_hangs();
        Ok(fatal)
    }

    fn try_one(&self, job: &Job, case: &FaultCase) -> Result<Checked> {
        let run = FinishedRun::of(job, Some(case.injection), false)?;
        case.was_reached.store(run.log.struck.is_some(), SeqCst);
        let judgement = run.judge(job, |loss| !self.fatal_cuts.contains(&loss))?;
        case.cuts.store(judgement.cuts, SeqCst);
        Ok(judgement.checked)
    }

    fn try_all(&self, cases: &[FaultCase], time_share: f64) -> Result<CheckResults> {
        let sandbox = self.sandbox;
        let mut results =
            check_all(sandbox, cases.len(), time_share, &|job, number| self.try_one(job, &cases[number]))?;
        // Runs that share something outside their mounts can make each other end early, before the fault.
        for &number in
            results.checked.iter().filter(|&&it| sandbox.plan.jobs > 1 && !cases[it].was_reached.load(SeqCst))
        {
            let Some(checked) = sandbox.pace.unless_over(self.try_one(&sandbox.alone()?, &cases[number]))?
            else {
                break;
            };
            results.failures.retain(|&(failed, _)| failed != number);
            results.failures.extend((!checked.has_passed()).then_some((number, checked)));
        }
        Ok(results)
    }

    fn report(
        &self,
        all: &[Injection],
        cases: &[FaultCase],
        mut results: CheckResults,
        report: &mut TrialReport,
    ) -> Result<()> {
        let tried = Vec::from_iter(results.checked.iter().map(|&number| &cases[number]));
        let missed = tried.iter().filter(|case| !case.was_reached.load(SeqCst)).count();
        ensure!(
            missed == 0 || missed < tried.len() || !results.failures.is_empty(),
            "no later run made the calls that the first did, so no fault could be tried; the run must not depend on \
             anything outside the mount that it changes"
        );
        let left = all.len() - cases.len();
        let not_covered = [
            (left > 0).then(|| format!("{} (see --max-states)", counted(left, "other fault"))),
            (missed > 0).then(|| format!("{} whose call a later run did not make", counted(missed, "fault"))),
            (!self.fatal_cuts.is_empty())
                .then(|| "cuts that the run does not survive even with no fault (see crashtest)".into()),
            Some("two separate faults in one run; a cut before the run has ended".into()),
        ];
        report.coverage = Coverage {
            states: tried.len() + 1,
            failed: results.failures.len(),
            exhaustive: left + missed == 0,
            seed: self.sandbox.plan.seed,
            covered: covered(all, &tried),
            not_covered: not_covered.into_iter().flatten().collect(),
        };
        report.notes.extend(results.note);
        results.failures.sort_by_key(|&(number, _)| {
            let FaultCase { step, injection, .. } = cases[number];
            (step.index, injection.lasts, injection.error)
        });
        // A short write is mishandled in another way than an error, and all hangs are one finding.
        let cause = |number: usize, checked: &Checked| {
            let FaultCase { step, injection, .. } = cases[number];
            let is_only_short = injection.error == CallError::Short && !injection.lasts;
            (!checked.was_stopped()).then(|| (site(&self.clean.log, step), is_only_short))
        };
        report.findings =
            by_cause(results.failures, cause, |number, checked| self.finding(Some(&cases[number]), checked))?;
        Ok(())
    }
}

/// The check has failed on the clean run. That is the run's fault only if the check can pass at all.
fn require_usable_check(sandbox: &Sandbox, checked: &Checked) -> Result<()> {
    let run = RunOutcome { status: Some(1), ..RunOutcome::default() };
    let untouched = Aftermath { disk: sandbox.after_the_setup()?, run };
    ensure!(
        !checked.ending.never_started() && sandbox.alone()?.check(&untouched)?.has_passed(),
        "{checked} with no fault at all, and fails on the setup's files too, so it can judge nothing; \
         it must accept both, and {DIRECTORY_HINT}"
    );
    Ok(())
}

fn covered(all: &[Injection], tried: &[&FaultCase]) -> Vec<Covered> {
    let reached = || tried.iter().filter(|case| case.was_reached.load(SeqCst));
    let count = |kind, is_of_kind: &dyn Fn(&Injection) -> bool| Covered {
        kind,
        checked: reached().filter(|case| is_of_kind(&case.injection)).count(),
        total: all.iter().filter(|it| is_of_kind(it)).count(),
    };
    let is_single = |it: &Injection| !it.lasts || it.fails_journal();
    let single = FAULTS.map(|(call, error, kind)| {
        count(kind, &|it| (it.call.kind, it.error) == (call, error) && is_single(it))
    });
    let lasting = [("disks that stay full", "full"), ("disks that stay failed", "failed")]
        .map(|(kind, state)| count(kind, &|it| it.state_of_disk() == Some(state)));
    let cuts = reached().map(|case| case.cuts.load(SeqCst)).sum();
    single
        .into_iter()
        .chain(lasting)
        .chain([Covered { kind: "cuts after a fault", checked: cuts, total: cuts }])
        .collect()
}
