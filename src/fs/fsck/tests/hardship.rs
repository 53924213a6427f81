//! Repair where it is hard: with no free block, with the power failing, and on a very large disk.

use std::sync::Arc;

use super::fixture::{Fixture, QUIET, each_sample, item, run_repair, sectors_of};
use super::sample::{self, FileState, ROOT, USERS};
use crate::disk::{
    Defect, Disk, Drive, Fault, FaultKind, Faults, Geometry, Mechanics, Place, Recorded, Sector, Tag,
    TestDisk, When,
};
use crate::fs::format::{
    Bitmap, BlockNo, ChecksumSeed, Extent, FileBlock, Group, JournalHeader, Layout, RecordHeader,
};
use crate::fs::fsck::problem::ProblemKind::*;
use crate::fs::fsck::{self, Scan};

/// Gives one file every free block, the reserve included.
fn fill_completely(f: &mut Fixture) {
    f.work(|fs| {
        let filler = sample::write(fs, fs.root(), "filler", 0);
        sample::preallocate(fs, filler, fs.usage().unwrap().free_blocks - 8);
    });
    let volume = fsck::open(&*f.disk, QUIET).unwrap();
    let (used, area) = (Scan::run(&volume, QUIET).unwrap().used, f.layout.file_area(Group(0)));
    let free: Vec<_> = (area.start.0..area.end.0).filter(|&block| !used.contains(BlockNo(block))).collect();
    f.forge_items("/reserved", |items| {
        for run in free.chunk_by(|a, b| a + 1 == *b) {
            let (first, length) = (FileBlock(run[0]), run.len() as u64);
            items.push(item(Extent { first, length, address: BlockNo(run[0]), written: false }));
        }
    });
    let report = run_repair(&*f.disk, fsck::Depth::Metadata).1;
    assert_eq!((report.problems, report.used_blocks), (vec![], report.file_blocks));
}

#[test]
fn a_disk_with_no_free_block_is_repaired() {
    let mut full = Fixture::small();
    fill_completely(&mut full);

    let f = full.fork();
    f.zero(f.nodes("/many")[1]);
    f.repairs_fully(|kind| matches!(kind, Node(..)));

    let f = full.fork();
    f.zero(*f.nodes("/many").last().unwrap());
    assert_eq!(f.repairs(|kind| kind == Unattached).changed, [""; 0]);

    let f = full.fork();
    f.free_inode("/many");
    assert_eq!(f.repairs(|kind| kind == Unattached).changed, ["/many"]);
}

#[test]
fn what_there_is_no_room_to_name_is_kept_for_the_next_run() {
    let f = &mut Fixture::small();
    fill_completely(f);
    let nodes = f.nodes("/many");
    f.free_inode("/many");
    for (path, address) in f.before.keys().filter(|path| path.starts_with("/many/")).zip(nodes) {
        let extent = Extent { first: FileBlock(9), length: 1, address, written: false };
        f.forge_items(path, |items| items.push(item(extent)));
    }
    let left = run_repair(&*f.disk, fsck::Depth::Metadata).1.problems;
    assert!(!left.is_empty() && left.iter().all(|problem| problem.kind == Unattached), "{left:?}");

    let fs = sample::mount(&f.disk, false).unwrap();
    fs.unlink(ROOT, fs.root(), b"filler").unwrap();
    fs.close().unwrap();
    assert_eq!(f.repair().changed, ["/filler", "/many"]);
}

/// The disk after a cut in the midst of `requests`: of what follows the last flush, each sector may be lost.
fn cut_short(damaged: &Fixture, requests: &[Recorded], rng: &mut fastrand::Rng) -> Fixture {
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
    each_sample(|f| {
        let (shared, entries) = (f.extents("/second")[0], *f.nodes("/many").last().unwrap());
        f.forge_items("/first", |items| *items = vec![item(shared)]);
        f.zero(f.nodes("/sparse")[0]);
        f.free_inode("/a/b");
        f.scribble(f.block_of(""), |block| block[100] ^= 1);
        for block in [entries, BlockNo(0), f.layout.bitmap(Group(0), Bitmap::Inodes)] {
            f.zero(block);
        }

        let recorder = TestDisk::new(Arc::new(f.disk.fork())).recording();
        run_repair(&recorder, fsck::Depth::Metadata);
        let (requests, whole) = (recorder.take(), f.fork().repair());
        let mut rng = fastrand::Rng::with_seed(1);
        let cuts = Vec::from_iter((1..requests.len()).filter(|&length| requests[length] == Recorded::Flush));
        assert!(cuts.len() > 2, "the repair flushed at {cuts:?}");
        for length in cuts {
            let resumed = cut_short(f, &requests[..length], &mut rng).repair();
            assert_eq!((&resumed.changed, &resumed.moved), (&whole.changed, &whole.moved), "cut at {length}");
        }
    });
}

#[test]
fn an_outage_is_not_taken_for_bad_sectors() {
    let f = Fixture::small();
    f.zero(f.layout.ledger());
    let faults = Faults::new(f.disk.clone());
    let fail_reads = |work, _, _| {
        if work == "checking files" && faults.list().is_empty() {
            let fault = Fault {
                below_checksums: false,
                kind: FaultKind::ReadError,
                place: Place::Disk,
                when: When::default(),
            };
            faults.add(fault).unwrap();
        }
    };
    let repaired = fsck::repair(&faults, fsck::Depth::Data, &fail_reads, &mut |problem| panic!("{problem}"));
    assert!(repaired.is_err());
    f.repairs_fully(|kind| matches!(kind, Ledger(_)));
}

#[test]
fn a_read_that_fails_once_costs_nothing() {
    let f = Fixture::small();
    let (faults, place) =
        (Faults::new(f.disk.clone()), Place::Sectors(sectors_of(&f.layout, f.nodes("/many")[1])));
    let when = When { once: true, ..When::default() };
    faults.add(Fault { below_checksums: false, kind: FaultKind::ReadError, place, when }).unwrap();
    assert_eq!(fsck::check(&faults).unwrap(), []);
}

/// Makes a block unwritable, and leaves it in the journal as a mount would that failed to write it home.
fn strand(f: &Fixture, block: BlockNo) -> TestDisk {
    let header = JournalHeader::plain(9, true);
    let (size, checksum_seed, bytes) =
        (f.layout.block_size(), ChecksumSeed::new(f.superblock.uuid), f.read(block));
    let record = RecordHeader::encode(9, 0, [(block, &bytes[..])].into_iter(), size, checksum_seed);
    let journal = [header.to_block(size, checksum_seed), record].concat();
    f.disk.write(f.layout.sector_of(Layout::JOURNAL_HEADER), &journal, Tag::default()).unwrap();
    f.zero(block);

    TestDisk::new(f.disk.clone()).with_defect(sectors_of(&f.layout, block), Defect::Unwritable)
}

#[test]
fn an_unwritable_block_stays_in_the_journal_if_there_is_no_room_to_move_it() {
    let f = &mut Fixture::small();
    fill_completely(f);
    let (before, block) = (sample::snapshot(&f.disk), f.extents("/first")[0].address);
    let left = run_repair(&strand(f, block), fsck::Depth::Data).1.problems;
    assert_eq!(Vec::from_iter(left.iter().map(|problem| problem.kind)), [ContentsInBadBlock(block)]);
    assert_eq!(sample::snapshot(&f.disk), before);
}

#[test]
fn what_lives_in_an_unwritable_block_is_moved_and_the_block_is_kept_out_of_use() {
    each_sample(|f| {
        let targets =
            [f.block_of("/many"), f.block_of(USERS), f.nodes("/many")[1], f.extents("/first")[0].address];
        for block in targets.into_iter().filter(|&block| block != f.block_of("")) {
            let f = f.fork();
            let disk = strand(&f, block);
            let mut announce = |problem: &fsck::Problem| assert!(problem.is_harmless(), "{problem}");
            assert_eq!(fsck::repair(&disk, fsck::Depth::Data, QUIET, &mut announce).unwrap().problems, []);
            let after = sample::snapshot(&f.disk);
            for (path, seen) in &f.before {
                assert_eq!(*seen, FileState { inode: seen.inode, ..after[path].clone() }, "{path}");
            }
            let f = Fixture { before: after, ..f };
            assert_eq!(f.extents("/lost+found/bad-blocks")[0].addresses(), block..block + 1);
            assert_eq!(fsck::check(&disk).unwrap(), []);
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
