//! The proof's runs: a quick one of 50,000 crash states or more, a long one, and some that must fail.

use std::collections::BTreeMap;

use super::cuts::Effort;
use super::rig::CrashRig;
use super::session::{Runner, Transcript};
use super::step::FsStep;
use super::workload::{self, BASIC_STEPS, FURTHER_STEPS, RIGS, Workload};
use super::{Proved, States, check_cuts, prove, prove_all, prove_until};
use crate::disk::{Content, Quirk, Recorded};
use crate::fs::error::Error;
use crate::fs::format::Layout;

pub const QUICK: Effort = Effort { random_cuts: 1, second_cut_odds: 32, stride: 1 };
const THOROUGH: Effort = Effort { random_cuts: 3, second_cut_odds: 16, stride: 1 };

fn honest(effort: Effort) -> impl Fn(&Workload) -> Proved<States> {
    move |workload| prove(workload, Quirk::None, effort)
}

/// The sequences take turns on the rigs.
fn short_workloads(alphabet: &[FsStep]) -> impl Iterator<Item = Workload> + use<> {
    let sequences = workload::short_sequences(alphabet).into_iter();
    sequences.zip(RIGS.into_iter().cycle()).map(|(steps, rig)| workload::short(rig, steps))
}

#[test]
fn every_short_sequence_survives_every_cut() {
    assert!(prove_all(short_workloads(&BASIC_STEPS), honest(QUICK)) >= 9000);
}

#[test]
fn long_random_workloads_survive_every_cut() {
    assert!(prove_all((0..180).map(|seed| workload::random(seed, 150)), honest(QUICK)) >= 50_000);
}

#[test]
fn work_in_reserved_space_on_a_full_disk_survives_every_cut() {
    assert!(prove_all((0..6).map(|seed| workload::crowded(seed, 100)), honest(QUICK)) >= 2000);
}

#[test]
fn the_delicate_places_survive_every_cut() {
    let small = CrashRig { has_small_cache: true, has_head: true, ..RIGS[1] };
    let aimed = RIGS.into_iter().chain([small]).flat_map(workload::aimed);
    let all = aimed.chain([workload::large_writes(), workload::write_into_zeroed_range()]);
    assert!(prove_all(all, honest(QUICK)) >= 1000);
}

#[test]
fn large_overwrites_survive_every_cut() {
    assert!(prove_all(RIGS.into_iter().flat_map(workload::marked_overwrites), honest(QUICK)) >= 300);
}

#[test]
fn changes_in_several_steps_survive_every_cut() {
    assert!(prove_all(workload::fragmented().into_iter(), honest(Effort { stride: 50, ..QUICK })) >= 100);
}

#[test]
#[ignore = "the longest of all"]
fn soak_ten_million_crash_states() {
    const STATES: usize = 10_000_000;
    // The short sequences come first, so that all of them run. The seeds last several times as long as is needed.
    let short = short_workloads(&[&BASIC_STEPS[..], &FURTHER_STEPS].concat());
    let long = (1000..100_000)
        .map(|seed| if seed % 10 == 0 { workload::crowded(seed, 200) } else { workload::random(seed, 200) });
    assert!(prove_until(STATES, short.chain(long), honest(THOROUGH)) >= STATES);
}

#[test]
fn random_workloads_fill_the_disk_and_start_the_journal_again() {
    let (mut refusals, mut restarts) = (0, 0);
    for workload in (0..12).map(|seed| workload::random(seed, 150)) {
        let mut session = Runner::begin(&workload, Quirk::None).unwrap();
        let outcomes = workload.steps.iter().map(|step| session.attempt(step));
        refusals += outcomes.filter(|outcome| matches!(outcome, Err((Error::NoSpace, _)))).count();
        let header = session.file_system.layout().sector_of(Layout::JOURNAL_HEADER);
        let is_restart =
            |request: &&Recorded| matches!(request, Recorded::Write { first, .. } if *first == header);
        restarts += session.disk.take().iter().filter(is_restart).count();
    }
    assert!(refusals >= 5 && restarts >= 12, "{refusals} refusals, {restarts} restarts");
}

#[test]
fn a_disk_that_ignores_flushes_is_caught() {
    let synced = [
        FsStep::Append("a", 900),
        FsStep::Write("a", 0..9),
        FsStep::Unlink("a"),
        FsStep::Xattr("a", Some(9)),
    ];
    for (rig, step) in RIGS.into_iter().flat_map(|rig| synced.clone().map(|step| (rig, step))) {
        // With sums, fsck would notice before the oracle has its turn.
        let workload = workload::short(CrashRig { has_sums: false, ..rig }, vec![step]);
        prove(&workload, Quirk::None, QUICK).unwrap();
        let why = prove(&workload, Quirk::IgnoresFlushes, QUICK).unwrap_err();
        assert!(why.contains("a broken guarantee"), "{why}");
    }
}

/// Data before its record, the record before fsync returns, homes before the journal is voided, and that
/// before it is written again: without any one of these flushes the proof must fail.
#[test]
fn each_kind_of_missing_flush_is_caught() {
    let in_place = [FsStep::Append("a", 1500), FsStep::Sync];
    let logged = (0..30).flat_map(|round| {
        [
            FsStep::Write("a", 0..round * 400 + 1),
            FsStep::Fsync("a"),
            FsStep::Chmod("d", round as u16),
            FsStep::Fsync("d"),
        ]
    });
    let steps = in_place.into_iter().chain(logged).collect();
    let workload = workload::short(RIGS[0], steps);
    let mut session = Runner::begin(&workload, Quirk::None).unwrap();
    workload.steps.iter().try_for_each(|step| session.run(step)).unwrap();
    let header = session.file_system.layout().sector_of(Layout::JOURNAL_HEADER);
    let (mut recording, history) = session.finish().unwrap();
    let honest = recording.requests.clone();
    let is_header =
        |index: usize| matches!(honest.get(index), Some(Recorded::Write { first, .. }) if *first == header);
    let purpose = |flush: usize| match &honest[flush - 1] {
        _ if is_header(flush - 1) => "header",
        _ if is_header(flush + 1) => "homes",
        Recorded::Write { tag, .. } if tag.content == Content::Journal => "record",
        _ => "data",
    };
    for unflushed in ["data", "record", "homes", "header"] {
        recording.requests = honest.clone();
        for index in 1..honest.len() {
            if honest[index] == Recorded::Flush && purpose(index) == unflushed {
                // Writing the same again keeps the requests' numbers as they were.
                recording.requests[index] = honest[index - 1].clone();
            }
        }
        let verdict = check_cuts(&recording, |tree, requests| history.judge(tree, requests), THOROUGH);
        assert!(verdict.is_err(), "no flush after {unflushed}");
    }
}

#[test]
fn a_failure_of_any_write_or_flush_is_reported_and_does_no_harm() {
    assert!(prove_all((100..112).map(|seed| workload::random(seed, 40)), fail_each_request) >= 1000);
}

#[test]
#[ignore = "takes minutes"]
fn soak_failures_of_writes_and_flushes() {
    assert!(prove_all((200..400).map(|seed| workload::random(seed, 80)), fail_each_request) >= 20_000);
}

fn fail_each_request(workload: &Workload) -> Proved<States> {
    let mut states = States::default();
    for number in 0.. {
        match fail_request(workload, number).map_err(|why| format!("request {number} failed: {why}"))? {
            Some(checked) => states.extend(checked),
            None => break,
        }
    }
    Ok(states)
}

/// Runs until the request fails, fsyncs every file, and cuts the power at each point since the failure.
/// `None` if the workload makes fewer requests.
fn fail_request(workload: &Workload, number: usize) -> Proved<Option<States>> {
    let mut session = Runner::begin(workload, Quirk::Fails(number))?;
    let mut steps = workload.steps.iter().chain([&FsStep::Sync]);
    let (step, first_cut, outcome, content) = loop {
        let Some(step) = steps.next() else { return Ok(None) };
        let (position, outcome) = (session.disk.position(), session.attempt(step));
        if let Some(content) = session.disk.failed() {
            break (step, position, outcome, content);
        }
        session.tracker.vet(step, &outcome)?;
    };
    let (is_read_only, requests_made) = (session.file_system.is_read_only(), session.disk.position());
    // Any other block has a copy in the journal, or belongs to one file.
    if is_read_only != matches!(content, Content::Journal | Content::Superblock) {
        return Err(format!("a request for {content:?} failed, and read-only is {is_read_only}"));
    }
    let costs_nothing = !is_read_only && content != Content::Data;
    if costs_nothing {
        session.tracker.vet(step, &outcome)?;
    }
    let mut reported = Vec::new();
    if let (FsStep::Fsync(path), Err(_)) = (step, &outcome) {
        reported.extend(session.model().id_of(path));
    }
    let files: BTreeMap<_, _> = session.model().names.iter().map(|(path, &id)| (id, path.clone())).collect();
    for (id, path) in files {
        if reported.contains(&id) {
            continue;
        }
        match session.attempt(&FsStep::Fsync(path.leak())) {
            Ok(_) if is_read_only => return Err("an fsync kept quiet about it".into()),
            Ok(_) => {}
            Err(_) if costs_nothing => return Err(format!("a write of {content:?} cost a file its data")),
            Err(_) => reported.push(id),
        }
    }
    if is_read_only && session.disk.position() > requests_made {
        return Err("a read-only file system wrote".into());
    }
    let (recording, mut history) = session.into_recording();
    if is_read_only {
        // Its record may be on the disk all the same.
        history.moments.extend(outcome.err().map(|(_, moment)| *moment));
    } else {
        history.reported = reported;
    }
    check_cuts(&Transcript { first_cut, ..recording }, |tree, requests| history.judge(tree, requests), QUICK)
        .map(Some)
}
