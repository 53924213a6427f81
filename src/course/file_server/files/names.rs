//! `mk`, `mkdir`, `rm`, `rmdir`, `mv`, `chmod` and `stat`.

use super::Files;
use crate::course::file_server::protocol::mode::{self, Mode};
use crate::course::file_server::protocol::refusal::{About, Outcome, Refusal};
use crate::fs::error::Error;
use crate::fs::format::{FileKind, InodeNo, Timestamp};
use crate::fs::{FollowLast, NewFile, RenameMode, SetMetadata};

impl Files<'_, '_> {
    pub fn make(&self, path: &[u8], kind: FileKind) -> Outcome {
        let (parent, name) = self.find_parent(path)?;
        if kind != FileKind::Directory && path.ends_with(b"/") {
            return Err(Refusal::misuse("only a directory's name ends in a slash").about(path));
        }
        let new = NewFile::of(kind, if kind == FileKind::Directory { 0o755 } else { 0o644 });
        self.file_system.create(self.user, parent.inode(), name, &new).about(path)?;
        self.sync(parent.inode())
    }

    pub fn remove_file(&self, path: &[u8]) -> Outcome {
        let (parent, name) = self.find_parent(path)?;
        if path.ends_with(b"/") || matches!(name, b"." | b"..") {
            self.expect_directory(parent.inode(), name).about(path)?;
            return Err(Error::IsADirectory).about(path);
        }
        self.file_system.unlink(self.user, parent.inode(), name).about(path)?;
        self.sync(parent.inode())
    }

    pub fn remove_directory(&self, path: &[u8], recursive: bool) -> Outcome {
        let (parent, name) = self.find_parent(path)?;
        check_removable(name).about(path)?;
        match self.file_system.rmdir(self.user, parent.inode(), name) {
            Err(Error::NotEmpty) if recursive => self.remove_tree(&parent, name).about(path)?,
            Err(Error::NotEmpty) => {
                return Err(Refusal::from(Error::NotEmpty).about(path).and("rmdir -r removes what is in it"));
            }
            removed => removed.about(path)?,
        }
        self.sync(parent.inode())
    }

    pub fn rename(&self, from: &[u8], to: &[u8]) -> Outcome {
        let ((old_parent, old_name), (new_parent, new_name)) =
            (self.find_parent(from)?, self.find_parent(to)?);
        check_removable(old_name).about(from)?;
        check_removable(new_name).about(to)?;
        if from.ends_with(b"/") || to.ends_with(b"/") {
            self.expect_directory(old_parent.inode(), old_name).about(from)?;
        }
        let (old, new) = ((old_parent.inode(), old_name), (new_parent.inode(), new_name));
        let both = [from, b" to ", to].concat();
        self.file_system.rename(self.user, old, new, RenameMode::Replace).about(&both)?;
        self.sync(new_parent.inode())
    }

    fn expect_directory(&self, parent: InodeNo, name: &[u8]) -> Result<(), Error> {
        let kind = self.file_system.lookup(self.user, parent, name)?.metadata.kind;
        if kind == FileKind::Directory { Ok(()) } else { Err(Error::NotADirectory) }
    }

    /// Returns the resulting mode, in octal and in letters.
    pub fn change_mode(&self, path: &[u8], mode: Mode) -> Outcome<String> {
        let file = self.find(path, FollowLast::Yes)?;
        let permissions = Some(mode.applied_to(file.metadata.kind, file.metadata.permissions));
        let set = SetMetadata { permissions, ..SetMetadata::default() };
        let result = self.file_system.set_metadata(self.user, file.reference.inode(), &set).about(path)?;
        self.sync(file.reference.inode())?;
        Ok(format!("{:03o} {}", result.permissions, mode::letters(result.kind, result.permissions)))
    }

    /// The mode, the size, and a word that differs after any change to the file.
    pub fn stat(&self, path: &[u8]) -> Outcome<String> {
        let file = self.find(path, FollowLast::Yes)?.metadata;
        let Timestamp { seconds, nanoseconds } = file.changed.into();
        let version = format!("{}.{}.{seconds}.{nanoseconds}", file.inode.0, file.generation);
        Ok(format!("{} {} {version}", mode::letters(file.kind, file.permissions), file.size))
    }
}

fn check_removable(name: &[u8]) -> Outcome {
    match name {
        b"." | b".." => Err(Refusal::misuse("/, . and .. cannot be removed or replaced")),
        _ => Ok(()),
    }
}
