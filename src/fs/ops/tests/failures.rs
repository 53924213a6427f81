//! What is said, and what is kept, when the disk fails or is full.

use std::time::{Duration, Instant};

use super::*;
use crate::disk::{Fault, FaultKind, Place, Recorded, Sector, Tag, TestDisk, When};
use crate::fs::attach::{Attached, DriveOptions};
use crate::fs::format::{Bitmap, Group};

#[test]
fn every_fsync_reports_lost_data_until_the_file_is_written_again() {
    let attached = Attached::over(formatted(8, 2048, 512), &DriveOptions::default()).unwrap();
    let fs = FileSystem::mount(attached.disk.clone(), Options::default()).unwrap();
    let inode = new_file(&fs, "f").inode();
    let place = Place::File { inode: inode.0, name: "f".into(), sectors: Vec::new() };
    attached
        .faults
        .add(Fault { below_checksums: false, kind: FaultKind::WriteError, place, when: When::default() })
        .unwrap();
    fs.write(ROOT, inode, 0, b"lost").unwrap();
    assert_errno(fs.sync(), libc::EIO);
    attached.faults.clear();
    fs.write(ROOT, inode, 0, b"written before anybody heard").unwrap();
    assert_errno(fs.fsync(ROOT, inode), libc::EIO);
    assert_errno(fs.fsync(ROOT, inode), libc::EIO);
    fs.write(ROOT, inode, 0, b"W").unwrap();
    fs.fsync(ROOT, inode).unwrap();
    fs.close().unwrap();
    assert_clean(&*attached.disk);
}

#[test]
fn a_refusal_for_lack_of_space_commits_nothing() {
    let options = Options { volatile: true, ..Options::default() };
    let fs = FileSystem::mount(formatted(8, 2048, 512), options).unwrap();
    let inode = new_file(&fs, "f").inode();
    fs.fallocate(ROOT, inode, FallocateMode::Allocate { keep_size: false }, 0, 1 << 20).unwrap();
    resize(&fs, inode, 0).unwrap();
    assert_errno(
        fs.fallocate(ROOT, inode, FallocateMode::Allocate { keep_size: false }, 0, 1 << 30),
        libc::ENOSPC,
    );
    assert_eq!(fs.commits(), 0);
}

fn on_faulty_disk(memory: Arc<MemoryDisk>, options: Options) -> (Attached, Arc<FileSystem>) {
    let attached = Attached::over(memory, &DriveOptions::default()).unwrap();
    let fs = FileSystem::mount(attached.disk.clone(), options).unwrap();
    (attached, fs)
}

fn arm(attached: &Attached, kind: FaultKind, place: Place, once: bool) {
    attached
        .faults
        .add(Fault { below_checksums: false, kind, place, when: When { once, ..When::default() } })
        .unwrap();
}

fn file_place(inode: InodeNo) -> Place {
    Place::File { inode: inode.0, name: "f".into(), sectors: Vec::new() }
}

fn synced_file(fs: &FileSystem, name: &str, data: &[u8]) -> InodeNo {
    let inode = new_file(fs, name).inode();
    fs.write(ROOT, inode, 0, data).unwrap();
    fs.fsync(ROOT, inode).unwrap();
    inode
}

#[test]
fn a_file_that_lost_data_replaces_no_other() {
    for (is_lost_earlier, mode) in
        [(false, RenameMode::Replace), (true, RenameMode::Replace), (false, RenameMode::Exchange)]
    {
        let (attached, fs) = on_faulty_disk(formatted(8, 2048, 512), Options::default());
        let (old, new) = (synced_file(&fs, "conf", b"good"), new_file(&fs, "new").inode());
        fs.write(ROOT, new, 0, b"newer").unwrap();
        arm(&attached, FaultKind::WriteError, Place::Disk, true);
        if is_lost_earlier {
            assert_errno(fs.sync(), libc::EIO);
        }
        let (from, to) = ((fs.root(), &b"new"[..]), (fs.root(), &b"conf"[..]));
        assert_errno(fs.rename(ROOT, from, to, mode), libc::EIO);
        if mode == RenameMode::Exchange {
            assert_errno(fs.rename(ROOT, to, from, mode), libc::EIO);
        }
        assert_eq!(fs.lookup(ROOT, fs.root(), b"conf").unwrap().metadata.inode, old);
        fs.write(ROOT, new, 0, b"again").unwrap();
        fs.rename(ROOT, from, to, mode).unwrap();
    }
}

#[test]
fn a_fault_on_a_file_strikes_it_alone_on_either_route() {
    for (bytes, once) in [(10, true), (10, false), (200_000, true), (200_000, false)] {
        let (attached, fs) = on_faulty_disk(formatted(8, 2048, 512), Options::default());
        let [struck, other] = ["struck", "other"].map(|name| new_file(&fs, name).inode());
        arm(&attached, FaultKind::WriteError, file_place(struck), once);
        [struck, other].iter().for_each(|&inode| assert!(fs.write(ROOT, inode, 0, &vec![1; bytes]).is_ok()));
        assert_errno(fs.fsync(ROOT, struck), libc::EIO);
        fs.fsync(ROOT, other).unwrap();
        fs.close().unwrap();
        assert_eq!((contents(&fs, struck).len(), contents(&fs, other).len()), (0, bytes));
        assert_clean(&*attached.disk);
    }
}

#[test]
fn an_armed_fault_changes_no_request() {
    let requests = |place: Option<Place>| {
        let recorder = Arc::new(TestDisk::new(formatted(8, 2048, 512)).recording());
        let attached = Attached::over(recorder.clone(), &DriveOptions::default()).unwrap();
        let options = Options { background_work: false, nonce: Some(1), ..Options::default() };
        let fs = FileSystem::mount(attached.disk.clone(), options).unwrap();
        place.into_iter().for_each(|place| arm(&attached, FaultKind::WriteError, place, false));
        synced_file(&fs, "f", b"small");
        let summary = |request| match request {
            Recorded::Write { first, bytes, .. } => Some((first, bytes.len())),
            _ => None,
        };
        recorder.take().into_iter().map(summary).collect::<Vec<_>>()
    };
    assert_eq!(requests(Some(Place::Sectors(16_000..16_001))), requests(None));
    assert_eq!(requests(Some(file_place(InodeNo(9)))), requests(None));
}

#[test]
fn a_corrupt_write_through_the_journal_is_struck_once() {
    let memory = formatted(8, 2048, 512);
    let (attached, fs) = on_faulty_disk(memory.clone(), Options::default());
    let inode = new_file(&fs, "f").inode();
    arm(&attached, FaultKind::CorruptWrite, file_place(inode), false);
    fs.write(ROOT, inode, 0, &[1, 1]).unwrap();
    fs.fsync(ROOT, inode).unwrap();
    fs.close().unwrap();
    assert_eq!(contents(&FileSystem::mount(memory, Options::default()).unwrap(), inode), [!1, 1]);
}

/// The fsyncs of `other` fill the journal many times, and the power goes at each write of the last carry-over.
#[test]
fn fsynced_data_whose_home_is_unwritable_stays_in_the_journal() {
    let memory = formatted(8, 2048, 512);
    let fs = FileSystem::mount(memory.clone(), Options::default()).unwrap();
    let (bad, other) = (synced_file(&fs, "bad", &[1; 8192]), synced_file(&fs, "other", b"0"));
    let first_sector = fs.sectors_of(ROOT, bad).unwrap()[0].start;
    fs.close().unwrap();
    let mount = |disk: Arc<dyn Disk>| {
        let attached = Attached::over(disk, &DriveOptions::default()).unwrap();
        arm(&attached, FaultKind::WriteError, Place::Sectors(first_sector..first_sector + 1), false);
        let fs = FileSystem::mount(attached.disk.clone(), Options::default()).unwrap();
        assert!(!fs.is_read_only());
        fs
    };
    let recorder = Arc::new(TestDisk::new(memory.clone()).recording());
    let fs = mount(recorder.clone());
    fs.write(ROOT, bad, 0, &[2; 8192]).unwrap();
    fs.fsync(ROOT, bad).unwrap();
    for round in 0..=255 {
        fs.write(ROOT, other, 0, &[round]).unwrap();
        fs.fsync(ROOT, other).unwrap();
    }
    let mut image = vec![0; 8 << 20];
    memory.read(Sector(0), &mut image, Tag::default()).unwrap();
    recorder.take();
    fs.close().unwrap();

    let (mut was_refused_to_older_releases, lasting_flags) = (false, image[24]);
    for request in recorder.take() {
        let Recorded::Write { first, bytes, .. } = request else { continue };
        image[first.0 as usize * 512..][..bytes.len()].copy_from_slice(&bytes);
        was_refused_to_older_releases |= image[24] != lasting_flags;
        let cut = Arc::new(MemoryDisk::new(memory.geometry()));
        cut.write(Sector(0), &image, Tag::default()).unwrap();
        assert_clean(&*cut);
        let fs = mount(cut.clone());
        assert!(contents(&fs, bad) == [2; 8192] && contents(&fs, other) == [255]);
        fs.close().unwrap();
        assert_clean(&*cut);
    }
    assert!(was_refused_to_older_releases && image[24] == lasting_flags);

    // Once the sector works again, the data goes home.
    FileSystem::mount(memory.clone(), Options::default()).unwrap().close().unwrap();
    memory.read(Sector(first_sector), &mut image[..512], Tag::default()).unwrap();
    assert_eq!(image[..512], [2; 512]);
}

#[test]
fn a_write_that_meets_a_bad_bitmap_goes_elsewhere_or_is_refused() {
    for (mebibytes, is_flipped) in [(8, true), (8, false), (300, true), (300, false)] {
        let (memory, fs) = mounted(mebibytes);
        let log = synced_file(&fs, "log", &[1; 4096]);
        let bitmap = fs.layout().sector_of(fs.layout().bitmap(Group(0), Bitmap::Used));
        fs.close().unwrap();
        if is_flipped {
            memory.write(Sector(bitmap.0 + 1), &[4; 512], Tag::default()).unwrap();
        }
        let (attached, fs) = on_faulty_disk(memory, Options::default());
        if !is_flipped {
            arm(&attached, FaultKind::ReadError, Place::Sectors(bitmap.0..bitmap.0 + 1), false);
        }
        let has_other_groups = fs.layout().group_count() > 1;
        for round in 1..4 {
            assert_eq!(fs.write(ROOT, log, round * 4096, &[1; 4096]).is_ok(), has_other_groups);
            fs.fsync(ROOT, log).unwrap();
        }
        assert_eq!(contents(&fs, log), vec![1; if has_other_groups { 16384 } else { 4096 }]);
    }
}

#[test]
fn the_timer_commits_beside_stalled_files() {
    let memory = formatted(8, 2048, 512);
    let options = Options { commit_interval: Duration::from_millis(50), ..Options::default() };
    let (attached, fs) = on_faulty_disk(memory.clone(), options);
    let files = ["stalled", "also stalled", "other"].map(|name| new_file(&fs, name).inode());
    files[..2].iter().for_each(|&inode| arm(&attached, FaultKind::Stall, file_place(inode), false));
    files.iter().for_each(|&inode| assert!(fs.write(ROOT, inode, 0, b"data").is_ok()));
    let is_durable = |inode| {
        let after_cut = FileSystem::mount(memory.clone(), Options { read_only: true, ..Options::default() });
        after_cut.is_ok_and(|fs| fs.metadata(inode).is_ok_and(|metadata| metadata.size == 4))
    };
    let await_durable = |inode| {
        let deadline = Instant::now() + Duration::from_secs(30);
        while !is_durable(inode) {
            assert!(Instant::now() < deadline, "inode {inode} was never committed");
            std::thread::sleep(Duration::from_millis(20));
        }
    };
    await_durable(files[2]);
    assert!(!is_durable(files[0]));
    attached.faults.clear();
    files.into_iter().for_each(await_durable);
    fs.close().unwrap();
}

#[test]
fn a_stalled_file_that_fills_the_cache_blocks_no_other_writer() {
    let options = Options { cache_bytes: 1 << 20, ..Options::default() };
    let (attached, fs) = on_faulty_disk(formatted(16, 2048, 512), options);
    let [stalled, other] = ["stalled", "other"].map(|name| new_file(&fs, name).inode());
    arm(&attached, FaultKind::Stall, file_place(stalled), false);
    fs.write(ROOT, stalled, 0, &vec![1; 1 << 20]).unwrap();
    while attached.faults.list()[0].fired == 0 {
        std::thread::yield_now();
    }
    (0..100).for_each(|block| assert!(fs.write(ROOT, other, block * 4096, &[2; 4096]).is_ok()));
    fs.fsync(ROOT, other).unwrap();
    attached.faults.clear();
    fs.close().unwrap();
}

#[test]
fn a_deleted_file_that_cannot_be_freed_leaves_the_disk_writable() {
    let (memory, fs) = mounted(300);
    synced_file(&fs, "deleted", &[1; 4096]);
    let bitmap = fs.layout().sector_of(fs.layout().bitmap(Group(0), Bitmap::Used));
    fs.close().unwrap();
    memory.write(Sector(bitmap.0 + 1), &[4; 512], Tag::default()).unwrap();
    let fs = FileSystem::mount(memory.clone(), Options::default()).unwrap();
    fs.unlink(ROOT, fs.root(), b"deleted").unwrap();
    fs.close().unwrap();
    synced_file(&FileSystem::mount(memory, Options::default()).unwrap(), "new", b"data");
}

#[test]
fn a_disk_whose_first_sector_is_unreadable_can_be_read_out() {
    let (memory, fs) = mounted(8);
    let inode = synced_file(&fs, "f", b"data");
    let attached = Attached::over(memory, &DriveOptions::default()).unwrap();
    arm(&attached, FaultKind::ReadError, Place::Sectors(0..1), false);
    let mount =
        |read_only| FileSystem::mount(attached.disk.clone(), Options { read_only, ..Options::default() });
    assert_errno(mount(false), libc::EIO);
    assert_eq!(contents(&mount(true).unwrap(), inode), b"data");
}

#[test]
fn a_disk_that_another_mount_has_changed_is_not_made_writable_again() {
    let (memory, fs) = mounted(8);
    let read_only = Options { read_only: true, ..Options::default() };
    fs.remount(&read_only).unwrap();
    fs.remount(&Options::default()).unwrap();
    fs.remount(&read_only).unwrap();
    let other = FileSystem::mount(memory, Options::default()).unwrap();
    synced_file(&other, "theirs", b"data");
    other.close().unwrap();
    assert_errno(fs.remount(&Options::default()), libc::EINVAL);
    assert!(fs.is_read_only());
}
