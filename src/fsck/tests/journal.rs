//! Damage to the journal, with and without records that await replay.

use std::sync::Arc;

use super::sample::{self, ROOT};
use super::surgery::{Patient, QUIET, cured_fully, each_sample};
use crate::disk::Recorder;
use crate::format::{BlockNo, FileKind, Layout};
use crate::fs::SetMetadata;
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
        let report =
            fsck::repair(&recorder, fsck::Depth::Metadata, QUIET, &mut |problem| panic!("{problem}"))
                .unwrap();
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
fn a_flipped_bit_in_the_last_record_is_reported_and_undone() {
    let p = &mut Patient::new(sample::geometries()[0], sample::populate);
    let last = crash(p).pop().unwrap();
    let places = (0..24 + 8 * last.homes.len()).step_by(3).map(|at| (0, at));
    for (block, at) in places.chain((0..=last.homes.len() as u64).map(|block| (block, 700))) {
        let p = p.fork();
        p.scribble(last.address + block, |bytes| bytes[at] ^= 1 << (at % 8));
        p.cure_fully(|flaw| flaw == JournalRecord(last.address));
    }
}

#[test]
fn a_torn_record_is_no_damage_and_still_vouches_for_the_one_before() {
    each_sample(|p| {
        let records = crash(p);
        let mark = records[2].address + 1 + records[2].homes.len() as u64;
        [mark, records[2].address + 1].into_iter().for_each(|block| p.zero(block));
        assert_eq!(fsck::check(&*p.disk).unwrap(), []);
        assert!(!sample::mount(&Arc::new(p.disk.fork()), false).unwrap().is_read_only());

        p.zero(records[1].address + 1);
        assert!(
            fsck::check(&*p.disk)
                .unwrap()
                .iter()
                .any(|problem| problem.flaw == JournalRecord(records[1].address))
        );
    });
}

#[test]
fn an_old_inode_does_not_lead_into_the_file_that_took_its_blocks() {
    const OTHERS: u8 = 0xee;
    let p = &mut Patient::new(sample::geometries()[0], sample::populate);
    let (old_nodes, [sparse, heir]) = (p.nodes("/sparse"), ["/sparse", "/second"].map(|path| p.number(path)));
    p.work(|fs| {
        fs.set_metadata(ROOT, sparse, &SetMetadata { size: Some(0), ..SetMetadata::default() }).unwrap();
        fs.fsync(ROOT, sparse).unwrap();
        for index in 0..8 {
            fs.write(ROOT, heir, (4 + 2 * index) << 10, &[OTHERS; 1024]).unwrap();
            fs.fsync(ROOT, heir).unwrap();
        }
    });
    assert!(p.nodes("/second").iter().any(|node| old_nodes.contains(node)), "a node has changed hands");
    let first = fsck::open(&*p.disk, QUIET).unwrap().journal.records.remove(0);
    let index = first.homes.iter().position(|&home| home == p.block_of("/sparse")).unwrap();
    p.zero(first.address + 1 + index as u64);

    let shows_others_bytes = || {
        let fs = sample::mount(&p.disk, true).unwrap();
        assert!(fs.metadata(sparse).unwrap().size > 0, "the old inode stands in");
        let read = |block: u64| fs.read(ROOT, sparse, block << 10, 1024);
        (0..128).any(|block| read(block).is_ok_and(|bytes| bytes.contains(&OTHERS)))
    };
    assert!(!shows_others_bytes());
    assert_eq!(p.cure(|flaw| flaw == InDamagedRecord).changed, ["/sparse"]);
    assert!(!shows_others_bytes());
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
