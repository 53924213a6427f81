//! The disks and mounts that workloads run on, with nothing left to chance or to the clock.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::cuts::Platter;
use crate::disk::{Disk, Geometry, MemoryDisk, TestDisk};
use crate::fs::error::Result;
use crate::fs::{self, AccessTimes, FileSystem, Format, Options};

/// A disk and the way that it is mounted.
#[derive(Clone, Copy, Debug)]
pub struct CrashRig {
    pub disk_kibibytes: u32,
    pub sector_bytes: u32,
    pub has_small_cache: bool,
    pub is_volatile: bool,
    /// The file system places and caches data differently for a disk with a moving head.
    pub has_head: bool,
    pub has_sums: bool,
}

impl CrashRig {
    pub const fn new(disk_kibibytes: u32, sector_bytes: u32) -> Self {
        Self {
            disk_kibibytes,
            sector_bytes,
            has_small_cache: false,
            is_volatile: false,
            has_head: false,
            has_sums: true,
        }
    }

    pub fn geometry(self) -> Geometry {
        Geometry::new(self.disk_kibibytes / 16, (16 << 10) / self.sector_bytes, self.sector_bytes).unwrap()
    }

    pub fn block_bytes(self) -> usize {
        if self.sector_bytes == 4096 || self.disk_kibibytes >= 8192 { 4096 } else { 1024 }
    }

    /// A formatted disk's starting state, and the disk, which records. For `pause`, see [`TestDisk::pausing`].
    pub fn formatted(self, pause: Duration) -> (Platter, Arc<TestDisk>) {
        let start = Platter::new(format(self.geometry(), self.has_sums));
        let disk = TestDisk::new(Arc::new(start.disk())).recording().pausing(pause);
        (start, Arc::new(if self.has_head { disk.slow() } else { disk }))
    }

    pub fn options(self) -> Options {
        let cache_bytes = if self.has_small_cache { 0 } else { 64 << 20 };
        Options { cache_bytes, volatile: self.is_volatile, discard: true, ..options(1) }
    }
}

fn options(nonce: u64) -> Options {
    Options {
        background_work: false,
        access_times: AccessTimes::Never,
        clock: || SystemTime::UNIX_EPOCH,
        nonce: Some(nonce),
        ..Options::default()
    }
}

fn format(geometry: Geometry, has_sums: bool) -> MemoryDisk {
    let disk = Arc::new(MemoryDisk::new(geometry));
    let format =
        Format { uid: 0, gid: 0, uuid: uuid::Uuid::from_u128(1), time: SystemTime::UNIX_EPOCH, has_sums };
    fs::format(disk.clone(), &format).unwrap();
    disk.fork()
}

pub fn mount(disk: Arc<dyn Disk>, nonce: u64) -> Result<Arc<FileSystem>> {
    FileSystem::mount(disk, options(nonce))
}
