//! Decodes the items of a tree as extents, directory entries, a symlink target or xattrs. Each reader keeps
//! the valid items, and reports whether all were valid.

use rustc_hash::FxHashSet;

use super::tree::Item;
use super::{RawTree, RawVolume};
use crate::fs::format::{
    BLOB_CHUNK_BYTES, Cookie, DirectoryEntry, Extent, FIRST_SUMS_KEY, FileBlock, FileKind, Inode,
    MAX_XATTRS_BYTES, Sums, Xattrs, name_keys,
};

/// Shows `visit` a file's extents, in order and without overlap.
pub fn each_extent(volume: &RawVolume, tree: &RawTree, mut visit: impl FnMut(Extent)) -> bool {
    let (mut end, mut whole) = (FileBlock(0), true);
    tree.each_item(|item| match Extent::parse(item.key, item.value, &volume.layout) {
        Ok(extent) if extent.first >= end => {
            end = extent.end();
            visit(extent)
        }
        _ => whole &= item.key >= FIRST_SUMS_KEY,
    });
    whole
}

pub fn read_extents(volume: &RawVolume, tree: &RawTree) -> (Vec<Extent>, bool) {
    let mut extents = Vec::new();
    let whole = each_extent(volume, tree, |extent| extents.push(extent));
    (extents, whole)
}

/// Shows `visit` a file's items of sums, in order. Those of a suspect leaf are kept: a wrong sum can only report its
/// block as damaged.
pub fn each_sums_item(tree: &RawTree, mut visit: impl FnMut(Item)) -> bool {
    let (mut last_key, mut whole) = (0, true);
    tree.each_item(|item| {
        if Sums::is_sound(item.key, item.value) && std::mem::replace(&mut last_key, item.key) != item.key {
            visit(item)
        } else {
            whole &= item.key < FIRST_SUMS_KEY;
        }
    });
    whole
}

pub fn read_sums(tree: &RawTree) -> (Vec<Sums>, bool) {
    let mut sums = Vec::new();
    let whole = each_sums_item(tree, |item| sums.extend(Sums::parse(item.key, item.value)));
    (sums, whole)
}

/// The extents of a regular file. Any other type of inode has none.
pub fn file_extents(volume: &RawVolume, inode: &Inode, tree: &RawTree) -> Vec<Extent> {
    if inode.kind() == FileKind::File { read_extents(volume, tree).0 } else { Vec::new() }
}

/// A blob up to its first bad chunk. A chunk from a suspect leaf is bad, because no other checksum covers it.
fn read_blob(tree: &RawTree) -> (Vec<u8>, bool) {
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

/// A symbolic link's target, or `None` if any of it is lost.
pub fn read_target(inode: &Inode, tree: &RawTree) -> Option<Vec<u8>> {
    let (target, whole) = read_blob(tree);
    let is_valid = whole && inode.size == target.len() as u64 && !target.is_empty() && !target.contains(&0);
    is_valid.then_some(target)
}

/// The xattrs that precede the first damaged one, and whether none was damaged.
pub fn read_xattrs(tree: &RawTree) -> (Xattrs, bool) {
    let (blob, whole) = read_blob(tree);
    if let Ok(xattrs) = Xattrs::parse(&blob) {
        return (xattrs, whole);
    }
    let (mut kept, mut start) = (Xattrs::default(), 0);
    for end in 1..=blob.len() {
        // A slice parses only if it ends exactly at the end of an xattr.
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
    pub fn read(volume: &RawVolume, tree: &'a RawTree) -> Self {
        let items = tree.items();
        // Index keys sort below entry keys, so the items split in two.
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

/// Parses an entry. An entry from a suspect leaf is kept only if the index has the hash of its name, which
/// then serves as a checksum.
fn read_entry<'a>(
    volume: &RawVolume,
    item: &Item<'a>,
    index: &[Item],
) -> Option<(Cookie, DirectoryEntry<'a>)> {
    let cookie = Cookie::from_key(item.key).filter(|cookie| (Cookie::FIRST..Cookie::MAX).contains(cookie))?;
    let entry = DirectoryEntry::parse(item.value).ok()?;
    let is_in_index = || {
        let keys = name_keys(volume.superblock.uuid, entry.name);
        index.get(index.partition_point(|item| item.key < keys.start)).is_some_and(|item| item.key < keys.end)
    };
    (!item.suspect || is_in_index()).then_some((cookie, entry))
}

/// Whether every entry has exactly one index item, under the hash of its name.
fn pairs_up(volume: &RawVolume, index: &[Item], entries: &[(Cookie, DirectoryEntry)]) -> bool {
    let mut pointers: Vec<_> = index.iter().map(|item| (Cookie::parse(item.value).ok(), item.key)).collect();
    pointers.sort_unstable();
    pointers.len() == entries.len()
        && pointers.iter().zip(entries).all(|((pointer, key), (cookie, entry))| {
            *pointer == Some(*cookie) && name_keys(volume.superblock.uuid, entry.name).contains(key)
        })
}
