//! What the items of a tree mean: extents, a directory's entries, a link's target or attributes.
//! Each reader keeps the items that can be believed, and says whether that was all of them.

use rustc_hash::FxHashSet;

use super::tree::Item;
use super::{Tree, Volume};
use crate::format::{
    BLOB_CHUNK_BYTES, Cookie, DirectoryEntry, Extent, Inode, MAX_XATTRS_BYTES, Xattrs, name_keys,
};

/// A file's extents, in order and without overlap.
pub fn read_extents(volume: &Volume, tree: &Tree) -> (Vec<Extent>, bool) {
    let items = tree.items();
    let mut extents: Vec<Extent> = Vec::with_capacity(items.len());
    for item in &items {
        let extent = Extent::parse(item.key, item.value, &volume.layout).ok();
        let end = extents.last().map(Extent::end).unwrap_or_default();
        extents.extend(extent.filter(|extent| extent.first >= end));
    }
    let whole = extents.len() == items.len();
    (extents, whole)
}

/// A blob up to its first bad chunk. Nothing vouches for a suspect one.
fn read_blob(tree: &Tree) -> (Vec<u8>, bool) {
    let mut blob = Vec::new();
    for (index, item) in tree.items().into_iter().enumerate() {
        let follows = item.key == index as u64 && blob.len() == index * BLOB_CHUNK_BYTES;
        let fits = blob.len() + item.value.len() <= MAX_XATTRS_BYTES;
        if item.suspect || !follows || !fits || !(1..=BLOB_CHUNK_BYTES).contains(&item.value.len()) {
            return (blob, false);
        }
        blob.extend(item.value);
    }
    (blob, true)
}

/// A symbolic link's target. Part of one is of no use.
pub fn read_target(inode: &Inode, tree: &Tree) -> Option<Vec<u8>> {
    let (target, whole) = read_blob(tree);
    (whole && inode.size == target.len() as u64 && !target.is_empty() && !target.contains(&0))
        .then_some(target)
}

/// The attributes before the first bad one.
pub fn read_attributes(tree: &Tree) -> (Xattrs, bool) {
    let (blob, whole) = read_blob(tree);
    if let Ok(xattrs) = Xattrs::parse(&blob) {
        return (xattrs, whole);
    }
    let (mut kept, mut start) = (Xattrs::default(), 0);
    for end in 1..=blob.len() {
        // A piece can be parsed only if it ends where an attribute does.
        if let Ok(Xattrs(next)) = Xattrs::parse(&blob[start..end]) {
            kept.0.extend(next);
            start = end;
        }
    }
    (kept, false)
}

/// A directory's entries.
pub struct Listing<'a> {
    /// In order of cookie, and each name once.
    pub entries: Vec<(Cookie, DirectoryEntry<'a>)>,
    pub has_malformed: bool,
    pub has_duplicates: bool,
    /// Entries and index items pair up one to one.
    pub is_indexed: bool,
}

impl<'a> Listing<'a> {
    pub fn read(volume: &Volume, tree: &'a Tree) -> Self {
        let items = tree.items();
        let (index, named) =
            items.split_at(items.partition_point(|item| Cookie::from_key(item.key).is_none()));
        let mut entries: Vec<_> = named.iter().filter_map(|item| read_entry(volume, item, index)).collect();
        entries.dedup_by_key(|(cookie, _)| *cookie);
        let well_formed = entries.len();
        let is_indexed = pairs_up(volume, index, &entries);
        let mut names = FxHashSet::with_capacity_and_hasher(well_formed, Default::default());
        entries.retain(|(_, entry)| names.insert(entry.name));
        let (has_malformed, has_duplicates) = (well_formed < named.len(), entries.len() < well_formed);
        Self { entries, has_malformed, has_duplicates, is_indexed }
    }
}

/// The index holds a hash of each name, which serves a suspect entry as a checksum.
fn read_entry<'a>(volume: &Volume, item: &Item<'a>, index: &[Item]) -> Option<(Cookie, DirectoryEntry<'a>)> {
    let cookie = Cookie::from_key(item.key).filter(|cookie| (Cookie::FIRST..Cookie::MAX).contains(cookie))?;
    let entry = DirectoryEntry::parse(item.value).ok()?;
    let is_in_index = || {
        let keys = name_keys(volume.superblock.uuid, entry.name);
        index.get(index.partition_point(|item| item.key < keys.start)).is_some_and(|item| item.key < keys.end)
    };
    (!item.suspect || is_in_index()).then_some((cookie, entry))
}

fn pairs_up(volume: &Volume, index: &[Item], entries: &[(Cookie, DirectoryEntry)]) -> bool {
    let mut pointers: Vec<_> = index.iter().map(|item| (Cookie::parse(item.value).ok(), item.key)).collect();
    pointers.sort_unstable();
    pointers.len() == entries.len()
        && pointers.iter().zip(entries).all(|((pointer, key), (cookie, entry))| {
            *pointer == Some(*cookie) && name_keys(volume.superblock.uuid, entry.name).contains(key)
        })
}
