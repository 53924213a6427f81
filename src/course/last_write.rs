//! A disk that takes so many writes and no more, to show what a file system with no journal loses.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::disk::{Disk, Geometry, Hints, Sector, Tag};

pub struct LastWrite<F> {
    disk: Arc<dyn Disk>,
    /// Locked throughout a write, so that no other slips past the last.
    writes_left: Mutex<u64>,
    after_last: F,
}

impl<F: Fn()> LastWrite<F> {
    /// `after_last` is called once `writes` have succeeded, before the last is acknowledged.
    pub fn new(disk: Arc<dyn Disk>, writes: u64, after_last: F) -> Self {
        Self { disk, writes_left: writes.into(), after_last }
    }
}

impl<F: Fn() + Send + Sync> Disk for LastWrite<F> {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.disk.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let mut writes_left = self.writes_left.lock();
        let left = writes_left.checked_sub(1).ok_or_else(|| io::Error::other("the disk has lost power"))?;
        self.disk.write(first, bytes, tag)?;
        *writes_left = left;
        if left == 0 {
            (self.after_last)();
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush()
    }

    fn hints(&self) -> Hints {
        self.disk.hints()
    }
}
