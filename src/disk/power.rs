//! A disk's power switch.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Disk, Geometry, Operation, Sector, Tag};

/// A disk that can be switched off, once and for good.
pub struct PowerSwitch {
    disk: Arc<dyn Disk>,
    is_cut: AtomicBool,
}

impl PowerSwitch {
    /// `disk`, switched on.
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, is_cut: AtomicBool::new(false) }
    }

    /// Every later request fails. A write under way may land, but is not acknowledged.
    pub fn cut(&self) {
        self.is_cut.store(true, Ordering::SeqCst);
    }

    fn check(&self) -> io::Result<()> {
        if self.is_cut.load(Ordering::SeqCst) {
            Err(io::Error::other("the disk has lost power"))
        } else {
            Ok(())
        }
    }

    fn while_powered(&self, request: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.check()?;
        request()?;
        self.check()
    }
}

impl Disk for PowerSwitch {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.while_powered(|| self.disk.read(first, buffer, tag))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        self.while_powered(|| self.disk.write(first, bytes, tag))
    }

    fn flush(&self) -> io::Result<()> {
        self.while_powered(|| self.disk.flush())
    }

    fn lend(&self, first: Sector, length_bytes: usize, tag: Tag) -> Option<io::Result<&[u8]>> {
        self.check().ok()?;
        self.disk.lend(first, length_bytes, tag)
    }

    fn rewards_batching(&self) -> bool {
        self.disk.rewards_batching()
    }

    fn would_wait(&self, operation: Operation) -> bool {
        self.disk.would_wait(operation)
    }

    fn note_cache_hit(&self, first: Sector, length_bytes: usize, tag: Tag) {
        self.disk.note_cache_hit(first, length_bytes, tag);
    }
}
