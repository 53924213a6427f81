//! `draft`, `add` and `publish`: atomic replacement of a file's contents, of any size.
//!
//! The data gathers in an unnamed file, like O_TMPFILE, which a dropped connection or a crash removes.
//! `publish` then acts as `w` does, after `mk` if the file is new.

use super::Files;
use crate::course::file_server::protocol::refusal::{About, Outcome};
use crate::fs::error::{Error, Result};
use crate::fs::format::FileKind;
use crate::fs::{Access, Caller, Entry, FollowLast, InodeRef, Restorer, User};

pub struct Draft {
    file: InodeRef,
    size_bytes: u64,
    parent: InodeRef,
    name: Vec<u8>,
    /// The user may create the name, and the draft has a new file's owner, mode and ACL.
    may_be_linked: bool,
}

impl Files<'_, '_> {
    pub fn begin_draft(&self, path: &[u8]) -> Outcome<Draft> {
        let (parent, name) = self.find_parent(path)?;
        let maker = match self.target(&parent, name).about(path)? {
            Some(_) if path.ends_with(b"/") => return Err(Error::NotADirectory).about(path),
            None if path.ends_with(b"/") => return Err(Error::NotFound).about(path),
            // Overwriting a file needs no write permission on its directory, which may even be immutable.
            Some(_) => None,
            None => Some(self.user as &dyn Caller),
        };
        let file = self.file_system.create_unnamed(maker.unwrap_or(&Restorer), parent.inode(), 0o644, 0);
        let file = file.about(path)?.reference;
        Ok(Draft { file, size_bytes: 0, parent, name: name.to_vec(), may_be_linked: maker.is_some() })
    }

    /// The file whose contents are to be replaced, or `None` if the name is free.
    fn target(&self, parent: &InodeRef, name: &[u8]) -> Result<Option<Entry>> {
        if let Err(Error::NotFound) = self.file_system.lookup(self.user, parent.inode(), name) {
            return Ok(None);
        }
        let file = self.file_system.resolve(self.user, parent.inode(), name, FollowLast::Yes)?;
        match file.metadata.kind {
            FileKind::File => {
                self.file_system.check_access(self.user, file.reference.inode(), Access::WRITE)?
            }
            FileKind::Directory => return Err(Error::IsADirectory),
            _ => return Err(Error::Invalid("not a regular file")),
        }
        Ok(Some(file))
    }

    pub fn add_to_draft(&self, mut draft: Draft, data: &[u8]) -> Outcome<Draft> {
        let written = self.file_system.write(&User::ROOT, draft.file.inode(), draft.size_bytes, data);
        if written.about(&draft.name)?.bytes < data.len() {
            return Err(Error::NoSpace).about(&draft.name);
        }
        draft.size_bytes += data.len() as u64;
        Ok(draft)
    }

    pub fn publish(&self, draft: Draft) -> Outcome {
        let Draft { file, parent, name, .. } = &draft;
        // The data must be durable before a name can lead to it.
        self.file_system.fsync(self.user, file.inode()).about(name)?;
        match self.target(parent, name).about(name)? {
            Some(target) => self.file_system.replace_contents(self.user, target.reference.inode(), file),
            None if draft.may_be_linked => {
                self.file_system.link(self.user, file.inode(), parent.inode(), name).map(drop)
            }
            None => Err(Error::NotFound),
        }
        .about(name)?;
        self.sync(parent.inode())
    }
}
