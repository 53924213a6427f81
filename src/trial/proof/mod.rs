//! The proof that a power cut at any moment leaves what `docs/crashes.md` guarantees.
//!
//! 1. [`session`] runs a [`workload`] and records its writes and flushes, while [`guarantees`] works out from the
//!    operations alone what may be seen after each.
//! 2. [`cuts`] builds the disks that a cut could leave.
//! 3. [`recovery`] checks and mounts each, cuts the power again, and tries new work.
//! 4. [`oracle`] decides whether what a disk shows is something that the model allows.
//!
//! Everything is seeded. A failure is shrunk, and printed with the test that replays it. Only
//! [`concurrent`] and [`mounted`], which takes the same model through the kernel, leave something to chance: the
//! order of their threads.

mod step;
mod guarantees;
mod oracle;
mod rig;
mod space;
mod tracker;
mod session;
mod cuts;
mod recovery;
mod workload;
mod concurrent;
mod mounted;
mod tests;
mod discard;
mod strictness;

use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::Quirk;
use crate::trial::harness::shrink::{ShrinkLimit, shrink};
use cuts::{Cut, Effort};
use oracle::FileTree;
use session::{Runner, Transcript};
use workload::Workload;

/// What went wrong, in words.
type Proved<T = ()> = Result<T, String>;

/// The fingerprints of the disks that were checked.
type States = FxHashSet<u64>;

/// Checks every cut of a recording. `judge` is given what a disk shows, and how many requests had returned.
fn check_cuts(
    recording: &Transcript,
    judge: impl Fn(&FileTree, usize) -> Proved,
    effort: Effort,
) -> Proved<States> {
    let (mut states, mut shown) = (States::default(), FxHashMap::<u64, FileTree>::default());
    cuts::each(&recording.start, &recording.requests, effort, &mut |cut: Cut| {
        if cut.requests < recording.first_cut {
            return Ok(());
        }

        let mut check = || {
            let tree = match shown.entry(cut.platter.fingerprint()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    let (tree, checked) = recovery::check(&cut.platter, effort)?;
                    states.extend(checked);
                    new.insert(tree)
                }
            };
            judge(tree, cut.requests)
        };
        check().map_err(|why| format!("cut after {} requests, keeping {:?}: {why}", cut.requests, cut.kept))
    })?;
    Ok(states)
}

fn prove(workload: &Workload, quirk: Quirk, effort: Effort) -> Proved<States> {
    let mut session = Runner::begin(workload, quirk)?;
    workload.steps.iter().try_for_each(|step| session.run(step))?;
    let (recording, history) = session.finish()?;
    check_cuts(&recording, |tree, requests| history.judge(tree, requests), effort)
}

/// Leaves out steps for as long as `attempt` still fails.
fn shrunk(workload: Workload, mut why: String, attempt: impl Fn(&Workload) -> Proved<States>) -> String {
    let with = |steps: &[_]| Workload { steps: steps.to_vec(), ..workload.clone() };
    let still_fails = |steps: &[_]| Ok(attempt(&with(steps)).map_err(|still| why = still).is_err());
    let steps = shrink(workload.steps.clone(), ShrinkLimit::Attempts(usize::MAX), still_fails).unwrap();
    format!("{why}\n{}\nThe run is seeded: the same test replays it.", with(&steps))
}

/// Tries all the workloads on every processor, and returns how many distinct disks were checked.
fn prove_all(
    workloads: impl Iterator<Item = Workload> + Send,
    attempt: impl Fn(&Workload) -> Proved<States> + Sync,
) -> usize {
    prove_until(usize::MAX, workloads, attempt)
}

/// Like [`prove_all`], but begins no further workload once `enough` distinct disks have been checked.
fn prove_until(
    enough: usize,
    workloads: impl Iterator<Item = Workload> + Send,
    attempt: impl Fn(&Workload) -> Proved<States> + Sync,
) -> usize {
    let (workloads, states) = (Mutex::new(workloads), Mutex::new(States::default()));
    let has_failed = AtomicBool::new(false);
    let next =
        || workloads.lock().next().filter(|_| !has_failed.load(Relaxed) && states.lock().len() < enough);
    let work = || {
        while let Some(workload) = next() {
            match attempt(&workload) {
                Ok(checked) => states.lock().extend(checked),
                Err(_) if has_failed.swap(true, Relaxed) => {}
                Err(why) => panic!("{}", shrunk(workload, why, &attempt)),
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let count = states.lock().len();
    println!("{count} distinct crash states");
    count
}
