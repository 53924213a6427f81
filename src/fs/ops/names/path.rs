//! Following paths, for the callers that have no kernel to do it. `/` is the file system's own root.

use crate::ancestry::{Ancestry, Reach};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Cookie, Corruption, FileKind, InodeNo};
use crate::fs::ops::names::list::{PAGE_ENTRIES, listing};
use crate::fs::ops::{Caller, Entry, FileSystem, InodeRef};

/// Linux's limits.
const MAX_PATH_BYTES: usize = 4095;
const MAX_SYMLINKS_FOLLOWED: usize = 40;

/// Whether a path that ends in a symbolic link means the link's target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FollowLast {
    Yes,
    No,
}

/// The names along a path, last first. A trailing slash asks for a directory, as a last `.` does.
fn names_reversed(path: &[u8]) -> impl Iterator<Item = Option<Vec<u8>>> {
    let names =
        path.rsplit(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(|name| Some(name.to_vec()));
    path.ends_with(b"/").then_some(None).into_iter().chain(names)
}

impl FileSystem {
    /// The file that `path` leads to from the directory `start`.
    pub fn resolve(
        &self,
        caller: &dyn Caller,
        start: InodeNo,
        path: &[u8],
        follow: FollowLast,
    ) -> Result<Entry> {
        if path.len() > MAX_PATH_BYTES {
            return Err(Error::NameTooLong);
        }
        let begin = |inode| {
            Ok::<_, Error>(Entry { reference: self.reference(inode), metadata: self.stat(caller, inode)? })
        };
        let mut here =
            begin(if *path.first().ok_or(Error::NotFound)? == b'/' { self.root() } else { start })?;
        let mut ahead: Vec<_> = names_reversed(path).collect();
        let mut followed = 0;
        while let Some(step) = ahead.pop() {
            if here.metadata.kind != FileKind::Directory {
                return Err(Error::NotADirectory);
            }
            let Some(name) = step else { continue };
            let next = self.lookup(caller, here.metadata.inode, &name)?;
            if next.metadata.kind != FileKind::Symlink || (ahead.is_empty() && follow == FollowLast::No) {
                here = next;
                continue;
            }
            followed += 1;
            if followed > MAX_SYMLINKS_FOLLOWED {
                return Err(Error::SymlinkLoop);
            }
            let target = self.read_link(caller, next.metadata.inode)?;
            ahead.extend(names_reversed(&target));
            if target.starts_with(b"/") {
                here = begin(self.root())?;
            }
        }
        Ok(here)
    }

    /// The directory that holds the last name of `path`, and that name. For `/` the name is `.`.
    /// Slashes after the name are dropped.
    pub fn resolve_parent<'p>(
        &self,
        caller: &dyn Caller,
        start: InodeNo,
        path: &'p [u8],
    ) -> Result<(InodeRef, &'p [u8])> {
        if path.len() > MAX_PATH_BYTES {
            return Err(Error::NameTooLong);
        }
        let (parent, name) = match path.iter().rposition(|&byte| byte != b'/') {
            None => (path, &b"."[..]),
            Some(last) => match path[..last].iter().rposition(|&byte| byte == b'/') {
                Some(slash) => path[..=last].split_at(slash + 1),
                None => (&b"./"[..], &path[..=last]),
            },
        };
        Ok((self.resolve(caller, start, parent, FollowLast::Yes)?.reference, name))
    }

    /// A directory's path from the root, as getcwd gives it: with no permission needed, and none if it was removed.
    pub fn path_of(&self, inode: InodeNo) -> Result<Vec<u8>> {
        let name_of = |here: &InodeRef| {
            (here.inode() != self.root()).then(|| self.parent_and_name(here.inode())).transpose()
        };
        let path = Ancestry::read(self.reference(inode), Reach::Bytes(MAX_PATH_BYTES + 1), name_of)?.path;
        match path.len() {
            0 => Ok(b"/".into()),
            1..=MAX_PATH_BYTES => Ok(path),
            _ => Err(Error::NameTooLong),
        }
    }

    fn parent_and_name(&self, inode: InodeNo) -> Result<(InodeRef, Vec<u8>)> {
        let (mut after, mut searched, mut is_second_pass) = (0, None, false);
        loop {
            let found = self.volume.transact(|store| {
                let directory = store.file(inode)?;
                if directory.links == 0 {
                    return Err(Error::NotFound);
                }
                let parent = store.named_file(InodeNo(directory.parent.get()), FileKind::Directory)?;
                // It may have moved since the last page, or onto an earlier name, which a second pass finds.
                if searched.replace(parent.number) != Some(parent.number) {
                    after = Cookie::FIRST.0 - 1;
                }
                let page = listing(store, &parent, after, PAGE_ENTRIES)?;
                match page.last() {
                    Some(last) => after = last.cookie,
                    None if std::mem::replace(&mut is_second_pass, true) => {
                        return Err(store.damage_in(parent.number, Corruption::DirectoryEntry));
                    }
                    None => searched = None,
                }
                let line = page.into_iter().find(|line| line.inode == inode);
                Ok(line.map(|line| (self.reference(parent.number), line.name)))
            })?;
            if let Some(found) = found {
                return Ok(found);
            }
        }
    }
}
