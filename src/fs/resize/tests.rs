//! Growing disks in memory, with a power cut at every write.

use std::sync::Arc;

use super::*;
use crate::disk::{Geometry, MemoryDisk, Recorded, TestDisk};
use crate::fs::format::{FileKind, Group};
use crate::fs::fsck::{self, Depth};
use crate::fs::{self, FallocateMode, FileSystem, Format, NewFile, Options, User};

const ROOT: &User = &User::ROOT;
const QUIET: OnProgress = &|_, _, _| {};
const CONTENTS: &[u8] = &[7; 9000];

/// A cylinder of one KiB lets a disk with small blocks end at any block.
fn geometry(kibibytes: u32) -> Geometry {
    Geometry::new(kibibytes, 2, 512).unwrap()
}

fn mount(disk: &Arc<MemoryDisk>) -> Arc<FileSystem> {
    FileSystem::mount(disk.clone(), Options { background_work: false, ..Options::default() }).unwrap()
}

/// A disk whose one file is still in the journal.
fn crashed(kibibytes: u32) -> MemoryDisk {
    let disk = Arc::new(MemoryDisk::new(geometry(kibibytes)));
    fs::format(disk.clone(), &Format::owned_by(0, 0)).unwrap();
    let files = mount(&disk);
    let file =
        files.create(ROOT, files.root(), b"kept", &NewFile::of(FileKind::File, 0o644)).unwrap().reference;
    files.write(ROOT, file.inode(), 0, CONTENTS).unwrap();
    files.fsync(ROOT, file.inode()).unwrap();
    disk.fork()
}

fn stored_geometry(disk: &dyn Disk) -> Geometry {
    Superblock::parse(&read_sector(disk, Sector(0), Content::Superblock).unwrap()).unwrap().layout.geometry()
}

/// Checks the disk at the size that its superblock gives, and returns that size.
#[track_caller]
fn assert_whole(disk: &MemoryDisk) -> Geometry {
    let disk = Arc::new(disk.fork_as(stored_geometry(disk)));
    let problems = fsck::check(&*disk).unwrap();
    assert!(problems.is_empty(), "{problems:#?}");
    let files = mount(&disk);
    let kept = files.lookup(ROOT, files.root(), b"kept").unwrap().reference;
    assert!(files.read(ROOT, kept.inode(), 0, 1 << 20).unwrap() == CONTENTS);
    disk.geometry()
}

#[test]
fn a_power_cut_at_any_write_leaves_the_old_size_or_the_new() {
    const GROUP: u32 = 8064;
    // With small blocks: a last group that is short, a stub, whole groups, and a table that splits and then grows.
    let small = [256, 257, GROUP + 1, GROUP + 9, 2 * GROUP, 84 * GROUP + 8, 84 * GROUP + 9, 3 << 20];
    for sizes in [&small[..], &[64 << 10, 1 << 20, 200 << 20]] {
        let mut disk = crashed(sizes[0]);
        for pair in sizes.windows(2) {
            let [old, new] = [pair[0], pair[1]].map(geometry);
            let (mut durable, written) = (disk.fork_as(new), Arc::new(disk.fork_as(new)));
            let recorder = TestDisk::new(written.clone()).recording();
            grow(&recorder, QUIET).unwrap();
            for batch in recorder.take().split(|request| *request == Recorded::Flush) {
                let in_order = durable.fork();
                for request in batch {
                    let Recorded::Write { first, bytes, tag } = request else { unreachable!() };
                    for cut in [&in_order, &durable.fork()] {
                        cut.write(*first, bytes, *tag).unwrap();
                        assert_eq!(assert_whole(cut), if first.0 == 0 { new } else { old });
                    }
                    // The backups of an unfinished resize must be true, in case the superblock is lost later.
                    let headless = in_order.fork();
                    if first.0 != 0 && tag.content == Content::Superblock {
                        headless.write(Sector(0), &[0; 512], *tag).unwrap();
                        assert!(
                            fsck::repair(&headless, Depth::Metadata, QUIET, &mut |problem| {
                                assert!(problem.is_harmless(), "{problem}");
                            })
                            .is_ok_and(|report| report.problems.is_empty())
                        );
                    }
                }
                durable = in_order;
            }
            disk = written.fork();
            assert_eq!(assert_whole(&disk), new);
        }
    }
}

#[test]
fn the_new_space_is_usable_and_a_lost_block_of_its_table_is_repaired() {
    let disk = Arc::new(crashed(256).fork_as(geometry(2 << 20)));
    let layout = grow(&*disk, QUIET).unwrap().after;
    let files = mount(&disk);
    let big =
        files.create(ROOT, files.root(), b"big", &NewFile::of(FileKind::File, 0o644)).unwrap().reference;
    files.fallocate(ROOT, big.inode(), FallocateMode::Allocate { keep_size: false }, 0, 1950 << 20).unwrap();
    files.close().unwrap();
    assert_whole(&disk);

    let lost = layout.counts_of(Group(100)).0;
    assert_eq!(layout.later_table_blocks().next(), Some(lost));
    disk.write(layout.sector_of(lost), &[0; 1024], Tag::default()).unwrap();
    assert_eq!(fsck::check(&*disk).unwrap().len(), 1);
    fsck::repair(&*disk, Depth::Metadata, QUIET, &mut |problem| assert!(problem.is_harmless())).unwrap();
    assert_whole(&disk);
}
