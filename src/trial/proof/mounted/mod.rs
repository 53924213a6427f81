//! The same model, oracle and cuts, with the steps made as system calls on a real mount.
//!
//! The mount is served from this process, over a disk that records, with the timer and write-behind running. Each
//! [`lane`] is a directory with a model of its own, in which a [`pair`] of processes take turns: they write with and
//! without `O_DIRECT`, and store to mappings. The lanes run at the same time. Then the power is cut at each request
//! that the mount made, and every lane must find what it is guaranteed.
//!
//! A seed fixes the [`plan`] and each system call, but not when the threads run, so a replay may take several tries.
//! The order of changes is checked within each lane, and not between lanes.

mod process;
mod pair;
mod lane;
mod plan;
mod tests;

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use lane::Lane;
use pair::ProcessPair;
use plan::Scenario;

use super::cuts::Effort;
use super::guarantees::Terms;
use super::oracle::{self, FileTree, History};
use super::rig;
use super::session::Transcript;
use super::step::FsStep;
use super::tracker::Tracker;
use super::{Proved, States, check_cuts, recovery};
use crate::disk::{Quirk, Recorded};
use crate::fs::format::FileKind;
use crate::fs::{self, FileSystem, NewFile, User};
use crate::fuse;
use crate::model::{FileId, PERMISSIONS};

/// Each lane numbers its steps, and so its files, within a span of its own.
const NUMBERS_PER_LANE: FileId = 100_000;
/// A run waits for a timer that is this quick, and otherwise ends with an unmount.
const QUICK_TIMER: Duration = Duration::from_millis(100);
const TIMER_TIMEOUT: Duration = Duration::from_secs(60);

/// A run that has ended.
struct MountedRun {
    recording: Transcript,
    histories: Vec<History>,
    /// Each lane's steps, and how they ended.
    logs: Vec<Vec<String>>,
}

/// Runs a plan and checks its cuts.
fn prove(plan: &Scenario, quirk: Quirk, effort: Effort) -> Proved<(MountedRun, States)> {
    let attempt = || {
        let run = run(plan, quirk)?;
        let judge = |tree: &FileTree, requests| {
            run.histories.iter().enumerate().try_for_each(|(number, history)| {
                let verdict = history.judge(&lane_of(tree, number), requests);
                verdict.map_err(|why| blame(number, &run.logs[number], &why))
            })
        };
        let states = check_cuts(&run.recording, judge, effort)?;
        Ok((run, states))
    };
    attempt().map_err(|why: String| format!("{why}\n-o {} on {:?}", plan.mounting.0, plan.rig))
}

fn blame(lane_number: usize, log: &[String], why: &str) -> String {
    format!("{why}\nin lane {lane_number}, whose steps were: {}", log.join(", "))
}

/// The part of `tree` in a lane's directory, by paths from there.
fn lane_of(tree: &FileTree, number: usize) -> FileTree {
    let name = number.to_string();
    let within = |(path, seen): (&String, &oracle::SeenFile)| {
        let (top, rest) = path.split_once('/').unwrap_or((path, ""));
        (top == name).then(|| (rest.to_owned(), seen.clone()))
    };
    tree.iter().filter_map(within).collect()
}

fn run(plan: &Scenario, quirk: Quirk) -> Proved<MountedRun> {
    let mut options = fs::Options { background_work: true, ..plan.rig.options() };
    // New files get the numbers of their steps for owners, so the processes come as many users.
    let mut kernel = fuse::KernelOptions { audience: fuse::Audience::All, ..Default::default() };
    plan.mounting.1(&mut options, &mut kernel);
    let terms =
        Terms { is_volatile: options.volatile, is_synchronous: options.synchronous, is_mounted: true };
    let awaits_timer = !options.volatile && options.commit_interval <= QUICK_TIMER;

    let (start, disk) = plan.rig.formatted(Duration::ZERO);
    let file_system = FileSystem::mount(disk.clone(), options).unwrap();
    let roots: Vec<_> = (0..plan.lanes.len()).map(|number| make_directory(&file_system, number)).collect();
    let directory = tempfile::tempdir().unwrap();
    let mounted = Arc::new(fuse::mount(file_system.clone(), directory.path(), &kernel).unwrap());

    let mut lanes = Vec::new();
    for (number, root) in roots.into_iter().enumerate() {
        let seed = plan.seed << 8 | number as u64;
        let mut tracker = Tracker::new(file_system.clone(), disk.clone(), root, terms);
        tracker.races_for_space = plan.may_fill_disk() && plan.lanes.len() > 1;
        let path = directory.path().join(number.to_string());
        let pair = ProcessPair::start(&path, file_system.clone(), mounted.clone(), seed);
        lanes.push(Lane::new(tracker, pair, !seed, plan.may_fill_disk()));
    }
    for (number, (lane, workload)) in lanes.iter_mut().zip(&plan.lanes).enumerate() {
        let mut prelude = workload.prelude.iter().chain([&FsStep::Sync]);
        prelude.try_for_each(|step| lane.run(step)).map_err(|why| blame(number, &lane.log, &why))?;
    }
    let first_cut = disk.position();
    disk.arm(quirk);
    run_at_once(&mut lanes, plan)?;

    // No lane has synced at its end. All that they wrote must reach the disk even so.
    let shows_everything = |file_system: &FileSystem| {
        let tree = recovery::look(file_system)?;
        lanes.iter().enumerate().try_for_each(|(number, lane)| {
            let verdict = oracle::check_live(lane.tracker.model(), &lane_of(&tree, number));
            verdict.map_err(|why| blame(number, &lane.log, &why))
        })
    };
    shows_everything(&file_system)?;
    let mut recording = Transcript { start, requests: Vec::new(), first_cut };
    let mut check_disk = || {
        recording.requests.extend(disk.take());
        shows_everything(&flushed(&recording))
    };
    if quirk == Quirk::None && awaits_timer {
        eventually(&mut check_disk).map_err(|why| format!("the timer does not save it all: {why}"))?;
    }
    file_system.close().map_err(|error| format!("unmount: {error}"))?;
    let saved = check_disk();
    if quirk == Quirk::None {
        saved.map_err(|why| format!("after the unmount: {why}"))?;
    }
    let (histories, logs) = lanes.into_iter().map(|lane| (lane.tracker.into_history(), lane.log)).unzip();
    Ok(MountedRun { recording, histories, logs })
}

/// Makes a lane's directory, and returns its id.
fn make_directory(file_system: &FileSystem, number: usize) -> FileId {
    let owner = User { uid: (number as FileId + 1) * NUMBERS_PER_LANE, ..User::ROOT };
    let new = NewFile::of(FileKind::Directory, PERMISSIONS);
    file_system.create(&owner, file_system.root(), number.to_string().as_bytes(), &new).unwrap();
    owner.uid
}

fn run_at_once(lanes: &mut [Lane], plan: &Scenario) -> Proved {
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for (number, (lane, workload)) in lanes.iter_mut().zip(&plan.lanes).enumerate() {
            threads.push(scope.spawn(move || {
                let verdict = workload.steps.iter().try_for_each(|step| lane.run(step));
                verdict.and_then(|()| lane.finish()).map_err(|why| blame(number, &lane.log, &why))
            }));
        }
        threads.into_iter().try_for_each(|thread| thread.join().unwrap())
    })
}

/// The files that a cut would leave now, if it lost every write since the last flush.
fn flushed(recording: &Transcript) -> Arc<FileSystem> {
    let end = recording.requests.iter().rposition(|request| *request == Recorded::Flush).unwrap_or(0);
    let mut platter = recording.start.fork();
    platter.apply_all(&recording.requests[..end]);
    rig::mount(Arc::new(platter.disk()), 2).unwrap()
}

fn eventually(mut check: impl FnMut() -> Proved) -> Proved {
    let began = Instant::now();
    while check().is_err() && began.elapsed() < TIMER_TIMEOUT {
        thread::sleep(QUICK_TIMER / 4);
    }
    check()
}
