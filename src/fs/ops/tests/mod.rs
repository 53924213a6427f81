//! Tests of the operations, on disks in memory.

mod failures;
mod features;
mod flags;
mod limits;
mod races;
mod random;
mod sums;

use std::sync::Arc;

use super::*;
use crate::disk::{Disk, Geometry, MemoryDisk, Sector, Tag, TestDisk};
use crate::fs::error::{Error, Result};
use crate::fs::format::FileKind;
use crate::fs::fsck;
use crate::fs::wait::Wait;
use crate::seeds::for_seeds;

const ROOT: &User = &User::ROOT;

/// Root, as a reader of the kernel's requests: it waits only for what the file system finds brief.
struct Reader(std::cell::Cell<Wait>);

fn reader() -> Reader {
    Reader(Wait::Refused.into())
}

impl Caller for Reader {
    fn uid(&self) -> u32 {
        0
    }

    fn gid(&self) -> u32 {
        0
    }

    fn wait(&self) -> Wait {
        self.0.get()
    }

    fn allow_waiting(&self) {
        self.0.set(Wait::Allowed);
    }
}

fn formatted(cylinders: u32, sectors: u32, sector_bytes: u32) -> Arc<MemoryDisk> {
    let disk = Arc::new(MemoryDisk::new(Geometry::new(cylinders, sectors, sector_bytes).unwrap()));
    format(disk.clone(), &Format { uuid: uuid::Uuid::from_u128(0x5eed), ..Format::owned_by(0, 0) }).unwrap();
    disk
}

fn mounted(mebibytes: u32) -> (Arc<MemoryDisk>, Arc<FileSystem>) {
    let disk = formatted(mebibytes, 2048, 512);
    (disk.clone(), FileSystem::mount(disk, Options::default()).unwrap())
}

fn new_file(fs: &FileSystem, name: &str) -> InodeRef {
    fs.create(ROOT, fs.root(), name.as_bytes(), &NewFile::of(FileKind::File, 0o644)).unwrap().reference
}

fn contents(fs: &FileSystem, inode: InodeNo) -> Vec<u8> {
    fs.read(ROOT, inode, 0, 1 << 30).unwrap()
}

fn resize(fs: &FileSystem, inode: InodeNo, size: u64) -> Result<()> {
    fs.set_metadata(ROOT, inode, &SetMetadata { size: Some(size), ..SetMetadata::default() }).map(drop)
}

#[track_caller]
fn assert_clean(disk: &dyn Disk) {
    let fsck::Report { problems, unsummed_blocks, .. } =
        fsck::report(disk, fsck::Depth::Data, &|_, _, _| {}).unwrap();
    assert!(problems.is_empty() && unsummed_blocks == 0, "{problems:#?}, {unsummed_blocks} without sums");
}

#[track_caller]
fn assert_errno<T>(result: Result<T>, errno: i32) {
    assert_eq!(result.err().map(|error| error.errno()), Some(errno));
}

/// The same sectors, on a disk that asks for the cache and for read-ahead.
fn slow(medium: Arc<MemoryDisk>) -> Arc<TestDisk> {
    Arc::new(TestDisk::new(medium).slow())
}
