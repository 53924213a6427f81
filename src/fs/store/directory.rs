//! A directory's names. A lookup goes through the hash index to the entry; a listing reads the entries.

use super::tree::Tree;
use super::{File, Store};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Cookie, Corruption, DirectoryEntry, FileKind, InodeNo, name_keys};

/// A name that was found, and where its two items are.
#[derive(Clone, Copy)]
pub struct FoundEntry {
    pub inode: InodeNo,
    pub kind: FileKind,
    cookie: Cookie,
    index_key: u64,
}

impl Store<'_, '_> {
    /// The index items of the names that share this one's hash: nearly always one or none.
    fn candidates(&self, directory: &File, name: &[u8]) -> Result<Vec<(u64, Cookie)>> {
        let keys = name_keys(self.transaction.superblock().uuid, name);
        let mut candidates = Vec::new();
        self.scan(directory, Tree::Content, keys.start..=keys.end - 1, |key, value| {
            candidates.push((key, Cookie::parse(value)?));
            Ok(None::<()>)
        })?;
        Ok(candidates)
    }

    pub fn find_entry(&self, directory: &File, name: &[u8]) -> Result<Option<FoundEntry>> {
        for (index_key, cookie) in self.candidates(directory, name)? {
            let entry = self.scan(directory, Tree::Content, cookie.key()..=u64::MAX, |key, value| {
                let entry = DirectoryEntry::parse(value)?;
                Ok(Some((key, entry.name == name, entry.inode, entry.kind)))
            })?;
            // Every index item has its entry. A different name there is only a hash collision.
            let Some((_, is_match, inode, kind)) = entry.filter(|&(key, ..)| key == cookie.key()) else {
                return Err(self.damage_in(directory.number, Corruption::DirectoryEntry));
            };
            if is_match {
                return Ok(Some(FoundEntry { inode, kind, cookie, index_key }));
            }
        }
        Ok(None)
    }

    /// The file that an entry leads to.
    pub fn named_file(&self, inode: InodeNo, kind: FileKind) -> Result<File> {
        let file = self.file(inode)?;
        if file.kind() != kind || file.links == 0 {
            return Err(self.damage_in(inode, Corruption::DirectoryEntry));
        }
        Ok(file)
    }

    /// Adds a name that the directory does not have yet.
    pub fn add_entry(&mut self, directory: &mut File, name: &[u8], file: &File) -> Result<()> {
        let taken = self.candidates(directory, name)?;
        let mut keys = name_keys(self.transaction.superblock().uuid, name);
        let index_key = keys.find(|key| taken.iter().all(|(other, _)| other != key)).ok_or(Error::NoSpace)?;
        let cookie = Cookie(directory.next_cookie.get());
        if !(Cookie::FIRST..Cookie::MAX).contains(&cookie) {
            return Err(self.damage_in(directory.number, Corruption::Inode));
        }
        directory.next_cookie += 1;
        self.put(directory, Tree::Content, index_key, &cookie.value())?;
        self.put_entry(directory, cookie, name, file)
    }

    /// Points a name at another file. It keeps its place in the listing, and needs no space.
    pub fn repoint_entry(
        &mut self,
        directory: &mut File,
        found: FoundEntry,
        name: &[u8],
        file: &File,
    ) -> Result<()> {
        self.put_entry(directory, found.cookie, name, file)
    }

    fn put_entry(&mut self, directory: &mut File, cookie: Cookie, name: &[u8], file: &File) -> Result<()> {
        let entry = DirectoryEntry { name, inode: file.number, kind: file.kind() };
        self.put(directory, Tree::Content, cookie.key(), &entry.value())
    }

    pub fn remove_entry(&mut self, directory: &mut File, found: FoundEntry) -> Result<()> {
        self.remove(directory, Tree::Content, found.index_key)?;
        self.remove(directory, Tree::Content, found.cookie.key())?;
        self.shorten(directory, Tree::Content)
    }

    /// Shows `visit` the entries after a cookie, oldest first, until it returns something.
    pub fn scan_entries<T>(
        &self,
        directory: &File,
        after: Cookie,
        mut visit: impl FnMut(Cookie, DirectoryEntry) -> Option<T>,
    ) -> Result<Option<T>> {
        self.scan(directory, Tree::Content, after.min(Cookie::MAX).key() + 1..=u64::MAX, |key, value| {
            let cookie = Cookie::from_key(key).filter(|&cookie| cookie < Cookie::MAX);
            Ok(visit(cookie.ok_or(Corruption::DirectoryEntry)?, DirectoryEntry::parse(value)?))
        })
    }

    pub fn has_entries(&self, directory: &File) -> Result<bool> {
        Ok(self.scan_entries(directory, Cookie(0), |_, _| Some(()))?.is_some())
    }
}
