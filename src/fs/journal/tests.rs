//! The spaced journal of a disk with a head. The crash proof and fsck's tests cover what all journals share.

use std::sync::Arc;

use super::recovery::{Recovered, scan};
use crate::disk::{
    Clock, Disk, Drive, Geometry, Mechanics, MemoryDisk, Recorded, Sector, Tag, TestDisk, Timing,
};
use crate::fs::format::{BlockNo, Feature, Features, FileKind, Layout, Superblock};
use crate::fs::fsck;
use crate::fs::{self, FileSystem, Format, NewFile, Options, User};

const ROOT: &User = &User::ROOT;
const BLOCK_BYTES: usize = 4096;
const FILES: u8 = 3;

/// For each write that starts where the one before did not end, a seek. For each that does but follows a flush, a
/// whole turn. The head is where `before` left it.
fn seeks_and_whole_turns(before: &[Recorded], requests: &[Recorded]) -> (usize, usize) {
    let end = |request: &Recorded| match request {
        Recorded::Write { first, bytes, .. } => Some(first.0 + bytes.len() as u64 / 512),
        Recorded::Flush => None,
    };
    let mut next_sector = before.iter().rev().find_map(end).unwrap_or(0);
    let (mut seeks, mut whole_turns, mut has_flushed) = (0, 0, false);
    for request in requests {
        if let Recorded::Write { first, .. } = request {
            seeks += usize::from(first.0 != next_sector);
            whole_turns += usize::from(has_flushed && first.0 == next_sector);
        }
        (next_sector, has_flushed) = (end(request).unwrap_or(next_sector), *request == Recorded::Flush);
    }
    (seeks, whole_turns)
}

fn mount(medium: &Arc<MemoryDisk>) -> (Arc<TestDisk>, Arc<FileSystem>) {
    let disk = Arc::new(TestDisk::new(medium.clone()).slow().recording());
    let options = Options { background_work: false, ..Options::default() };
    (disk.clone(), FileSystem::mount(disk, options).unwrap())
}

fn formatted() -> Arc<MemoryDisk> {
    let disk = Arc::new(MemoryDisk::new(Geometry::new(32, 2048, 512).unwrap()));
    fs::format(disk.clone(), &Format { has_sums: false, ..Format::owned_by(0, 0) }).unwrap();
    disk
}

fn put(fs: &FileSystem, name: &[u8], bytes: &[u8]) {
    let file = fs.create(ROOT, fs.root(), name, &NewFile::of(FileKind::File, 0o644)).unwrap().reference;
    fs.write(ROOT, file.inode(), 0, bytes).unwrap();
    fs.fsync(ROOT, file.inode()).unwrap();
}

fn change_block(disk: &MemoryDisk, address: BlockNo, change: impl FnOnce(&mut [u8])) {
    let (first, mut block) = (Sector(address.0 * 8), [0; BLOCK_BYTES]);
    disk.read(first, &mut block, Tag::default()).unwrap();
    change(&mut block);
    disk.write(first, &block, Tag::default()).unwrap();
}

fn journal_of(disk: &MemoryDisk) -> Recovered {
    let mut sector = [0; 512];
    disk.read(Sector(0), &mut sector, Tag::default()).unwrap();
    scan(disk, &Superblock::parse(&sector).unwrap()).unwrap()
}

fn incompatible_features(disk: &MemoryDisk) -> u32 {
    let mut flags = 0;
    change_block(disk, BlockNo(0), |block| flags = u32::from_le_bytes(*block[24..].first_chunk().unwrap()));
    flags
}

/// A disk whose daemon was killed after one fsync for each file. The gaps hold metadata of an earlier epoch.
fn killed() -> Arc<MemoryDisk> {
    let disk = formatted();
    let fs = FileSystem::mount(disk.clone(), Options::default()).unwrap();
    (0..8).for_each(|index| put(&fs, &[b'0' + index], b""));
    fs.close().unwrap();
    let (_, fs) = mount(&disk);
    (0..FILES).for_each(|index| put(&fs, &[b'a' + index], &[index + 1; 700]));
    disk
}

/// Repairs the disk, and returns how many of the files are whole. Those of the earlier epoch must be there.
fn repair(disk: &Arc<MemoryDisk>) -> u8 {
    let report = fsck::repair(&**disk, fsck::Depth::Metadata, &|_, _, _| {}, &mut |_| {}).unwrap();
    assert_eq!(report.problems, []);
    let (_, fs) = mount(disk);
    (0..8).for_each(|index| drop(fs.lookup(ROOT, fs.root(), &[b'0' + index]).unwrap()));
    let is_whole = |&index: &u8| {
        let found = fs.lookup(ROOT, fs.root(), &[b'a' + index]);
        found.is_ok_and(|file| fs.read(ROOT, file.metadata.inode, 0, 999).unwrap() == [index + 1; 700])
    };
    (0..FILES).filter(is_whole).count() as u8
}

#[test]
fn a_commit_costs_one_short_seek_and_no_whole_turn() {
    let (disk, fs) = mount(&formatted());
    put(&fs, b"first", b"x");
    let before = disk.take();
    for _ in 0..5 {
        put(&fs, b"temporary", b"x");
        fs.unlink(ROOT, fs.root(), b"temporary").unwrap();
        (0..2).for_each(|_| fs.fsync(ROOT, fs.root()).unwrap());
    }
    assert_eq!(seeks_and_whole_turns(&before, &disk.take()), (10, 0));
}

#[test]
fn a_commit_on_a_small_spinning_disk_takes_a_fraction_of_a_turn() {
    const TURN_SECONDS: f64 = 60.0 / 7200.0;
    let medium = Arc::new(MemoryDisk::new(Geometry::new(1024, 128, 512).unwrap()));
    fs::format(medium.clone(), &Format::owned_by(0, 0)).unwrap();
    let mechanics = Mechanics { timing: Timing::Hdd, clock: Clock::Virtual, ..Mechanics::default() };
    let drive = Arc::new(Drive::new(medium, mechanics, None));
    let options = Options { background_work: false, ..Options::default() };
    let fs = FileSystem::mount(drive.clone(), options).unwrap();
    put(&fs, b"first", b"x");
    drive.counters().reset();
    (0..10).for_each(|index| put(&fs, &[b'a' + index], b"x"));
    let totals = drive.counters().totals();
    assert!(totals.disk_seconds < 10.0 * TURN_SECONDS / 2.0, "{totals:?}");
}

#[test]
fn a_batch_of_fsyncs_shares_a_commit() {
    let disk = Arc::new(TestDisk::new(formatted()).slow());
    let options = Options { commit_interval: std::time::Duration::MAX, ..Options::default() };
    let fs = FileSystem::mount(disk.clone(), options).unwrap();
    let write = |index: u8| {
        let file = fs.create(ROOT, fs.root(), &[b'a' + index], &NewFile::of(FileKind::File, 0o644)).unwrap();
        fs.write(ROOT, file.metadata.inode, 0, &[index; 700]).unwrap();
        file.metadata.inode
    };
    let files = Vec::from_iter((0..20).map(write));
    files.iter().for_each(|&inode| fs.fsync(ROOT, inode).unwrap());
    // Two, unless the machine is so busy that an fsync gives up waiting for the others.
    assert!(fs.commits() <= 5, "{} commits", fs.commits());
    let (_, after_crash) = mount(&Arc::new(disk.medium().fork()));
    for (index, inode) in (0..).zip(files) {
        assert_eq!(after_crash.read(ROOT, inode, 0, 999).unwrap(), [index; 700]);
    }
}

#[test]
fn older_releases_are_refused_only_until_a_clean_unmount() {
    let disk = killed();
    assert_eq!(incompatible_features(&disk), Features::from(Feature::SpacedJournal).incompatible);
    assert_eq!(fsck::check(&*disk).unwrap(), []);
    // This mount has no head, and clears the flag all the same.
    FileSystem::mount(disk.clone(), Options::default()).unwrap().close().unwrap();
    assert_eq!((incompatible_features(&disk), repair(&disk)), (0, FILES));
}

#[test]
fn damage_is_reported_in_every_record_and_ignored_between_them() {
    let disk = killed();
    let journal = journal_of(&disk);
    assert!(journal.header.mark_gap.is_spaced() && journal.records.len() == usize::from(FILES));
    let first = journal.records[0].address;
    for address in (0..journal.end_blocks).map(|place| first + place) {
        let record = journal.records.iter().rfind(|record| record.address <= address).unwrap();
        let is_in_record = address - record.address <= record.homes.len() as u64;
        let copy = Arc::new(disk.fork());
        change_block(&copy, address, |block| block[20] ^= 1);
        assert_eq!(journal_of(&copy).damaged_at, is_in_record.then_some(record.address));
        // With neither a header nor whole records, fsck would take the journal for a void one.
        if !is_in_record {
            change_block(&copy, Layout::JOURNAL_HEADER, |block| block.fill(0));
        }
        assert_eq!(repair(&copy), FILES, "after a flip in block {address}");
    }
}

#[test]
fn salvage_takes_nothing_from_the_gaps() {
    let disk = killed();
    let records = journal_of(&disk).records;
    let mark_before = |index: usize| BlockNo(records[index].address.0 - 1);
    let losses = [
        vec![records[1].address],
        vec![records[2].address],
        vec![records[1].address, mark_before(2)],
        vec![records[1].address, mark_before(2), records[2].address],
    ];
    for lost in losses {
        let copy = Arc::new(disk.fork());
        lost.iter().for_each(|&address| change_block(&copy, address, |block| block.fill(0)));
        assert_eq!(journal_of(&copy).damaged_at, Some(lost[0]));
        assert!(repair(&copy) >= 1, "after the loss of {lost:?}");
    }
}

#[test]
fn a_checkpoint_bridges_short_gaps() {
    let (disk, fs) = mount(&formatted());
    let make = |index: u32| {
        let new = NewFile::of(FileKind::Fifo, 0o644);
        fs.create(ROOT, fs.root(), index.to_string().as_bytes(), &new).unwrap().metadata.inode
    };
    let inodes = Vec::from_iter((0..600).map(make));
    fs.sync().and_then(|()| fs.checkpoint()).unwrap();
    for &inode in inodes.iter().step_by(45) {
        let change = fs::SetMetadata { uid: Some(1), ..Default::default() };
        fs.set_metadata(ROOT, inode, &change).unwrap();
    }
    fs.sync().unwrap();
    disk.take();
    fs.checkpoint().unwrap();
    assert!((1..=3).contains(&seeks_and_whole_turns(&[], &disk.take()).0));
    fs.close().unwrap();
    assert_eq!(fsck::check(&*disk).unwrap(), []);
}
