//! The volatile write cache of a drive whose flushes lie: writes that reads see and a power cut loses.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use crate::disk::{Disk, Sector, Tag};

const MAX_CACHED_BYTES: usize = 64 << 20;

/// Sectors that are newer here than on the disk.
#[derive(Default)]
pub(super) struct WriteCache(BTreeMap<u64, Box<[u8]>>);

impl WriteCache {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Caches a write instead of sending it to `disk`. A full cache is written out first.
    pub fn store(&mut self, disk: &dyn Disk, first: Sector, bytes: &[u8]) -> io::Result<()> {
        let sector_bytes = disk.geometry().sector_bytes();
        if self.0.len() * sector_bytes + bytes.len() > MAX_CACHED_BYTES {
            self.write_out(disk)?;
        }
        self.0.extend((first.0..).zip(bytes.chunks(sector_bytes).map(Box::from)));
        Ok(())
    }

    /// Drops the sectors that a later write has replaced on the disk.
    pub fn forget(&mut self, sectors: Range<u64>) {
        self.0.extract_if(sectors, |_, _| true).for_each(drop);
    }

    /// Brings what was read from the disk up to date.
    pub fn overlay(&self, first: Sector, buffer: &mut [u8], sector_bytes: usize) {
        for (sector, bytes) in self.0.range(first.0..first.0 + (buffer.len() / sector_bytes) as u64) {
            buffer[(sector - first.0) as usize * sector_bytes..][..sector_bytes].copy_from_slice(bytes);
        }
    }

    /// Writes everything to `disk`.
    pub fn write_out(&mut self, disk: &dyn Disk) -> io::Result<()> {
        while let Some(entry) = self.0.first_entry() {
            disk.write(Sector(*entry.key()), entry.get(), Tag::default())?;
            entry.remove();
        }
        Ok(())
    }
}
