//! An open medium with its lock, and changing between reading it and writing it. It stays locked throughout.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::custody::{Custody, Guarded};
use super::lock::ImageLock;
use super::{Attached, OpenMode, prefixed};
use crate::disk::remote::RemoteDisk;
use crate::disk::{Image, Timing};

pub(super) enum Source {
    /// An observer of a disk that is in use has no lock.
    Image(Arc<Image>, Option<Mutex<ImageLock>>),
    Server(Arc<RemoteDisk>),
}

impl Source {
    fn convert(&self, access: OpenMode) -> io::Result<()> {
        let writes = access == OpenMode::ReadWrite;
        match self {
            Self::Image(image, lock) => {
                lock.iter().try_for_each(|lock| lock.lock().convert(access))?;
                if writes { image.reopen_for_writing() } else { Ok(()) }
            }
            Self::Server(disk) => disk.set_writable(writes),
        }
    }
}

impl Attached {
    /// For `mount -o remount,rw`. If this fails, the disk can still be read, and a later call may succeed.
    pub fn allow_writes(&self) -> io::Result<()> {
        let mut access = self.access.lock();
        let Some(Guarded { lock: source, .. }) =
            self.guarded.as_deref().filter(|_| *access != OpenMode::ReadWrite)
        else {
            return Ok(());
        };
        if let Err(error) = source.convert(OpenMode::ReadWrite).and_then(|()| self.claim()) {
            source.convert(*access).ok();
            return Err(match error.kind() {
                io::ErrorKind::ResourceBusy => {
                    io::Error::new(error.kind(), "the disk is in use by another program too")
                }
                _ => prefixed("cannot write to the disk", error),
            });
        }
        *access = OpenMode::ReadWrite;
        Ok(())
    }

    /// For `mount -o remount,ro`, once the last write is done. Other readers may then share the disk.
    pub fn stop_writing(&self) -> io::Result<()> {
        let mut access = self.access.lock();
        let Some(Guarded { lock: source, .. }) =
            self.guarded.as_deref().filter(|_| *access == OpenMode::ReadWrite)
        else {
            return Ok(());
        };
        *access = OpenMode::ReadOnly;
        self.custody().map_or(Ok(()), Custody::begin_reading)?;
        source.convert(OpenMode::ReadOnly)
    }

    /// Marks the disk as in use. A disk server does so for as long as a client has it to itself.
    pub fn claim(&self) -> io::Result<()> {
        self.custody().map_or(Ok(()), Custody::begin_writing)
    }

    pub fn erase_claim(&self) {
        self.custody().map(Custody::stand_by);
    }

    /// The image, for as long as the drive reads zeros wherever that has a hole, and takes no time over them.
    pub fn sparse_image(&self) -> Option<&Image> {
        let Source::Image(image, _) = &self.guarded.as_ref()?.lock else { return None };
        let is_plain = self.drive.mechanics().timing == Timing::Instant && self.faults.is_transparent();
        (is_plain && image.has_holes()).then_some(image)
    }

    fn custody(&self) -> Option<&Custody> {
        self.guarded.as_ref()?.custody.as_ref()
    }
}
