//! The disks and mounts that workloads run on, with nothing left to chance or to the clock.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, SystemTime};

use super::cuts::Platter;
use crate::disk::{Content, Disk, Geometry, Hints, MemoryDisk, Recorder, Sector, Tag};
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
}

impl CrashRig {
    pub const fn new(disk_kibibytes: u32, sector_bytes: u32) -> Self {
        Self { disk_kibibytes, sector_bytes, has_small_cache: false, is_volatile: false, has_head: false }
    }

    pub fn geometry(self) -> Geometry {
        Geometry::new(self.disk_kibibytes / 16, (16 << 10) / self.sector_bytes, self.sector_bytes).unwrap()
    }

    pub fn block_bytes(self) -> usize {
        if self.sector_bytes == 4096 || self.disk_kibibytes >= 8192 { 4096 } else { 1024 }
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

fn format(geometry: Geometry) -> MemoryDisk {
    let disk = Arc::new(MemoryDisk::new(geometry));
    let format = Format { uid: 0, gid: 0, uuid: uuid::Uuid::from_u128(1), time: SystemTime::UNIX_EPOCH };
    fs::format(disk.clone(), &format).unwrap();
    disk.fork()
}

pub fn mount(disk: Arc<dyn Disk>, nonce: u64) -> Result<Arc<FileSystem>> {
    FileSystem::mount(disk, options(nonce))
}

/// What is wrong with a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    None,
    IgnoresFlushes,
    /// The write or flush with this number fails. Such a write stores its first half.
    Fails(usize),
}

/// A disk that shows its quirk once it is armed.
pub struct Quirky {
    disk: Arc<dyn Disk>,
    has_head: bool,
    /// Gives other threads time to overtake: a write takes effect late, and a flush returns late.
    pause: Duration,
    quirk: OnceLock<Quirk>,
    requests: AtomicUsize,
    /// What the request that failed was for. A flush is the journal's.
    pub failed: OnceLock<Content>,
}

impl Quirky {
    /// Returns a formatted disk's starting state, and the disk with a recorder beneath it.
    pub fn formatted(rig: CrashRig, pause: Duration) -> (Platter, Arc<Recorder>, Arc<Self>) {
        let start = Platter::new(format(rig.geometry()));
        let recorder = Arc::new(Recorder::new(Arc::new(start.disk())));
        let (quirk, requests, failed) = Default::default();
        let disk = Self { disk: recorder.clone(), has_head: rig.has_head, pause, quirk, requests, failed };
        (start, recorder, Arc::new(disk))
    }

    pub fn arm(&self, quirk: Quirk) {
        self.quirk.set(quirk).unwrap();
    }

    fn admit(&self, content: Content) -> io::Result<()> {
        match self.quirk.get() {
            Some(&Quirk::Fails(number)) if self.requests.fetch_add(1, Relaxed) == number => {
                self.failed.set(content).unwrap();
                Err(io::Error::other("injected"))
            }
            _ => Ok(()),
        }
    }
}

impl Disk for Quirky {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.disk.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let (admitted, sector_bytes) = (self.admit(tag.content), self.geometry().sector_bytes());
        let stored =
            if admitted.is_ok() { bytes } else { &bytes[..bytes.len() / sector_bytes / 2 * sector_bytes] };
        thread::sleep(self.pause * (first.0 % 4) as u32);
        self.disk.write(first, stored, tag).and(admitted)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        thread::sleep(self.pause);
        self.disk.discard(first, length_bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.admit(Content::Journal)?;
        if self.quirk.get() != Some(&Quirk::IgnoresFlushes) {
            self.disk.flush()?;
            thread::sleep(3 * self.pause);
        }
        Ok(())
    }

    fn hints(&self) -> Hints {
        if self.has_head { Hints::SLOW } else { Hints::MEMORY }
    }
}
