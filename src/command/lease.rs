//! One file system's use of the disk. Formatting ends it, so that no command still under way in the old
//! file system can write over the new one.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::disk::{Disk, Geometry, Operation, Sector, Tag};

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

    fn flush(&self) -> io::Result<()> {
        self.while_it_lasts(|| self.disk.flush())
    }

    fn rewards_batching(&self) -> bool {
        self.disk.rewards_batching()
    }

    fn would_wait(&self, operation: Operation) -> bool {
        self.disk.would_wait(operation)
    }

    fn has_aimed_faults(&self) -> bool {
        self.disk.has_aimed_faults()
    }

    fn note_cache_hit(&self, first: Sector, length_bytes: usize, tag: Tag) {
        self.disk.note_cache_hit(first, length_bytes, tag);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers each question otherwise than a disk does by default.
    struct Contrary;

    impl Disk for Contrary {
        fn geometry(&self) -> Geometry {
            Geometry::new(16, 64, 256).unwrap()
        }

        fn read(&self, _: Sector, _: &mut [u8], _: Tag) -> io::Result<()> {
            Ok(())
        }

        fn write(&self, _: Sector, _: &[u8], _: Tag) -> io::Result<()> {
            Ok(())
        }

        fn flush(&self) -> io::Result<()> {
            Ok(())
        }

        fn rewards_batching(&self) -> bool {
            false
        }

        fn would_wait(&self, _: Operation) -> bool {
            false
        }

        fn has_aimed_faults(&self) -> bool {
            true
        }
    }

    #[test]
    fn a_lease_is_its_disk_until_it_ends() {
        let lease = Lease::of(Arc::new(Contrary));
        assert!(!lease.rewards_batching() && !lease.would_wait(Operation::Read) && lease.has_aimed_faults());
        let write = || lease.write(Sector(0), &[0; 256], Tag::default());
        assert!(write().is_ok());
        lease.end();
        assert!(write().is_err() && lease.flush().is_err());
    }
}
