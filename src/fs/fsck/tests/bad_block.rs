//! A disk with one bad block.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::disk::{Disk, Geometry, Hints, MemoryDisk, Sector, Tag};
use crate::fs::format::{BlockNo, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    Unreadable,
    /// As on a drive that has spare sectors.
    UnreadableUntilWritten,
    Unwritable,
    UnwritableOnce,
    /// Neither readable nor writable.
    Dead,
    /// The disk itself works. The test changes the bit.
    FlippedBit,
    /// Writes succeed and change nothing. No file system without checksums on data survives that.
    Forgetful,
}

impl Defect {
    pub fn fails_writes(self) -> bool {
        matches!(self, Self::Unwritable | Self::UnwritableOnce | Self::Dead)
    }

    pub fn is_permanent(self) -> bool {
        matches!(self, Self::Unreadable | Self::Unwritable | Self::Dead)
    }
}

pub struct BadBlock {
    pub inner: Arc<MemoryDisk>,
    sectors: Range<u64>,
    defect: Defect,
    is_cured: AtomicBool,
}

impl BadBlock {
    pub fn new(inner: Arc<MemoryDisk>, sectors: Range<u64>, defect: Defect) -> Arc<Self> {
        Arc::new(Self { inner, sectors, defect, is_cured: AtomicBool::new(false) })
    }

    pub fn fork(&self) -> Arc<Self> {
        let is_cured = AtomicBool::new(self.is_cured.load(Relaxed));
        let (inner, sectors) = (Arc::new(self.inner.fork()), self.sectors.clone());
        Arc::new(Self { inner, sectors, is_cured, ..*self })
    }

    fn is_met_by(&self, first: Sector, length_bytes: usize) -> bool {
        let end = first.0 + (length_bytes / self.geometry().sector_bytes()) as u64;
        first.0 < self.sectors.end && self.sectors.start < end && !self.is_cured.load(Relaxed)
    }
}

pub fn sectors_of(layout: &Layout, block: BlockNo) -> Range<u64> {
    layout.sector_of(block).0..layout.sector_of(block + 1).0
}

impl Disk for BadBlock {
    fn geometry(&self) -> Geometry {
        self.inner.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        let fails = matches!(self.defect, Defect::Unreadable | Defect::UnreadableUntilWritten | Defect::Dead);
        if fails && self.is_met_by(first, buffer.len()) {
            buffer.fill(0xff);
            return Err(io::Error::other("a sector is unreadable"));
        }
        self.inner.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        if self.is_met_by(first, bytes.len()) {
            let cures = matches!(self.defect, Defect::UnreadableUntilWritten | Defect::UnwritableOnce);
            self.is_cured.store(cures, Relaxed);
            if self.defect.fails_writes() {
                // A drive writes up to the bad sector.
                let sound_bytes =
                    self.sectors.start.saturating_sub(first.0) as usize * self.geometry().sector_bytes();
                if sound_bytes > 0 {
                    self.inner.write(first, &bytes[..sound_bytes], tag)?;
                }
                return Err(io::Error::other("a sector is unwritable"));
            }
            if self.defect == Defect::Forgetful {
                return Ok(());
            }
        }
        self.inner.write(first, bytes, tag)
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn hints(&self) -> Hints {
        self.inner.hints()
    }
}
