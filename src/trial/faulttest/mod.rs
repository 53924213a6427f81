//! Tests whether a user's program survives calls that fail.
//!
//! A clean run shows which [`calls`] the program makes. It is then run again for each way in which one of them can
//! fail. The [`injector`] makes that call fail, [`aftereffect`] and [`pages`] say what the failure leaves on the
//! disk, the user's check judges that, and [`explain`] puts a failure into words.
//!
//! An `Err` from here means that nothing could be tested, never a finding.

mod calls;
mod pages;
mod aftereffect;
mod injector;
mod explain;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use anyhow::{Result, bail, ensure};
use rustc_hash::FxHashMap;

use crate::disk::MemoryDisk;
use crate::text::counted;
use crate::trial::rig::TrialPlan;
use crate::trial::rig::checks::{CheckResults, check_all};
use crate::trial::rig::phase::{DIRECTORY_HINT, RunOutcome, last_words};
use crate::trial::rig::report::{Coverage, Covered, TrialFinding, TrialReport};
use crate::trial::rig::sample::{in_turns, shape_of};
use crate::trial::rig::sandbox::{Aftermath, Checked, Job, RunEnd, Sandbox, TrialDisk};
use calls::{CallError, FAULTS, Injection, WatchedStep};
use injector::{Injector, MAX_STEPS, RunLog};

/// The status of a run that had to be stopped, as timeout(1) gives it.
const STOPPED_STATUS: i32 = 124;

/// One run of the program, and the disk that it left.
struct FinishedRun {
    log: RunLog,
    end: RunEnd,
    output: Vec<u8>,
    disk: Arc<MemoryDisk>,
}

impl FinishedRun {
    fn of(job: &Job, injection: Option<Injection>, takes_stack: bool) -> Result<Self> {
        let (live, output) = (job.sandbox.after_the_setup()?, job.sandbox.capture()?);
        let injector = Injector::start(&live, injection, takes_stack)?;
        let end = job.run(&live.files, &output, Some(&injector.on_sync(&live)))?;
        let (log, disk) = injector.finish(live)?;
        Ok(Self { log, end, output: output.take(), disk })
    }

    fn was_stopped(&self) -> bool {
        self.end.ending.status().is_none()
    }

    fn status(&self) -> i32 {
        self.end.ending.status().unwrap_or(STOPPED_STATUS)
    }

    /// A copy of the files, as after a restart.
    fn aftermath(&self) -> Result<Aftermath> {
        let run = RunOutcome { output: self.output.clone(), status: Some(self.status()) };
        Ok(Aftermath { disk: TrialDisk::open(Arc::new(self.disk.fork()))?, run })
    }
}

/// A fault to try, and the step of the clean run that it is aimed at.
struct FaultCase<'a> {
    step: &'a WatchedStep,
    injection: Injection,
    /// Whether a run has got as far as the fault.
    was_reached: AtomicBool,
}

impl<'a> FaultCase<'a> {
    /// The same call, by the same program, on files whose names differ only in their numbers.
    fn site(&self) -> impl std::hash::Hash + Eq + use<'a> {
        (self.injection.call.kind, shape_of(&self.step.path), &self.step.actor.name)
    }

    fn run(&self, job: &Job) -> Result<FinishedRun> {
        let run = FinishedRun::of(job, Some(self.injection), false)?;
        self.was_reached.store(run.log.struck.is_some(), SeqCst);
        Ok(run)
    }
}

pub fn faulttest(plan: &TrialPlan) -> Result<TrialReport> {
    let sandbox = Sandbox::set_up(plan)?;
    let clean = FinishedRun::of(&sandbox.alone(), None, false)?;
    clean.end.ending.require_success("run", &clean.end.errors)?;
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

    let mut notes = Vec::from_iter(clean.end.unwatched_syncs.clone());
    let checked = sandbox.alone().check(&clean.aftermath()?)?;
    let (tried, failed, summary, findings) = if checked.ending.is_success() {
        let FaultResults { failures, stopped_at, note } = try_all(&sandbox, &cases)?;
        notes.extend(note);
        let (tried, failed) = (&cases[..stopped_at.map_or(cases.len(), |last| last + 1)], failures.len());
        let summary = explain::summary(failed, tried.len() + 1, stopped_at.is_some());
        (tried, failed, summary, findings(&sandbox, &clean, &cases, failures)?)
    } else {
        require_usable_check(&sandbox, &checked)?;
        let finding = explain::finding(&sandbox, &clean, &clean, None, Some(checked))?;
        (&cases[..0], 1, "the check fails even when no call does.".into(), vec![finding])
    };
    let missed = tried.iter().filter(|case| !case.was_reached.load(SeqCst)).count();
    ensure!(
        missed == 0 || missed < tried.len() || failed > 0,
        "no later run made the calls that the first did, so no fault could be tried; the run must not depend on \
         anything outside the mount that it changes"
    );
    let coverage = Coverage { failed, seed: plan.seed, ..coverage(&all, tried, missed) };
    let steps =
        plan.lists_steps.then(|| clean.log.steps.iter().map(|step| explain::step(step, "")).collect());
    Ok(TrialReport { opening, steps, coverage, notes, summary, findings, details: Vec::new() })
}

/// The faults to try, in the order of the run. Repeats of one fault at one site share the budget.
fn choose<'a>(clean: &'a RunLog, plan: &TrialPlan) -> Vec<FaultCase<'a>> {
    let cases = clean.steps.iter().flat_map(|step| {
        step.injections().map(move |injection| FaultCase { step, injection, was_reached: false.into() })
    });
    let cases = cases.map(|case| ((case.site(), case.injection.error), case));
    // Where even the first round does not fit, an fsync goes first, and a write's second error last.
    let rank = |case: &FaultCase| (!case.injection.call.kind.is_fsync(), case.injection.is_second_error());
    let ordered = in_turns(cases, rank, &mut fastrand::Rng::with_seed(plan.seed)).into_iter();
    // The clean run's state is one of those that are checked.
    let mut chosen = Vec::from_iter(ordered.take(plan.max_states - 1).map(|(_, case)| case));
    chosen.sort_by_key(|case| (case.step.index, case.injection.error));
    chosen
}

/// As [`CheckResults`], but a case whose run had to be stopped has failed without a check.
struct FaultResults {
    failures: Vec<(usize, Option<Checked>)>,
    stopped_at: Option<usize>,
    note: Option<String>,
}

/// Runs and checks each case. A run that has to be stopped is a failure, and ends the search as a stopped check does.
fn try_all(sandbox: &Sandbox, cases: &[FaultCase]) -> Result<FaultResults> {
    let stopped_run = AtomicUsize::new(usize::MAX);
    let make = |job: &Job, number: usize| {
        let run = cases[number].run(job)?;
        if run.was_stopped() {
            stopped_run.store(number, SeqCst);
            bail!("a run had to be stopped");
        }
        run.aftermath()
    };
    let CheckResults { mut failures, stopped_at, note } =
        match (check_all(sandbox, cases.len(), &make), stopped_run.load(SeqCst)) {
            (Err(_), last) if last < cases.len() => {
                // The results so far went with the error.
                let mut results = try_all(sandbox, &cases[..last])?;
                if results.stopped_at.is_none() {
                    results.stopped_at = Some(last);
                    results.failures.push((last, None));
                }
                return Ok(results);
            }
            (results, _) => results?,
        };
    // Runs that share something outside their mounts can make each other end early, before the fault.
    if sandbox.plan.jobs > 1 && stopped_at.is_none() {
        for (number, case) in cases.iter().enumerate().filter(|(_, case)| !case.was_reached.load(SeqCst)) {
            let job = sandbox.alone();
            let checked = job.check(&case.run(&job)?.aftermath()?)?;
            failures.retain(|&(failed, _)| failed != number);
            failures.extend((!checked.ending.is_success()).then_some((number, checked)));
        }
        failures.sort_by_key(|&(number, _)| number);
    }
    let failures = failures.into_iter().map(|(number, checked)| (number, Some(checked))).collect();
    Ok(FaultResults { failures, stopped_at, note })
}

/// One finding for each site at which an error is mishandled, and one for each at which a short write is.
fn findings(
    sandbox: &Sandbox,
    clean: &FinishedRun,
    cases: &[FaultCase],
    failures: Vec<(usize, Option<Checked>)>,
) -> Result<Vec<TrialFinding>> {
    let (mut findings, mut places) = (Vec::<TrialFinding>::new(), FxHashMap::default());
    for (number, checked) in failures {
        let case = &cases[number];
        let was_stopped = checked.as_ref().is_none_or(|checked| checked.ending.status().is_none());
        let cause = (case.site(), case.injection.error == CallError::Short, was_stopped);
        let place = *places.entry(cause).or_insert(findings.len());
        if let Some(finding) = findings.get_mut(place) {
            finding.states += 1;
            continue;
        }
        // The check may have changed the state that it judged, so the run is made once more.
        let again = FinishedRun::of(&sandbox.alone(), Some(case.injection), sandbox.plan.takes_stacks)?;
        findings.push(explain::finding(sandbox, clean, &again, Some(case), checked)?);
    }
    Ok(findings)
}

/// The check has failed on the clean run. That is the run's fault only if the check can pass at all.
fn require_usable_check(sandbox: &Sandbox, Checked { ending, output }: &Checked) -> Result<()> {
    let run = RunOutcome { output: Vec::new(), status: Some(1) };
    let untouched = Aftermath { disk: sandbox.after_the_setup()?, run };
    ensure!(
        !ending.never_started() && sandbox.alone().check(&untouched)?.ending.is_success(),
        "the check {ending}{} with no fault at all, and fails on the setup's files too, so it can judge nothing; \
         it must accept both, and {DIRECTORY_HINT}",
        last_words(output)
    );
    Ok(())
}

fn coverage(all: &[Injection], tried: &[FaultCase], missed: usize) -> Coverage {
    let reached = || tried.iter().filter(|case| case.was_reached.load(SeqCst)).map(|case| &case.injection);
    let covered = FAULTS.map(|(call, error, kind)| {
        let is_of_kind = |injection: &&Injection| (injection.call.kind, injection.error) == (call, error);
        Covered {
            kind,
            checked: reached().filter(is_of_kind).count(),
            total: all.iter().filter(is_of_kind).count(),
        }
    });
    let left = all.len() - tried.len();
    let not_covered = [
        (left > 0).then(|| format!("{} (see --max-states)", counted(left, "other fault"))),
        (missed > 0).then(|| format!("{} whose call a later run did not make", counted(missed, "fault"))),
        Some("two faults in one run; errors from other calls, such as rename and close".into()),
    ];
    Coverage {
        states: tried.len() + 1,
        exhaustive: left + missed == 0,
        covered: covered.into(),
        not_covered: not_covered.into_iter().flatten().collect(),
        ..Coverage::default()
    }
}
