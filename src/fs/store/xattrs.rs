//! A file's extended attributes: finding one, and changing one.
//!
//! On the disk they are one blob, with no index. Every write asks whether its file has capabilities, and every
//! create whether its directory has a default ACL. So long blobs are kept in memory with an index, and those
//! questions cost the same however many attributes there are.
//!
//! Invariant: a kept blob is the stored one. A transaction's own versions replace it only if it succeeds.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::tree::Tree;
use super::{File, Store};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Corruption, InodeNo, MAX_XATTRS_BYTES, Xattrs};

/// A shorter blob is read again about as quickly as it is found.
const MIN_KEPT_BYTES: usize = 512;
/// The indexes take at most four times as much again.
const MAX_KEPT_BYTES: usize = 4 << 20;
/// listxattr(2) returns no more, so a longer list of names could never be read.
const MAX_LIST_BYTES: usize = 64 << 10;

/// A blob of xattrs that has been checked.
#[derive(Default)]
pub struct IndexedXattrs {
    blob: Vec<u8>,
    /// Where each xattr starts, in the order of the names.
    starts: Vec<u32>,
    /// The length of the names, each with a NUL.
    list_bytes: usize,
}

impl IndexedXattrs {
    fn parse(blob: Vec<u8>) -> Result<Self, Corruption> {
        let (mut names, mut rest) = (Vec::new(), &blob[..]);
        while !rest.is_empty() {
            let [name, _, after] = Xattrs::split_first(rest)?;
            names.push((name, (blob.len() - rest.len()) as u32));
            rest = after;
        }
        names.sort_unstable();
        let list_bytes = names.iter().map(|(name, _)| name.len() + 1).sum();
        let starts = names.into_iter().map(|(_, start)| start).collect();
        Ok(Self { blob, starts, list_bytes })
    }

    /// The name and the value of the xattr at `start`, and its place in the blob.
    fn at(&self, start: usize) -> (&[u8], &[u8], Range<usize>) {
        let [name, value, rest] = Xattrs::split_first(&self.blob[start..]).expect("the blob was checked");
        (name, value, start..self.blob.len() - rest.len())
    }

    fn search(&self, name: &[u8]) -> Result<usize, usize> {
        self.starts.binary_search_by_key(&name, |&start| self.at(start as usize).0)
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.search(name).ok().map(|index| self.at(self.starts[index] as usize).1)
    }

    /// Oldest first.
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        let mut next = 0;
        std::iter::from_fn(move || {
            let (name, _, place) = (next < self.blob.len()).then(|| self.at(next))?;
            next = place.end;
            Some(name)
        })
    }

    /// These with one added at the end, replaced in its place or, given no value, removed.
    fn with(&self, name: &[u8], value: Option<&[u8]>) -> Self {
        let found = self.search(name);
        let old =
            found.map_or(self.blob.len()..self.blob.len(), |index| self.at(self.starts[index] as usize).2);
        let new = value.map_or(Vec::new(), |value| Xattrs::encode(name, value));
        let blob = [&self.blob[..old.start], &new, &self.blob[old.end..]].concat();
        let (mut starts, mut list_bytes) = (self.starts.clone(), self.list_bytes);
        if old.end < self.blob.len() && old.len() != new.len() {
            for start in starts.iter_mut().filter(|start| **start as usize >= old.end) {
                *start = *start - old.len() as u32 + new.len() as u32;
            }
        }
        match (found, value) {
            (Err(index), Some(_)) => {
                starts.insert(index, old.start as u32);
                list_bytes += name.len() + 1;
            }
            (Ok(index), None) => {
                starts.remove(index);
                list_bytes -= name.len() + 1;
            }
            _ => {}
        }
        Self { blob, starts, list_bytes }
    }
}

/// The long blobs that were used lately. Reading a file's xattrs adds to them, hence the cell.
#[derive(Default)]
pub struct KeptXattrs(RefCell<XattrsByInode>);

#[derive(Default)]
struct XattrsByInode {
    files: FxHashMap<InodeNo, Arc<IndexedXattrs>>,
    bytes: usize,
}

impl KeptXattrs {
    fn get(&self, inode: InodeNo) -> Option<Arc<IndexedXattrs>> {
        self.0.borrow().files.get(&inode).cloned()
    }

    /// Notes that these are a file's xattrs now.
    pub fn update(&self, inode: InodeNo, xattrs: &Arc<IndexedXattrs>) {
        let kept = &mut *self.0.borrow_mut();
        kept.bytes -= kept.files.remove(&inode).map_or(0, |old| old.blob.len());
        if xattrs.blob.len() < MIN_KEPT_BYTES {
            return;
        }
        // Any may go: what is still in use comes back at the cost of one read, so no order of use is kept.
        while kept.bytes + xattrs.blob.len() > MAX_KEPT_BYTES
            && let Some((_, evicted)) = kept.files.extract_if(|_, _| true).next()
        {
            kept.bytes -= evicted.blob.len();
        }
        kept.bytes += xattrs.blob.len();
        kept.files.insert(inode, Arc::clone(xattrs));
    }
}

impl Store<'_, '_> {
    /// `None` for most files, which have no xattrs.
    pub fn xattrs(&self, file: &File) -> Result<Option<Arc<IndexedXattrs>>> {
        if file.has_no_xattrs() {
            return Ok(None);
        }
        let own = self.changed_xattrs.iter().rfind(|(inode, _)| *inode == file.number);
        if let Some(known) = own.map(|(_, own)| Arc::clone(own)).or_else(|| self.kept_xattrs.get(file.number))
        {
            return Ok(Some(known));
        }
        let read = IndexedXattrs::parse(self.blob(file, Tree::Xattrs)?);
        let read = Arc::new(read.map_err(|cause| self.damage_in(file.number, cause))?);
        self.kept_xattrs.update(file.number, &read);
        Ok(Some(read))
    }

    pub fn xattr(&self, file: &File, name: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.xattrs(file)?.and_then(|xattrs| xattrs.get(name).map(Vec::from)))
    }

    /// Sets an xattr or, given no value, removes it if it is there. The caller saves the file.
    pub fn set_xattr(&mut self, file: &mut File, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let old = self.xattrs(file)?;
        if old.as_ref().and_then(|old| old.get(name)) == value {
            return Ok(());
        }
        let old = old.unwrap_or_default();
        let new = old.with(name, value);
        // Any later change must fit one transaction too, and at worst it touches every chunk's node.
        let most_bytes = self.layout.journal_blocks() as usize / 4 * self.block_size().bytes() * 3 / 4;
        // An older disk may hold a longer list. Such a list may stay, and shrink.
        let most_list_bytes = MAX_LIST_BYTES.max(old.list_bytes);
        if new.blob.len() > MAX_XATTRS_BYTES.min(most_bytes) || new.list_bytes > most_list_bytes {
            return Err(Error::NoSpace);
        }
        self.replace_xattrs(file, &old, new)
    }

    pub fn remove_xattrs(&mut self, file: &mut File) -> Result<()> {
        if file.has_no_xattrs() {
            return Ok(());
        }
        // The blob is not parsed, so that a file whose xattrs are malformed can still be freed.
        let old = IndexedXattrs { blob: self.blob(file, Tree::Xattrs)?, ..IndexedXattrs::default() };
        self.replace_xattrs(file, &old, IndexedXattrs::default())
    }

    fn replace_xattrs(&mut self, file: &mut File, old: &IndexedXattrs, new: IndexedXattrs) -> Result<()> {
        self.replace_blob(file, Tree::Xattrs, &old.blob, &new.blob)?;
        self.changed_xattrs.push((file.number, Arc::new(new)));
        Ok(())
    }
}

#[test]
fn the_index_follows_every_change() {
    crate::seeds::for_seeds(0..4, |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut indexed, mut plain) = (IndexedXattrs::default(), Vec::<(Vec<u8>, Vec<u8>)>::new());
        for _ in 0..500 {
            let name = vec![random.u8(b'a'..b'h'); random.usize(1..4)];
            let value = (random.u8(..3) > 0).then(|| vec![random.u8(..); random.usize(..9)]);
            indexed = indexed.with(&name, value.as_deref());
            match (plain.iter().position(|(known, _)| *known == name), value) {
                (Some(index), Some(value)) => plain[index].1 = value,
                (Some(index), None) => drop(plain.remove(index)),
                (None, value) => plain.extend(value.map(|value| (name, value))),
            }
            assert_eq!(Xattrs::parse(&indexed.blob).unwrap().0, plain);
            let fresh = IndexedXattrs::parse(indexed.blob.clone()).unwrap();
            assert_eq!((&indexed.starts, indexed.list_bytes), (&fresh.starts, fresh.list_bytes));
            assert!(plain.iter().all(|(name, value)| indexed.get(name) == Some(value)));
        }
    });
}
