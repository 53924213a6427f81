//! The disks of a trial. Each is far larger than a test needs, and takes memory only for what is written to it.

use std::io;
use std::sync::Arc;

use anyhow::Result;

use crate::disk::{Disk, Geometry, Hints, MemoryDisk, Sector, Tag};
use crate::fs::attach::Shape;
use crate::fs::{AccessTimes, FileSystem, Format, Options};

pub const DISK_BYTES: u64 = 64 << 30;
/// A program that writes without end must not take the machine's memory.
pub const MAX_STORED_BYTES: u64 = 4 << 30;

/// A disk in memory, and the file system that is open on it.
pub struct TrialDisk {
    pub files: Arc<FileSystem>,
    pub disk: Arc<MemoryDisk>,
}

/// The file system writes nothing on a timer.
pub fn quiet_options() -> Options {
    Options { background_work: false, access_times: AccessTimes::Never, ..Options::default() }
}

impl TrialDisk {
    pub fn format(size_bytes: u64, (uid, gid): (u32, u32)) -> Result<Self> {
        let geometry = Shape { size_bytes: Some(size_bytes), ..Shape::default() }.geometry()?;
        let disk = Arc::new(MemoryDisk::new(geometry));
        crate::fs::format(disk.clone(), &Format::owned_by(uid, gid))?;
        Self::open(disk)
    }

    pub fn copy_of(disk: &MemoryDisk) -> Result<Self> {
        Self::open(Arc::new(disk.fork()))
    }

    fn open(disk: Arc<MemoryDisk>) -> Result<Self> {
        Ok(Self { files: FileSystem::mount(Arc::new(Bounded(disk.clone())), quiet_options())?, disk })
    }

    pub fn is_overfull(&self) -> bool {
        self.disk.stored_bytes() > MAX_STORED_BYTES
    }

    /// Makes the files durable.
    pub fn close(self) -> Result<Arc<MemoryDisk>> {
        self.files.close()?;
        Ok(self.disk)
    }
}

/// Fails once it holds too much.
struct Bounded(Arc<MemoryDisk>);

impl Disk for Bounded {
    fn geometry(&self) -> Geometry {
        self.0.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.0.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        if self.0.stored_bytes() > MAX_STORED_BYTES {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        self.0.write(first, bytes, tag)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }

    fn hints(&self) -> Hints {
        self.0.hints()
    }
}
