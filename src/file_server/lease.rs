//! One file system's use of the disk. Formatting ends it, so that no command still under way in the old
//! file system can write over the new one.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::disk::{Disk, Geometry, Hints, Logging, Sector, Tag};

pub struct Lease {
    disk: Arc<dyn Disk>,
    /// Each request holds this shared while it runs.
    has_ended: RwLock<bool>,
}

impl Lease {
    pub fn of(disk: Arc<dyn Disk>) -> Arc<Self> {
        Arc::new(Self { disk, has_ended: RwLock::new(false) })
    }

    /// Waits for the requests under way, and fails all later ones.
    pub fn end(&self) {
        *self.has_ended.write() = true;
    }

    fn while_it_lasts(&self, request: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let has_ended = self.has_ended.read();
        if *has_ended { Err(io::Error::other("it was formatted meanwhile")) } else { request() }
    }
}

/// It lends nothing, since lent bytes would outlive the request.
impl Disk for Lease {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.while_it_lasts(|| self.disk.read(first, buffer, tag))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        self.while_it_lasts(|| self.disk.write(first, bytes, tag))
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.while_it_lasts(|| self.disk.confirm(first, length_bytes))
    }

    fn before_logging(&self, blocks: &mut [(Sector, &mut [u8])], tag: Tag) -> io::Result<Logging> {
        self.disk.before_logging(blocks, tag)
    }

    fn flush(&self) -> io::Result<()> {
        self.while_it_lasts(|| self.disk.flush())
    }

    fn hints(&self) -> Hints {
        self.disk.hints()
    }

    fn note_cache_hit(&self, first: Sector, length_bytes: usize, tag: Tag) {
        self.disk.note_cache_hit(first, length_bytes, tag);
    }
}

#[test]
fn a_lease_is_its_disk_until_it_ends() {
    use crate::disk::{Fault, FaultKind, Faults, MemoryDisk, Place, When};
    let disk = Arc::new(Faults::new(Arc::new(MemoryDisk::new(Geometry::new(16, 64, 256).unwrap()))));
    disk.add(Fault { kind: FaultKind::Stall, place: Place::Sectors(9..10), when: When::default() }).unwrap();
    let lease = Lease::of(disk);
    assert_eq!(lease.hints(), Hints::MEMORY.waiting_if(true));
    let write = || lease.write(Sector(0), &[0; 256], Tag::default());
    assert!(write().is_ok());
    lease.end();
    assert!(write().is_err() && lease.flush().is_err());
}
