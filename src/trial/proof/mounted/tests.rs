//! The runs through mounts: quick ones, long ones, and some that must fail.
//! Only root can give each new file an owner of its own.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use super::plan::{MOUNTINGS, Scenario};
use super::prove;
use crate::as_root::require_root;
use crate::disk::Quirk;
use crate::seeds::for_seeds;
use crate::trial::proof::cuts::Effort;
use crate::trial::proof::rig::CrashRig;
use crate::trial::proof::step::{FsStep, OPEN};
use crate::trial::proof::workload::{self, RIGS};

const QUICK: Effort = Effort { random_cuts: 1, second_cut_odds: 128, stride: 3 };
const THOROUGH: Effort = Effort { random_cuts: 2, second_cut_odds: 32, stride: 1 };
/// Two seeds for each row of options.
const QUICK_SEEDS: Range<u64> = 0..2 * MOUNTINGS.len() as u64;

/// Proves each seed's plan. Each of `wanted` must be part of some line of a log, or the plans have missed their aim.
fn prove_seeds(seeds: Range<u64>, plan: impl Fn(u64) -> Scenario, effort: Effort, wanted: &[&str]) {
    require_root();
    let (missing, runs, states) = (RefCell::new(wanted.to_vec()), Cell::new(0), Cell::new(0));
    for_seeds(seeds, |seed| {
        let (run, checked) = prove(&plan(seed), Quirk::None, effort).unwrap_or_else(|why| panic!("{why}"));
        missing.borrow_mut().retain(|words| !run.logs.iter().flatten().any(|line| line.contains(words)));
        runs.set(runs.get() + 1);
        states.set(states.get() + checked.len());
    });
    println!("{} crash states in {} runs", states.get(), runs.get());
    let is_replay = runs.get() == 1;
    assert!(is_replay || missing.borrow().is_empty(), "no step was like {:?}", missing.borrow());
}

const EVERY_KIND: [&str; 7] =
    ["Store", "Write", "Truncate", "Rename", "PunchHole", "keep_size: true", "Replace"];
const REFUSALS: [&str; 1] = ["space"];

#[test]
fn processes_that_share_a_mount_survive_every_cut_as_root() {
    prove_seeds(QUICK_SEEDS, |seed| Scenario::roomy(seed, 40), QUICK, &EVERY_KIND);
}

#[test]
fn a_nearly_full_mount_keeps_what_it_accepted_as_root() {
    prove_seeds(QUICK_SEEDS, |seed| Scenario::nearly_full(seed, 80), QUICK, &REFUSALS);
}

#[test]
fn a_full_mount_keeps_what_was_written_into_reserved_space_as_root() {
    prove_seeds(QUICK_SEEDS, |seed| Scenario::crowded(seed, 80), QUICK, &REFUSALS);
}

#[test]
#[ignore = "takes minutes"]
fn soak_processes_that_share_a_mount_as_root() {
    prove_seeds(100..300, |seed| Scenario::roomy(seed, 100), THOROUGH, &EVERY_KIND);
}

#[test]
#[ignore = "takes minutes"]
fn soak_nearly_full_mounts_as_root() {
    prove_seeds(100..600, |seed| Scenario::nearly_full(seed, 150), THOROUGH, &REFUSALS);
}

#[test]
#[ignore = "takes minutes"]
fn soak_reserved_space_on_full_mounts_as_root() {
    prove_seeds(100..600, |seed| Scenario::crowded(seed, 200), THOROUGH, &REFUSALS);
}

fn short(rig: CrashRig, steps: Vec<FsStep>) -> Scenario {
    Scenario { seed: 0, rig, mounting: MOUNTINGS[0], lanes: vec![workload::short(rig, steps)] }
}

#[test]
fn a_disk_that_ignores_flushes_is_caught_under_a_mount_as_root() {
    require_root();
    for step in [FsStep::Store("a", 10..900), FsStep::Write("a", 512..1024), FsStep::Truncate("a", 9)] {
        let plan = short(RIGS[1], vec![step, FsStep::Fsync("a")]);
        prove(&plan, Quirk::None, QUICK).unwrap();
        let why = prove(&plan, Quirk::IgnoresFlushes, QUICK).err().unwrap();
        assert!(why.contains("a broken guarantee"), "{why}");
    }
}

#[test]
fn an_append_follows_a_shells_change_to_a_file_that_has_lost_its_name_as_root() {
    require_root();
    // The seed decides whether a write is an append, and whether a read has shown the kernel the new size.
    for seed in 0..8 {
        let cut = FsStep::Replace(OPEN, 100..4000, 0);
        let steps = vec![
            FsStep::OpenTemporary,
            FsStep::Write(OPEN, 0..4000),
            cut,
            FsStep::Write(OPEN, 100..101),
            FsStep::Link(OPEN, "g"),
        ];
        prove(&Scenario { seed, ..short(RIGS[1], steps) }, Quirk::None, QUICK)
            .unwrap_or_else(|why| panic!("{why}"));
    }
}

#[test]
fn msync_reports_a_store_that_does_not_fit_as_root() {
    require_root();
    let steps = vec![FsStep::Truncate("a", 90_000), FsStep::Fill("d/b", 9), FsStep::Store("a", 0..90_000)];
    let (run, _) = prove(&short(RIGS[1], steps), Quirk::None, QUICK).unwrap_or_else(|why| panic!("{why}"));
    let sync = run.logs[0].iter().skip_while(|line| !line.starts_with("Store")).nth(1).unwrap();
    assert!(sync.starts_with("Fsync") && sync.contains(REFUSALS[0]), "{sync}");
}
