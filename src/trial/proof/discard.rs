//! Cuts among discards. The disk turns each into a write of junk, which a cut may keep, tear or reorder.

use super::session::{Runner, Transcript};
use super::step::FsStep;
use super::tests::QUICK;
use super::workload::{self, RIGS, Workload};
use super::{Proved, check_cuts, oracle::History, prove_all};
use crate::disk::{Content, Quirk, Recorded};
use crate::fs::format::BlockNo;

/// Discards as early as it is allowed: the freed blocks after every step, and now and then all free blocks.
fn record(workload: &Workload) -> Proved<(Transcript, History)> {
    let mut session = Runner::begin(workload, Quirk::None)?;
    for (number, step) in workload.steps.iter().enumerate() {
        session.run(step)?;
        session.file_system.discard_freed();
        if number % 8 == 7 {
            session.file_system.discard_free(BlockNo(0)..BlockNo(u64::MAX), 1).unwrap();
        }
    }
    session.finish()
}

#[test]
fn discarding_at_the_earliest_moment_survives_every_cut() {
    let workloads = (0..8).map(|seed| workload::random(seed, 60)).chain([workload::crowded(0, 40)]);
    let states = prove_all(workloads, |workload| {
        let (recording, history) = record(workload)?;
        check_cuts(&recording, |tree, requests| history.judge(tree, requests), QUICK)
    });
    assert!(states >= 1000);
}

#[test]
fn a_discard_before_the_free_is_durable_is_caught() {
    let steps = vec![FsStep::Unlink("a"), FsStep::Sync, FsStep::Sync];
    let (mut recording, history) = record(&workload::short(RIGS[0], steps)).unwrap();
    let verdict =
        |recording: &Transcript| check_cuts(recording, |tree, requests| history.judge(tree, requests), QUICK);
    verdict(&recording).unwrap();
    let is_record = |request: &Recorded| matches!(request, Recorded::Write { tag, .. } if tag.content == Content::Journal);
    let record = recording.requests.iter().position(is_record).unwrap();
    let discard = recording.requests.iter().position(Recorded::is_discard).unwrap();
    recording.requests[record..=discard].rotate_right(1);
    assert!(verdict(&recording).is_err());
}
