//! A connection's directory, and its path.
//!
//! The file system finds a directory's path by scanning each parent. So the path that led here is
//! remembered, and checked with one lookup for each name: another client may have moved the directory since.

use std::cell::RefCell;

use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::{FileSystem, InodeRef, User};

/// The longest path that can be followed or shown.
const MAX_PATH_BYTES: usize = libc::PATH_MAX as usize - 1;

pub struct Directory {
    own: InodeRef,
    /// Where `..` leads once the directory has been removed, as it still does on Linux.
    last_parent: InodeRef,
    /// A guess, with no `.`, `..` or doubled slash in it.
    likely_path: RefCell<Vec<u8>>,
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

/// Where `route` leads from `start`, if no symbolic link is on it.
fn joined(start: &[u8], route: &[u8]) -> Vec<u8> {
    let mut kept: Vec<_> = if route.starts_with(b"/") { Vec::new() } else { names(start).collect() };
    for name in names(route) {
        match name {
            b".." => kept.truncate(kept.len().saturating_sub(1)),
            _ => kept.push(name),
        }
    }
    let path = [&b"/"[..], &kept.join(&b'/')].concat();
    if path.len() <= MAX_PATH_BYTES { path } else { b"/".into() }
}

impl Directory {
    pub fn root(file_system: &FileSystem) -> Self {
        let own = file_system.reference(file_system.root());
        Self { last_parent: own.clone(), own, likely_path: RefCell::new(b"/".into()) }
    }

    /// The directory `own`, which was found by following `route` from this one.
    pub fn step_to(&self, file_system: &FileSystem, own: InodeRef, route: &[u8]) -> Self {
        let parent = file_system.lookup(&User::ROOT, own.inode(), b"..");
        let last_parent = parent.map_or_else(|_| own.clone(), |parent| parent.reference);
        Self { own, last_parent, likely_path: joined(&self.likely_path.borrow(), route).into() }
    }

    pub fn inode(&self) -> InodeNo {
        self.own.inode()
    }

    pub fn last_parent(&self) -> InodeNo {
        self.last_parent.inode()
    }

    pub fn path(&self, file_system: &FileSystem) -> Result<Vec<u8>> {
        let mut path = self.likely_path.borrow_mut();
        let reached = names(&path).try_fold(file_system.reference(file_system.root()), |here, name| {
            file_system.lookup(&User::ROOT, here.inode(), name).map(|entry| entry.reference)
        });
        if !reached.is_ok_and(|reached| reached.inode() == self.inode()) {
            *path = file_system.path_of(self.inode())?;
        }
        Ok(path.clone())
    }
}
