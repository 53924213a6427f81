//! Making a disk that was opened read-only writable, for `mount -o remount,rw`. Its lock is held throughout.

use std::fs::File;
use std::io;
use std::sync::Arc;

use super::{Attached, prefixed};
use crate::disk::Image;
use crate::disk::remote::RemoteDisk;

/// What has to be done before a disk may be written.
pub(super) enum Writability {
    Writable {
        /// The file to which an image's lock belongs, if it was first opened read-only.
        _locked: Option<File>,
    },
    ReopenImage(Arc<Image>),
    AskServer(Arc<RemoteDisk>),
}

impl Attached {
    /// If this fails, the disk can still be read, and a later call may succeed.
    pub fn allow_writes(&self) -> io::Result<()> {
        let mut writability = self.writability.lock();
        let locked = match &*writability {
            Writability::Writable { .. } => return Ok(()),
            Writability::ReopenImage(image) => image.reopen_for_writing().map(Some),
            Writability::AskServer(disk) => disk.allow_writes().map(|()| None),
        };
        let _locked = locked.map_err(|error| prefixed("cannot write to the disk", error))?;
        *writability = Writability::Writable { _locked };
        Ok(())
    }
}
