//! Tests of the operations, on disks in memory.

mod failures;
mod features;
mod flags;
mod limits;
mod model;
mod races;
mod random;

use std::sync::Arc;

use super::*;
use crate::disk::{Disk, Geometry, Hints, MemoryDisk, Sector, Tag};
use crate::fs::error::{Error, Result};
use crate::fs::format::FileKind;
use crate::fs::nowait;
use crate::seeds::for_seeds;

const ROOT: &User = &User::ROOT;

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
    let problems = crate::fs::fsck::check(disk).unwrap();
    assert!(problems.is_empty(), "{problems:#?}");
}

#[track_caller]
fn assert_errno<T>(result: Result<T>, errno: i32) {
    assert_eq!(result.err().map(|error| error.errno()), Some(errno));
}

/// A disk that asks for the cache and for read-ahead, and whose reads of one file can be stalled.
struct SlowDisk {
    inner: Arc<MemoryDisk>,
    stalled_file: Mutex<Option<u64>>,
    released: parking_lot::Condvar,
    waiting: std::sync::atomic::AtomicUsize,
}

impl SlowDisk {
    fn over(inner: Arc<MemoryDisk>) -> Arc<Self> {
        Arc::new(Self {
            inner,
            stalled_file: Mutex::new(None),
            released: Default::default(),
            waiting: 0.into(),
        })
    }

    fn stall(&self, file: Option<InodeNo>) {
        *self.stalled_file.lock() = file.map(|inode| inode.0);
        self.released.notify_all();
    }

    fn pass(&self, tag: Tag) {
        let mut held = self.stalled_file.lock();
        while tag.file.is_some() && *held == tag.file {
            self.waiting.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            self.released.wait(&mut held);
        }
    }
}

impl Disk for SlowDisk {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> std::io::Result<()> {
        self.pass(tag);
        self.inner.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> std::io::Result<()> {
        self.pass(tag);
        self.inner.write(first, bytes, tag)
    }

    fn flush(&self) -> std::io::Result<()> {
        self.inner.flush()
    }

    fn hints(&self) -> Hints {
        Hints::SLOW
    }
}
