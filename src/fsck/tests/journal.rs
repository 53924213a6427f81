//! Damage to the journal, with and without records that await replay.

use std::sync::Arc;

use super::sample::{self, ROOT};
use super::surgery::{Patient, QUIET, cured_fully, each_sample};
use crate::disk::Recorder;
use crate::format::{BlockNo, FileKind, Layout};
use crate::fsck::{self, problem::Flaw::*};
use crate::journal::recovery::Record;

cured_fully! {
    lost_header_of_a_clean_journal: JournalHeader => |p| p.zero(Layout::JOURNAL_HEADER);
}

/// Crashes after three commits, and returns their records. The first logs the data of `/synced`.
fn crash(patient: &mut Patient) -> Vec<Record> {
    patient.work(|fs| {
        fs.fsync(ROOT, sample::write(fs, fs.root(), "synced", 700)).unwrap();
        for name in ["later", "last"] {
            fs.fsync(ROOT, sample::make(fs, fs.root(), name, FileKind::File)).unwrap();
        }
    });
    let records = fsck::open(&*patient.disk, QUIET).unwrap().journal.records;
    assert_eq!(records.len(), 3);
    records
}

#[test]
fn a_journal_that_awaits_replay_is_clean_and_is_not_touched() {
    each_sample(|p| {
        crash(p);
        let recorder = Recorder::new(Arc::clone(&p.disk) as _);
        let report = fsck::repair(&recorder, QUIET, &mut |problem| panic!("{problem}")).unwrap();
        assert_eq!((report.journal_records, recorder.position()), (3, 0));
    });
}

#[test]
fn records_are_replayed_without_the_header() {
    each_sample(|p| {
        crash(p);
        p.zero(Layout::JOURNAL_HEADER);
        p.cure_fully(|flaw| flaw == JournalHeader);
    });
}

#[test]
fn void_records_do_not_undo_newer_work() {
    each_sample(|p| {
        let records = crash(p);
        p.work(|fs| {
            fs.unlink(ROOT, fs.root(), b"last").unwrap();
            fs.close().unwrap();
        });
        (0..records[2].address.0).for_each(|block| p.zero(BlockNo(block)));
        p.cure_fully(|flaw| flaw == JournalHeader);
    });
}

#[test]
fn records_after_a_lost_one_are_replayed() {
    each_sample(|p| {
        let records = crash(p);
        p.zero(records[1].address);
        p.cure_fully(|flaw| matches!(flaw, JournalRecord(_)));
    });
}

#[test]
fn a_file_whose_logged_data_is_damaged_is_named() {
    each_sample(|p| {
        let (records, data) = (crash(p), p.extents("/synced")[0].address);
        let index = records[0].homes.iter().position(|&home| home == data).unwrap();
        p.zero(records[0].address + 1 + index as u64);
        assert_eq!(p.cure(|flaw| flaw == InDamagedRecord).changed, ["/synced"]);
    });
}
