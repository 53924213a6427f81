//! What is said, and what is kept, when the disk fails or is full.

use super::*;
use crate::attach::{Attached, DriveOptions};
use crate::disk::{Fault, FaultKind, Place, When};

#[test]
fn every_fsync_reports_lost_data_until_the_file_is_written_again() {
    let attached = Attached::over(formatted(8, 2048, 512), &DriveOptions::default()).unwrap();
    let fs = FileSystem::mount(attached.disk.clone(), Options::default()).unwrap();
    let inode = new_file(&fs, "f").inode();
    let place = Place::File { inode: inode.0, name: "f".into(), sectors: Vec::new() };
    attached.faults.add(Fault { kind: FaultKind::WriteError, place, when: When::default() }).unwrap();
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
    fs.reshape(ROOT, inode, Reshape::Allocate { keep_size: false }, 0, 1 << 20).unwrap();
    resize(&fs, inode, 0).unwrap();
    assert_errno(fs.reshape(ROOT, inode, Reshape::Allocate { keep_size: false }, 0, 1 << 30), libc::ENOSPC);
    assert_eq!(fs.commits(), 0);
}
