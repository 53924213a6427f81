//! Repair where it is hard: with no free block, with the power failing, and on a very large disk.

use std::sync::Arc;

use super::bad_block::{BadBlock, Defect, sectors_of};
use super::sample::{self, ROOT, Seen, USERS};
use super::surgery::{Patient, QUIET, each_sample};
use crate::disk::{
    Disk, Drive, Fault, FaultKind, Faults, Geometry, Mechanics, Place, Recorded, Recorder, Sector, Tag, When,
};
use crate::format::{
    Bitmap, BlockNo, ChecksumSeed, Extent, FileBlock, Group, JournalHeader, Layout, RecordHeader,
};
use crate::fs::FallocateMode;
use crate::fsck::problem::Flaw::*;
use crate::fsck::{self, Survey};

/// Gives one file every free block, the reserve included.
fn fill_completely(p: &mut Patient) {
    p.work(|fs| {
        let filler = sample::write(fs, fs.root(), "filler", 0);
        let bytes = (fs.usage().unwrap().free_blocks - 8) * fs.layout().block_size() as u64;
        fs.fallocate(ROOT, filler, FallocateMode::Allocate { keep_size: true }, 0, bytes).unwrap();
        fs.close().unwrap();
    });
    let volume = fsck::open(&*p.disk, QUIET).unwrap();
    let (used, area) = (Survey::take(&volume, QUIET).unwrap().used, p.layout.file_area(Group(0)));
    let free: Vec<_> = (area.start.0..area.end.0).filter(|&block| !used.contains(BlockNo(block))).collect();
    p.forge_items("/reserved", |items| {
        for run in free.chunk_by(|a, b| a + 1 == *b) {
            let (first, length) = (FileBlock(run[0]), run.len() as u64);
            let extent = Extent { first, length, address: BlockNo(run[0]), written: false };
            items.push((extent.key(), extent.value().to_vec()));
        }
    });
    let report = fsck::repair(&*p.disk, fsck::Depth::Metadata, QUIET, &mut |_| {}).unwrap();
    assert_eq!((report.problems, report.used_blocks), (vec![], report.file_blocks));
}

#[test]
fn a_disk_with_no_free_block_is_repaired() {
    let mut full = Patient::new(sample::geometries()[0], sample::populate);
    fill_completely(&mut full);

    let p = full.fork();
    p.zero(p.nodes("/many")[1]);
    p.cure_fully(|flaw| matches!(flaw, Node(..)));

    let p = full.fork();
    p.zero(*p.nodes("/many").last().unwrap());
    assert_eq!(p.cure(|flaw| flaw == Unattached).changed, [""; 0]);

    let p = full.fork();
    p.free_inode("/many");
    assert_eq!(p.cure(|flaw| flaw == Unattached).changed, ["/many"]);
}

#[test]
fn what_there_is_no_room_to_name_is_kept_for_the_next_run() {
    let p = &mut Patient::new(sample::geometries()[0], sample::populate);
    fill_completely(p);
    let nodes = p.nodes("/many");
    p.free_inode("/many");
    for (path, address) in p.before.keys().filter(|path| path.starts_with("/many/")).zip(nodes) {
        let extent = Extent { first: FileBlock(9), length: 1, address, written: false };
        p.forge_items(path, |items| items.push((extent.key(), extent.value().to_vec())));
    }
    let left = fsck::repair(&*p.disk, fsck::Depth::Metadata, QUIET, &mut |_| {}).unwrap().problems;
    assert!(!left.is_empty() && left.iter().all(|problem| problem.flaw == Unattached), "{left:?}");

    let fs = sample::mount(&p.disk, false).unwrap();
    fs.unlink(ROOT, fs.root(), b"filler").unwrap();
    fs.close().unwrap();
    assert_eq!(p.repair().changed, ["/filler", "/many"]);
}

/// The disk after a cut in the midst of `requests`: of what follows the last flush, each sector may be lost.
fn cut_short(damaged: &Patient, requests: &[Recorded], rng: &mut fastrand::Rng) -> Patient {
    let (cut, sector_bytes) = (damaged.fork(), damaged.layout.geometry().sector_bytes());
    let durable = requests.iter().rposition(|request| *request == Recorded::Flush).unwrap_or(0);
    for (index, request) in requests.iter().enumerate() {
        let Recorded::Write { first, bytes, .. } = request else { continue };
        for (sector, bytes) in (first.0..).zip(bytes.chunks(sector_bytes)) {
            if index < durable || rng.bool() {
                cut.disk.write(Sector(sector), bytes, Tag::default()).unwrap();
            }
        }
    }
    cut
}

#[test]
fn a_repair_that_is_cut_short_anywhere_loses_nothing_more() {
    each_sample(|p| {
        let (shared, entries) = (p.extents("/second")[0], *p.nodes("/many").last().unwrap());
        p.forge_items("/first", |items| *items = vec![(shared.key(), shared.value().to_vec())]);
        p.zero(p.nodes("/sparse")[0]);
        p.free_inode("/a/b");
        p.scribble(p.block_of(""), |block| block[100] ^= 1);
        [entries, BlockNo(0), p.layout.bitmap(Group(0), Bitmap::Inodes)]
            .into_iter()
            .for_each(|at| p.zero(at));

        let recorder = Recorder::new(Arc::new(p.disk.fork()));
        fsck::repair(&recorder, fsck::Depth::Metadata, QUIET, &mut |_| {}).unwrap();
        let (requests, whole) = (recorder.take(), p.fork().repair());
        let mut rng = fastrand::Rng::with_seed(1);
        for length in (1..requests.len()).filter(|&length| requests[length] == Recorded::Flush) {
            let resumed = cut_short(p, &requests[..length], &mut rng).repair();
            assert_eq!((&resumed.changed, &resumed.moved), (&whole.changed, &whole.moved), "cut at {length}");
        }
    });
}

#[test]
fn an_outage_is_not_taken_for_bad_sectors() {
    let p = Patient::new(sample::geometries()[0], sample::populate);
    p.zero(p.layout.ledger());
    let faults = Faults::new(p.disk.clone());
    let fail_reads = |work, _, _| {
        if work == "checking files" && faults.list().is_empty() {
            faults
                .add(Fault { kind: FaultKind::ReadError, place: Place::Disk, when: When::default() })
                .unwrap();
        }
    };
    let repaired = fsck::repair(&faults, fsck::Depth::Data, &fail_reads, &mut |problem| panic!("{problem}"));
    assert!(repaired.is_err());
    p.cure_fully(|flaw| matches!(flaw, Ledger(_)));
}

#[test]
fn a_read_that_fails_once_costs_nothing() {
    let p = Patient::new(sample::geometries()[0], sample::populate);
    let (faults, place) =
        (Faults::new(p.disk.clone()), Place::Sectors(sectors_of(&p.layout, p.nodes("/many")[1])));
    faults
        .add(Fault { kind: FaultKind::ReadError, place, when: When { once: true, ..When::default() } })
        .unwrap();
    assert_eq!(fsck::check(&faults).unwrap(), []);
}

/// Makes a block unwritable, and leaves it in the journal as a mount would that failed to write it home.
fn strand(p: &Patient, block: BlockNo) -> Arc<BadBlock> {
    let header = JournalHeader { epoch: 9, in_use: true, first_record: 0 };
    let (size, checksum_seed, bytes) =
        (p.layout.block_size(), ChecksumSeed::new(p.superblock.uuid), p.read(block));
    let record = RecordHeader::encode(9, 0, [(block, &bytes[..])].into_iter(), size, checksum_seed);
    let journal = [header.to_block(size, checksum_seed), record].concat();
    p.disk.write(p.layout.sector_of(Layout::JOURNAL_HEADER), &journal, Tag::default()).unwrap();
    p.zero(block);

    BadBlock::new(p.disk.clone(), sectors_of(&p.layout, block), Defect::Unwritable)
}

#[test]
fn an_unwritable_block_stays_in_the_journal_if_there_is_no_room_to_move_it() {
    let p = &mut Patient::new(sample::geometries()[0], sample::populate);
    fill_completely(p);
    let (before, block) = (sample::snapshot(&p.disk), p.extents("/first")[0].address);
    let left = fsck::repair(&*strand(p, block), fsck::Depth::Data, QUIET, &mut |_| {}).unwrap().problems;
    assert_eq!(Vec::from_iter(left.iter().map(|problem| problem.flaw)), [ContentsInBadBlock(block)]);
    assert_eq!(sample::snapshot(&p.disk), before);
}

#[test]
fn what_lives_in_an_unwritable_block_is_moved_and_the_block_is_kept_out_of_use() {
    each_sample(|p| {
        let targets =
            [p.block_of("/many"), p.block_of(USERS), p.nodes("/many")[1], p.extents("/first")[0].address];
        for block in targets.into_iter().filter(|&block| block != p.block_of("")) {
            let p = p.fork();
            let disk = strand(&p, block);
            let mut announce = |problem: &fsck::Problem| assert!(problem.is_harmless(), "{problem}");
            assert_eq!(fsck::repair(&*disk, fsck::Depth::Data, QUIET, &mut announce).unwrap().problems, []);
            let after = sample::snapshot(&p.disk);
            for (path, seen) in &p.before {
                assert_eq!(*seen, Seen { inode: seen.inode, ..after[path].clone() }, "{path}");
            }
            let p = Patient { before: after, ..p };
            assert_eq!(p.extents("/lost+found/bad-blocks")[0].addresses(), block..block + 1);
            assert_eq!(fsck::check(&*disk).unwrap(), []);
        }
    });
}

#[test]
fn an_empty_terabyte_takes_a_few_dozen_reads() {
    let (disk, _) = sample::format(Geometry::new(1 << 18, 1 << 10, 4096).unwrap());
    let drive = Drive::new(disk, Mechanics::default(), None);
    assert_eq!(fsck::check(&drive).unwrap(), []);
    assert!(drive.counters().totals().reads < 64);
}
