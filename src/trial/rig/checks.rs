//! Has the check judge many states, one after another or side by side.
//!
//! One after another takes several jobs too: some build and mount their states while another's check runs. Side by side
//! costs a fork and a namespace for each command, so it begins only once the commands have proved slow enough to gain.
//!
//! `--jobs` must change no verdict, but checks can share something outside their mounts, such as a socket. So
//! failures that were seen side by side are tried again alone. If one then passes, those states are checked alone.

use std::ops::Range;
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::Result;
use indicatif::ProgressBar;
use parking_lot::Mutex;

use super::job::{Job, Seat};
use super::lanes::Turns;
use super::phase::Checked;
use super::sandbox::Sandbox;
use crate::trial::harness::progress;

/// How many of the failures that were seen side by side are tried again alone.
const MAX_CONFIRMATIONS: usize = 8;
/// Only the end of a check's output is shown, and a million states may fail.
const KEPT_OUTPUT_BYTES: usize = 16 << 10;
/// States whose commands take less than this, on average, are checked sooner in turns.
const SLOW_STATE: Duration = Duration::from_millis(5);
/// One slow state proves nothing, unless it is slower by this much.
const SLOWNESS_MARGIN: Duration = Duration::from_millis(20);
/// Once a state has failed, the rest of the trial's time is for finding out why.
const SEARCH_SHARE: f64 = 0.8;
/// One has its turn, one makes its mount, and one ends its mount.
const JOBS_IN_TURNS: usize = 3;
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Makes the state with a given number, and has the job check it.
pub type Judge<'a> = dyn Fn(&Job, usize) -> Result<Checked> + Sync + 'a;

#[derive(Default)]
pub struct CheckResults {
    /// The states that were judged. They are fewer than asked for if the trial was stopped.
    pub checked: Vec<usize>,
    /// Those in which the check failed, in order.
    pub failures: Vec<(usize, Checked)>,
    /// For the report, if the states could not be checked side by side.
    pub note: Option<String>,
}

/// Checks the states numbered from 0 to `count`, until `time_share` of the trial's time has passed.
pub fn check_all(sandbox: &Sandbox, count: usize, time_share: f64, judge: &Judge) -> Result<CheckResults> {
    let progress = progress::bar(count as u64, "checking {bar:30} {pos}/{len} states{msg}");
    let search = Search { sandbox, judge, time_share, progress, logged: Instant::now().into() };
    let (plan, mut results) = (sandbox.plan, CheckResults::default());
    let obstacle = plan.obstacle_to_jobs().filter(|_| plan.jobs > 1).map(String::from);
    let rest = search.in_turns(0..count, plan.jobs > 1 && obstacle.is_none(), &mut results)?;
    let why = if rest.is_empty() { obstacle } else { search.side_by_side(rest, &mut results)? };
    results.note = why.map(|why| format!("The states were checked one at a time despite --jobs: {why}."));
    results.failures.sort_by_key(|&(number, _)| number);
    Ok(results)
}

struct Search<'a> {
    sandbox: &'a Sandbox<'a>,
    judge: &'a Judge<'a>,
    time_share: f64,
    progress: ProgressBar,
    logged: Mutex<Instant>,
}

/// What some jobs have yet to do, and what they have found.
struct Batch<'a> {
    left: Range<usize>,
    /// Whether to hand out no more states once they have proved slow.
    leaves_slow_states: bool,
    busy: Duration,
    results: &'a mut CheckResults,
}

impl Search<'_> {
    /// Returns the states that it has left for being slow.
    fn in_turns(
        &self,
        left: Range<usize>,
        leaves_slow_states: bool,
        results: &mut CheckResults,
    ) -> Result<Range<usize>> {
        let turns = Turns::starting_at(left.start);
        // A kernel may take two copies of a disk for one.
        let job_count = if self.sandbox.plan.file_system.is_some() { 1 } else { JOBS_IN_TURNS };
        self.work_through(
            Batch { left, leaves_slow_states, busy: Duration::ZERO, results },
            job_count,
            Seat::InTurns(&turns),
        )
    }

    /// Returns why the states had to be checked in turns after all.
    fn side_by_side(&self, states: Range<usize>, results: &mut CheckResults) -> Result<Option<String>> {
        // These jobs start their commands by fork, which copies the page tables of the heap. Most of that heap is free
        // again once the states are chosen.
        // SAFETY: the call takes no pointer.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0)
        };
        let (mut found, job_count) = (CheckResults::default(), self.sandbox.plan.jobs.min(states.len()));
        let batch = Batch {
            left: states.clone(),
            leaves_slow_states: false,
            busy: Duration::ZERO,
            results: &mut found,
        };
        let outcome = self.sandbox.lanes.share(|| self.work_through(batch, job_count, Seat::SideBySide));
        self.sandbox.pace.forget_hangs();
        let why = match outcome {
            Ok(_) if self.confirm(&mut found)? => {
                results.checked.append(&mut found.checked);
                results.failures.append(&mut found.failures);
                return Ok(None);
            }
            Ok(_) => {
                "a check failed beside others and passed alone, so they may share a socket, a port or a file"
                    .into()
            }
            Err(error) => {
                format!("they could not run side by side, which takes mount namespaces ({error:#})")
            }
        };
        self.progress.set_position(states.start as u64);
        self.in_turns(states, false, results)?;
        Ok(Some(why))
    }

    /// Whether the failures happen alone too. If the trial is stopped first, they stand.
    fn confirm(&self, found: &mut CheckResults) -> Result<bool> {
        found.failures.sort_by_key(|(number, checked)| (!checked.was_stopped(), *number));
        let (job, stride) = (self.sandbox.alone()?, found.failures.len().div_ceil(MAX_CONFIRMATIONS).max(1));
        for (number, beside) in found.failures.iter().step_by(stride) {
            let Some(alone) = self.sandbox.pace.unless_over((self.judge)(&job, *number))? else { break };
            if alone.ending.status() != beside.ending.status() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn work_through(&self, batch: Batch, job_count: usize, seat: Seat) -> Result<Range<usize>> {
        let batch = Mutex::new(batch);
        let work = |lane| {
            let outcome = Job::new(self.sandbox, lane, seat).and_then(|job| self.work(&job, &batch));
            outcome.inspect_err(|_| batch.lock().left = 0..0)
        };
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..job_count).map(|lane| scope.spawn(move || work(lane))));
            workers
                .into_iter()
                .try_for_each(|it| it.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
        })?;
        Ok(batch.into_inner().left)
    }

    fn work(&self, job: &Job, batch: &Mutex<Batch>) -> Result<()> {
        while let Some(number) = self.next(batch) {
            let (checked, busy) = job.take_on(number, || (self.judge)(job, number));
            let Some(mut checked) = self.sandbox.pace.unless_over(checked)? else { continue };
            let mut batch = batch.lock();
            batch.busy += busy;
            batch.results.checked.push(number);
            if !checked.has_passed() {
                checked.output =
                    checked.output[checked.output.len().saturating_sub(KEPT_OUTPUT_BYTES)..].to_vec();
                batch.results.failures.push((number, checked));
            }
            self.show_progress(batch.results.failures.len());
        }
        Ok(())
    }

    fn next(&self, batch: &Mutex<Batch>) -> Option<usize> {
        let (mut batch, pace) = (batch.lock(), &self.sandbox.pace);
        let share = if batch.results.failures.is_empty() { 1.0 } else { SEARCH_SHARE };
        if pace.is_over() || pace.has_used(share.min(self.time_share)) {
            batch.left = 0..0;
        }
        let is_slow = batch.busy > SLOW_STATE * batch.results.checked.len() as u32 + SLOWNESS_MARGIN;
        if batch.leaves_slow_states && is_slow { None } else { batch.left.next() }
    }

    /// A log gets a line now and then, in place of the bar.
    fn show_progress(&self, failed: usize) {
        let (progress, mut logged) = (&self.progress, self.logged.lock());
        progress.inc(1);
        if failed > 0 {
            progress.set_message(format!(", {failed} failed"));
        }
        if progress.is_hidden() && logged.elapsed() >= LOG_INTERVAL {
            let (done, count) = (progress.position(), progress.length().unwrap_or_default());
            (self.sandbox.plan.log)(&format!("checked {done} of {count} states{}", progress.message()));
            *logged = Instant::now();
        }
    }
}
