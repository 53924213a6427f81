//! Each of the proof's judges is shown something wrong, and must refuse it.

use super::guarantees::{CrashModel, Terms};
use super::oracle::{FileTree, History};
use super::recovery;
use super::session::Runner;
use super::step::FsStep;
use super::tests::QUICK;
use super::tracker::Done;
use super::workload::{self, RIGS};
use crate::disk::Quirk;
use crate::fs::error::Error;

/// A session in which `a` had 4500 durable bytes before `steps`.
fn session_after(steps: &[FsStep]) -> Runner {
    let mut session = Runner::begin(&workload::short(RIGS[0], Vec::new()), Quirk::None).unwrap();
    steps.iter().try_for_each(|step| session.run(step)).unwrap();
    session
}

fn live_tree(session: &Runner) -> FileTree {
    recovery::look(&session.file_system).unwrap()
}

fn accepts(history: &History, tree: &FileTree) -> bool {
    history.judge(tree, usize::MAX).is_ok()
}

#[test]
fn a_reported_failure_excuses_only_unsynced_data() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, bool); 6] = [
        (|bytes| bytes.truncate(4500), true),
        (|bytes| bytes[4500..].fill(0), true),
        (|bytes| bytes.truncate(4499), false),
        (|bytes| bytes.push(0), false),
        (|bytes| bytes[4499] = 0, false),
        (|bytes| bytes[..512].fill(0), false),
    ];
    for (number, (damage, is_excused)) in damages.into_iter().enumerate() {
        let session = session_after(&[
            FsStep::Write("a", 0..512),
            FsStep::Append("a", 900),
            FsStep::Chmod("d", 0),
            FsStep::Fsync("d"),
        ]);
        let (mut tree, file) = (live_tree(&session), session.model().id_of("a").unwrap());
        let (_, mut history) = session.into_recording();
        history.reported = vec![file];
        damage(&mut tree.get_mut("a").unwrap().contents);
        assert_eq!(accepts(&history, &tree), is_excused, "damage {number}");
    }
}

#[test]
fn a_synced_chown_must_be_there_whole() {
    let session = session_after(&[FsStep::Chown("a", 7), FsStep::Fsync("d")]);
    let [whole, mut old_user, mut old_group] = [(); 3].map(|()| live_tree(&session));
    old_user.get_mut("a").unwrap().facts.uid = whole["a"].facts.id;
    old_group.get_mut("a").unwrap().facts.gid = 0;
    let (_, history) = session.into_recording();
    assert_eq!([whole, old_user, old_group].map(|tree| accepts(&history, &tree)), [true, false, false]);
}

#[test]
fn a_recovery_that_changes_the_files_is_caught() {
    let before = live_tree(&session_after(&[]));
    let (recording, _) = session_after(&[FsStep::Unlink("a"), FsStep::Sync]).into_recording();
    let why = recovery::check_second_cuts(&recording.start, &recording.requests, &before, QUICK).unwrap_err();
    assert!(why.contains("other files"), "{why}");
}

#[test]
fn lack_of_space_is_an_excuse_only_for_a_step_that_could_need_more() {
    let mut session = session_after(&[FsStep::Fill("a", 20), FsStep::Sync]);
    let large = FsStep::Replace("a", 0..1, 2);
    let refusal = session.attempt(&large);
    assert!(matches!(refusal, Err((Error::NoSpace, _))));
    session.tracker.vet(&large, &refusal).unwrap();
    for small in [
        FsStep::Create("c"),
        FsStep::Append("a", 90_000),
        FsStep::Replace("d/b", 0..1, 2),
        FsStep::Unlink("a"),
    ] {
        session.tracker.vet(&small, &refusal).unwrap_err();
    }
    session.tracker.vet(&FsStep::Append("a", 90_000), &Ok(Done::Short)).unwrap_err();
}

/// The model of a mount in which `a` had 4500 durable bytes before `steps`.
fn mounted_model_after(steps: &[FsStep]) -> CrashModel {
    let start = CrashModel::new(0, Terms { is_mounted: true, ..Terms::default() });
    let steps = [&workload::two_files()[..], &[FsStep::Sync], steps].concat();
    (1..).zip(steps).try_fold(start, |model, (number, step)| model.after(number, &step)).unwrap()
}

#[test]
fn a_rename_takes_writes_along_and_only_an_fsync_takes_stores() {
    let versions_after = |last| {
        let model = mounted_model_after(&[
            FsStep::Store("a", 0..9),
            FsStep::Append("a", 9),
            FsStep::Rename("a", "d/b"),
            last,
        ]);
        model.file("d/b").unwrap().data.versions.iter().map(|version| version.len()).collect::<Vec<_>>()
    };
    assert_eq!(versions_after(FsStep::Fsync("d")), [4509, 4509]);
    assert_eq!(versions_after(FsStep::Fsync("d/b")), [4509]);
}
