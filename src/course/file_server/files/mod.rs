//! The commands on files, as one user in one directory. Each follows its paths, calls the file system, and
//! syncs what it changed.

mod directory;
mod names;
mod flags;
mod contents;
mod tree;
mod draft;

pub use contents::Excerpt;
pub use directory::Directory;
pub use draft::Draft;

use super::protocol::refusal::{About, Outcome, Refusal};
use crate::fs::error::Error;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Access, Entry, FileSystem, FollowLast, InodeRef, User};

pub struct Files<'volume, 'session> {
    pub file_system: &'volume FileSystem,
    pub user: &'session User,
    pub directory: &'session Directory,
}

fn directory_is_gone() -> Refusal {
    Refusal::from(Error::NotFound).and("the current directory has been removed, so cd to another")
}

impl Files<'_, '_> {
    /// The directory that `path` starts from, and the route from there.
    fn start_of<'p>(&self, path: &'p [u8]) -> Outcome<(InodeNo, &'p [u8])> {
        let own = self.directory.inode();
        match path {
            [b'/', ..] => Ok((own, path)),
            _ if self.file_system.metadata(own)?.links > 0 => Ok((own, path)),
            // Without its first dot, `../name` is `./name`.
            b".." | [b'.', b'.', b'/', ..] => Ok((self.directory.last_parent(), &path[1..])),
            _ => Err(directory_is_gone()),
        }
    }

    /// The file that `path` leads to.
    pub fn find(&self, path: &[u8], follow: FollowLast) -> Outcome<Entry> {
        let (start, route) = self.start_of(path).about(path)?;
        self.file_system.resolve(self.user, start, route, follow).about(path)
    }

    /// The directory that holds the last name of `path`, and that name.
    fn find_parent<'p>(&self, path: &'p [u8]) -> Outcome<(InodeRef, &'p [u8])> {
        let (start, route) = self.start_of(path).about(path)?;
        self.file_system.resolve_parent(self.user, start, route).about(path)
    }

    /// Makes a file durable, and with it every change of names so far.
    fn sync(&self, inode: InodeNo) -> Outcome {
        let uncertain = |error| Refusal::from(error).and("the change may be lost");
        self.file_system.fsync(self.user, inode).map_err(uncertain)
    }

    pub fn enter(&self, path: &[u8]) -> Outcome<Directory> {
        let entry = self.find(path, FollowLast::Yes)?;
        if entry.metadata.kind != FileKind::Directory {
            return Err(Error::NotADirectory).about(path);
        }
        self.file_system.check_access(self.user, entry.metadata.inode, Access::EXECUTE).about(path)?;
        Ok(self.directory.step_to(self.file_system, entry.reference, path))
    }

    pub fn path_of_directory(&self) -> Outcome<Vec<u8>> {
        self.directory.path(self.file_system).map_err(|error| match error {
            Error::NotFound => directory_is_gone(),
            Error::NameTooLong => Refusal::because("the directory's path is longer than 4,095 bytes"),
            error => error.into(),
        })
    }
}
