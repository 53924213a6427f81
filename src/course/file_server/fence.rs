//! The disk as one file system sees it. Formatting closes the fence, so that a command which is still running
//! in the old file system cannot write over the new one.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::disk::{Disk, Geometry, Hints, Logging, Sector, Tag};

pub struct Fence {
    disk: Arc<dyn Disk>,
    /// Read-locked by each request while it runs.
    is_closed: RwLock<bool>,
}

impl Fence {
    pub fn of(disk: Arc<dyn Disk>) -> Arc<Self> {
        Arc::new(Self { disk, is_closed: RwLock::new(false) })
    }

    /// Waits for the requests under way, and fails all later ones.
    pub fn close(&self) {
        *self.is_closed.write() = true;
    }

    fn while_open(&self, request: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let is_closed = self.is_closed.read();
        if *is_closed { Err(io::Error::other("it was formatted meanwhile")) } else { request() }
    }
}

impl Disk for Fence {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.while_open(|| self.disk.read(first, buffer, tag))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        self.while_open(|| self.disk.write(first, bytes, tag))
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.while_open(|| self.disk.confirm(first, length_bytes))
    }

    fn forges_writes(&self) -> bool {
        self.disk.forges_writes()
    }

    fn has_forged_read(&self, first: Sector, length_bytes: usize) -> bool {
        self.disk.has_forged_read(first, length_bytes)
    }

    fn before_logging(&self, blocks: &mut [(Sector, &mut [u8])], tag: Tag) -> io::Result<Logging> {
        self.disk.before_logging(blocks, tag)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.while_open(|| self.disk.discard(first, length_bytes))
    }

    fn flush(&self) -> io::Result<()> {
        self.while_open(|| self.disk.flush())
    }

    fn hints(&self) -> Hints {
        self.disk.hints()
    }

    fn note_cache_hit(&self, first: Sector, length_bytes: usize, tag: Tag) {
        self.disk.note_cache_hit(first, length_bytes, tag);
    }
}

#[test]
fn a_fence_passes_requests_on_until_it_is_closed() {
    use crate::disk::{Fault, FaultKind, Faults, MemoryDisk, Place, When};
    let disk = Arc::new(Faults::new(Arc::new(MemoryDisk::new(Geometry::new(16, 64, 256).unwrap()))));
    disk.add(Fault {
        below_checksums: false,
        kind: FaultKind::Stall,
        place: Place::Sectors(9..10),
        when: When::default(),
    })
    .unwrap();
    let fence = Fence::of(disk);
    assert_eq!(fence.hints(), Hints::MEMORY.waiting_if(true));
    let write = || fence.write(Sector(0), &[0; 256], Tag::default());
    assert!(write().is_ok());
    fence.close();
    assert!(write().is_err() && fence.flush().is_err());
}
