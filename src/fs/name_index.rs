//! What files are called, kept in memory. The layers below know a file only by its inode, and a user by its path.
//!
//! An index is filled by one walk of the tree, and then follows the file system's events. So asking it never
//! waits for the disk, and an observer may.

use rustc_hash::FxHashMap;

use crate::ancestry::{Ancestry, Reach};
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::ops::{Caller, FileSystem, FsEvent, NameAt, RenameMode};
use crate::fs::wait::Wait;

/// A directory, and a name in it.
type OwnedName = (InodeNo, Vec<u8>);
/// Chooses the files that an index holds, by the last part of their paths.
pub type NameFilter = Box<dyn Fn(&[u8]) -> bool + Send>;

/// One file losing a name, gaining one, or both. Applying it twice does no harm.
#[derive(Clone)]
pub struct NameMove {
    pub inode: InodeNo,
    from: Option<OwnedName>,
    to: Option<OwnedName>,
    is_new_directory: bool,
}

impl NameMove {
    /// What an event did to names.
    pub fn all_of(event: &FsEvent) -> Vec<Self> {
        let owned = |place: Option<NameAt>| place.map(|(parent, name)| (parent, name.to_vec()));
        let of = |inode, from, to| Self { inode, from: owned(from), to: owned(to), is_new_directory: false };
        match *event {
            FsEvent::Created { parent, name: Some(name), metadata, .. } => {
                let is_new_directory = metadata.kind == FileKind::Directory;
                vec![Self { is_new_directory, ..of(metadata.inode, None, Some((parent, name))) }]
            }
            FsEvent::Linked { parent, name, inode } => vec![of(inode, None, Some((parent, name)))],
            FsEvent::Removed { parent, name, inode } => vec![of(inode, Some((parent, name)), None)],
            FsEvent::Renamed { from, to, mode, inode, replaced } => {
                let exchanged = (mode == RenameMode::Exchange).then_some(from);
                let other = replaced.map(|other| of(other, Some(to), exchanged));
                other.into_iter().chain([of(inode, Some(from), Some(to))]).collect()
            }
            _ => Vec::new(),
        }
    }
}

/// The superuser, whose reading leaves no trace in access times.
pub struct Onlooker(pub Wait);

impl Caller for Onlooker {
    fn uid(&self) -> u32 {
        0
    }

    fn gid(&self) -> u32 {
        0
    }

    fn leaves_access_time(&self) -> bool {
        true
    }

    fn wait(&self) -> Wait {
        self.0
    }
}

/// The name of every directory, and those names of other files that pass a filter.
pub struct NameIndex {
    root: InodeNo,
    filter: NameFilter,
    directories: FxHashMap<InodeNo, OwnedName>,
    files: FxHashMap<InodeNo, Vec<OwnedName>>,
}

impl NameIndex {
    /// Walks the whole tree. If that may change meanwhile, apply its moves afterwards.
    pub fn scan(files: &FileSystem, wait: Wait, filter: NameFilter) -> Result<Self> {
        let root = files.root();
        let mut index = Self { root, filter, directories: Default::default(), files: Default::default() };
        let mut ahead = vec![files.reference(root)];
        while let Some(directory) = ahead.pop() {
            let parent = directory.inode();
            let listing =
                unless_gone(files.list(&Onlooker(wait), parent, 0, usize::MAX))?.unwrap_or_default();
            for listed in listing.into_iter().skip(2) {
                let (inode, is_new_directory) = (listed.inode, listed.kind == FileKind::Directory);
                // A damaged disk may have a loop of directories.
                if is_new_directory && !index.is_directory(inode) {
                    let entry = unless_gone(files.lookup(&Onlooker(wait), parent, &listed.name))?;
                    ahead.extend(entry.map(|entry| entry.reference));
                }
                index.apply(&NameMove {
                    inode,
                    from: None,
                    to: Some((parent, listed.name)),
                    is_new_directory,
                });
            }
        }
        Ok(index)
    }

    pub fn apply(&mut self, NameMove { inode, from, to, is_new_directory }: &NameMove) {
        if *is_new_directory || self.directories.remove(inode).is_some() {
            self.directories.extend(to.clone().map(|name| (*inode, name)));
            return;
        }
        let mut names = self.files.remove(inode).unwrap_or_default();
        names.retain(|name| Some(name) != from.as_ref() && Some(name) != to.as_ref());
        names.extend(to.clone().filter(|(_, name)| (self.filter)(name)));
        if !names.is_empty() {
            self.files.insert(*inode, names);
        }
    }

    pub fn is_directory(&self, inode: InodeNo) -> bool {
        inode == self.root || self.directories.contains_key(&inode)
    }

    /// The files, other than directories, that have a name here.
    pub fn files(&self) -> impl Iterator<Item = InodeNo> {
        self.files.keys().copied()
    }

    /// A file's paths from the root, with no slash in front. The root itself has none.
    pub fn paths(&self, inode: InodeNo) -> impl Iterator<Item = Vec<u8>> {
        let names = self.files.get(&inode).into_iter().flatten().chain(self.directories.get(&inode));
        names.map(|(parent, name)| self.path_at((*parent, name)))
    }

    /// The path of a name, which need not exist.
    pub fn path_at(&self, (parent, name): NameAt) -> Vec<u8> {
        let name_of = |inode: &InodeNo| self.directories.get(inode).map(|(up, name)| (*up, name));
        let above = Ancestry::of(parent, Reach::Names(self.directories.len()), name_of).path;
        [&above, name].join(&b'/').split_off(1)
    }
}

/// A directory may be removed or replaced during the walk.
fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound | Error::NotADirectory) => Ok(None),
        result => result.map(Some),
    }
}
