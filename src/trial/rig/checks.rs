//! Has the check judge many states, one after another or side by side.
//!
//! `--jobs` must change no verdict, but checks can share something outside their mounts, such as a socket. So
//! failures that were seen side by side are tried again alone. If one then passes, every state is checked alone.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{panic, thread};

use anyhow::Result;

use super::sandbox::{Aftermath, Checked, Job, Sandbox};
use crate::trial::harness::{interrupt, progress};

/// How many of the failures that were seen side by side are tried again alone.
const MAX_CONFIRMATIONS: usize = 8;
/// Only the end of a check's output is shown, and a million states may fail.
const KEPT_OUTPUT_BYTES: usize = 16 << 10;

/// Makes the state with a given number. It may use the job to run the program.
pub type MakeState<'a> = dyn Fn(&Job, usize) -> Result<Aftermath> + Sync + 'a;

pub struct CheckResults {
    /// The states in which the check failed, in order.
    pub failures: Vec<(usize, Checked)>,
    /// The state in which the check had to be stopped. It is the last failure, and later states were left.
    pub stopped_at: Option<usize>,
    /// For the report, if the states could not be checked side by side.
    pub note: Option<String>,
}

/// Checks the states numbered from 0 to `count`.
pub fn check_all(sandbox: &Sandbox, count: usize, make: &MakeState) -> Result<CheckResults> {
    let alone = || check_with(&[sandbox.alone()], count, make);
    let job_count = sandbox.plan.jobs.min(count);
    if job_count <= 1 {
        return alone();
    }
    // These jobs start their commands by fork, which copies the page tables of the heap. Most of that heap is free
    // again once the states are chosen.
    // SAFETY: the call takes no pointer.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
    let jobs = (0..job_count).map(|number| sandbox.job(number)).collect::<Result<Vec<_>>>()?;
    let why = match check_with(&jobs, count, make) {
        Ok(results) if fail_alone_too(sandbox, &results, make)? => return Ok(results),
        Ok(_) => {
            "a check failed beside others and passed alone, so they may share a socket, a port or a file"
                .into()
        }
        Err(error) => format!("they could not run side by side, which takes mount namespaces ({error:#})"),
    };
    interrupt::check()?;
    Ok(CheckResults {
        note: Some(format!("The states were checked one at a time despite --jobs: {why}.")),
        ..alone()?
    })
}

fn fail_alone_too(sandbox: &Sandbox, results: &CheckResults, make: &MakeState) -> Result<bool> {
    let (job, stride) = (sandbox.alone(), results.failures.len().div_ceil(MAX_CONFIRMATIONS).max(1));
    // From the last, which is the one that had to be stopped if any was.
    for (number, beside) in results.failures.iter().rev().step_by(stride) {
        if job.check(&make(&job, *number)?)?.ending.status() != beside.ending.status() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn check_with(jobs: &[Job], count: usize, make: &MakeState) -> Result<CheckResults> {
    let progress = progress::bar(count as u64, "checking {bar:30} {pos}/{len} states{msg}");
    let (next, end, failed) = (AtomicUsize::new(0), AtomicUsize::new(count), AtomicUsize::new(0));
    let work = |job: &Job| -> Result<Vec<(usize, Checked)>> {
        let mut failures = Vec::new();
        loop {
            let number = next.fetch_add(1, SeqCst);
            if number >= end.load(SeqCst) {
                return Ok(failures);
            }
            let checked = make(job, number).and_then(|state| job.check(&state));
            let Checked { ending, output } = checked.inspect_err(|_| end.store(0, SeqCst))?;
            progress.inc(1);
            if ending.status().is_none() {
                // Each further hang would cost the whole time limit.
                end.fetch_min(number + 1, SeqCst);
            }
            if !ending.is_success() {
                progress.set_message(format!(", {} failed", failed.fetch_add(1, SeqCst) + 1));
                let output = output[output.len().saturating_sub(KEPT_OUTPUT_BYTES)..].to_vec();
                failures.push((number, Checked { ending, output }));
            }
        }
    };
    let by_job: Result<Vec<_>> = thread::scope(|scope| {
        let workers: Vec<_> = jobs.iter().map(|job| scope.spawn(|| work(job))).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause)))
            .collect()
    });
    // Other jobs may have got past a state that was stopped. One job alone would not have.
    let mut failures: Vec<_> = by_job?.into_iter().flatten().filter(|it| it.0 < end.load(SeqCst)).collect();
    failures.sort_by_key(|&(number, _)| number);
    let stopped_at = failures.last().filter(|(_, checked)| checked.ending.status().is_none()).map(|it| it.0);
    Ok(CheckResults { failures, stopped_at, note: None })
}
