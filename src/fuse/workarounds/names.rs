//! Requests on names that need more than the file system's own answer.
//!
//! Limit: the kernel sends a create because its cache says that the name is missing, and MKNOD does not say
//! whether the program gave `O_EXCL`. After a failed RENAME, the kernel keeps both parents' cached times.

use fuser::Errno;

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Entry, NameAt, NewFile, RenameMode, SetMetadata, SetTime};
use crate::fuse::{Bridge, RequestError, Requester};

impl Bridge {
    pub fn create(
        &self,
        caller: &Requester,
        parent: InodeNo,
        name: &[u8],
        new: &NewFile,
    ) -> Result<Option<Entry>, RequestError> {
        match self.files.create(caller, parent, name, new) {
            // A shell may have created the file since the kernel's lookup. ESTALE makes open(O_CREAT) repeat
            // the lookup, where EEXIST would make it fail.
            Err(Error::Exists) if new.kind == FileKind::File => {
                Err(RequestError::Protocol(Errno::ESTALE, "the kernel is to look the name up again"))
            }
            created => Ok(Some(created?)),
        }
    }

    /// ext4 puts a whiteout in place before it finds that the target is not empty, so the old parent's times move.
    pub fn rename(&self, caller: &Requester, from: NameAt, to: NameAt, mode: RenameMode) -> Result<()> {
        self.collect_replacement(caller, from, to)?;
        if mode == RenameMode::Exchange {
            self.collect_replacement(caller, to, from)?;
        }
        let renamed = self.files.rename(caller, from, to, mode);
        if let (Err(Error::NotEmpty), RenameMode::Whiteout { .. }) = (&renamed, mode) {
            let touch = SetMetadata { modified: Some(SetTime::Now), ..SetMetadata::default() };
            self.files.set_metadata(caller, from.0, &touch)?;
            self.drop_attributes(from.0);
        }
        renamed
    }
}
