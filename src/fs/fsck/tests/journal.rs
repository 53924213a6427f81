//! Damage to the journal, with and without records that await replay.

use std::sync::Arc;

use super::fixture::{Fixture, QUIET, each_sample, fully_repaired, run_repair};
use super::sample::{self, ROOT};
use crate::disk::TestDisk;
use crate::fs::format::{BlockNo, FileKind, Layout};
use crate::fs::fsck::{self, problem::ProblemKind::*};
use crate::fs::journal::recovery::Record;
use crate::fs::ops::SetMetadata;

fully_repaired! {
    lost_header_of_a_clean_journal: JournalHeader => |f| f.zero(Layout::JOURNAL_HEADER);
}

/// Crashes after three commits, and returns their records. The first logs the data of `/synced`.
fn crash(fixture: &mut Fixture) -> Vec<Record> {
    fixture.crash_after(|fs| {
        fs.fsync(ROOT, sample::write(fs, fs.root(), "synced", 700)).unwrap();
        for name in ["later", "last"] {
            fs.fsync(ROOT, sample::make(fs, fs.root(), name, FileKind::File)).unwrap();
        }
    });
    let records = fsck::open(&*fixture.disk, QUIET).unwrap().journal.records;
    assert_eq!(records.len(), 3);
    records
}

#[test]
fn a_journal_that_awaits_replay_is_clean_and_is_not_touched() {
    each_sample(|f| {
        crash(f);
        let recorder = TestDisk::new(f.disk.clone()).recording();
        let (announced, report) = run_repair(&recorder, fsck::Depth::Metadata);
        assert_eq!(announced, []);
        assert_eq!((report.journal_records, recorder.position()), (3, 0));
    });
}

#[test]
fn records_are_replayed_without_the_header() {
    each_sample(|f| {
        crash(f);
        f.zero(Layout::JOURNAL_HEADER);
        f.repairs_fully(|kind| kind == JournalHeader);
    });
}

#[test]
fn void_records_do_not_undo_newer_work() {
    each_sample(|f| {
        let records = crash(f);
        f.work(|fs| fs.unlink(ROOT, fs.root(), b"last").unwrap());
        (0..records[2].address.0).for_each(|block| f.zero(BlockNo(block)));
        f.repairs_fully(|kind| kind == JournalHeader);
    });
}

#[test]
fn records_after_a_lost_one_are_replayed() {
    each_sample(|f| {
        let records = crash(f);
        f.zero(records[1].address);
        f.repairs_fully(|kind| matches!(kind, JournalRecord(_)));
    });
}

#[test]
fn a_flipped_bit_in_the_last_record_is_reported_and_undone() {
    let f = &mut Fixture::small();
    let last = crash(f).pop().unwrap();
    let places = (0..24 + 8 * last.homes.len()).step_by(3).map(|at| (0, at));
    for (block, at) in places.chain((0..=last.homes.len() as u64).map(|block| (block, 700))) {
        let f = f.fork();
        f.scribble(last.address + block, |bytes| bytes[at] ^= 1 << (at % 8));
        f.repairs_fully(|kind| kind == JournalRecord(last.address));
    }
}

#[test]
fn a_torn_record_is_no_damage_and_still_vouches_for_the_one_before() {
    each_sample(|f| {
        let records = crash(f);
        let mark = records[2].address + 1 + records[2].homes.len() as u64;
        [mark, records[2].address + 1].into_iter().for_each(|block| f.zero(block));
        assert_eq!(fsck::check(&*f.disk).unwrap(), []);
        assert!(!sample::mount(&Arc::new(f.disk.fork()), false).unwrap().is_read_only());

        f.zero(records[1].address + 1);
        let found = fsck::check(&*f.disk).unwrap();
        assert!(found.iter().any(|problem| problem.kind == JournalRecord(records[1].address)));
    });
}

#[test]
fn an_old_inode_does_not_lead_into_the_file_that_took_its_blocks() {
    const OTHERS: u8 = 0xee;
    let f = &mut Fixture::small();
    let (old_nodes, [sparse, heir]) = (f.nodes("/sparse"), ["/sparse", "/second"].map(|path| f.number(path)));
    f.crash_after(|fs| {
        fs.set_metadata(ROOT, sparse, &SetMetadata { size: Some(0), ..SetMetadata::default() }).unwrap();
        fs.fsync(ROOT, sparse).unwrap();
        for index in 0..8 {
            fs.write(ROOT, heir, (4 + 2 * index) << 10, &[OTHERS; 1024]).unwrap();
            fs.fsync(ROOT, heir).unwrap();
        }
    });
    assert!(f.nodes("/second").iter().any(|node| old_nodes.contains(node)), "a node has changed hands");
    let first = fsck::open(&*f.disk, QUIET).unwrap().journal.records.remove(0);
    let index = first.homes.iter().position(|&home| home == f.block_of("/sparse")).unwrap();
    f.zero(first.address + 1 + index as u64);

    let shows_others_bytes = || {
        let fs = sample::mount(&f.disk, true).unwrap();
        assert!(fs.metadata(sparse).unwrap().size > 0, "the old inode stands in");
        let read = |block: u64| fs.read(ROOT, sparse, block << 10, 1024);
        (0..128).any(|block| read(block).is_ok_and(|bytes| bytes.contains(&OTHERS)))
    };
    assert!(!shows_others_bytes());
    assert_eq!(f.repairs(|kind| kind == InDamagedRecord).changed, ["/sparse"]);
    assert!(!shows_others_bytes());
}

#[test]
fn a_file_whose_logged_data_is_damaged_is_named() {
    each_sample(|f| {
        let (records, data) = (crash(f), f.extents("/synced")[0].address);
        let index = records[0].homes.iter().position(|&home| home == data).unwrap();
        f.zero(records[0].address + 1 + index as u64);
        assert_eq!(f.repairs(|kind| kind == InDamagedRecord).changed, ["/synced"]);
    });
}
