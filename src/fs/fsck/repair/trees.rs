//! Rebuilds a file's trees from their valid items. A tree is left unchanged if there is no room for its
//! replacement.

use std::collections::{BTreeMap, BTreeSet};

use super::build::Items;
use super::editor::Editor;
use crate::disk::Content;
use crate::fs::error::Result;
use crate::fs::format::{
    BLOB_CHUNK_BYTES, BlockKind, BlockNo, Cookie, DirectoryEntry, Extent, FileKind, Inode, InodeNo, Sums,
    name_keys,
};
use crate::fs::fsck::block_set::BlockSet;
use crate::fs::fsck::problem::{Problem, ProblemKind, Remedy};
use crate::fs::fsck::read::{Listing, RawTree, read_extents, read_sums, read_target, read_xattrs};
use crate::fs::fsck::scan::Scan;

pub fn rebuild(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    // Without room, a move would rebuild the same tree again and again.
    if problems.iter().all(|problem| problem.remedy() == Remedy::MoveOut) && editor.space.available(1)? == 0 {
        return Ok(());
    }
    let tree_of = |problem: &&Problem| {
        Some((
            problem.inode()?,
            matches!(problem.kind, ProblemKind::Xattrs | ProblemKind::XattrsInBadBlock(_)),
        ))
    };
    let trees: BTreeSet<_> = problems.iter().filter_map(tree_of).collect();
    let mut awarded = BlockSet::new(&editor.volume.layout);
    for (done, &(number, is_xattrs)) in trees.iter().enumerate() {
        (editor.scan.progress)("rebuilding trees", done as u64, trees.len() as u64);
        match is_xattrs {
            true => rebuild_xattrs(editor, number)?,
            false => rebuild_contents(editor, number, &mut awarded)?,
        }
        editor.settle()?;
    }
    Ok(())
}

fn blob_items(blob: &[u8]) -> Items {
    (0..).zip(blob.chunks(BLOB_CHUNK_BYTES).map(<[u8]>::to_vec)).collect()
}

fn rebuild_xattrs(editor: &mut Editor, number: InodeNo) -> Result<()> {
    let mut inode = editor.inode(number)?;
    let tree = RawTree::of_xattrs(editor.volume, &inode)?;
    let items = blob_items(&read_xattrs(&tree).0.to_blob());
    if let Some(nodes) = editor.replace_tree(&tree, &mut inode.xattr_root, BlockKind::BlobNode, &items)? {
        inode.xattr_blocks = nodes as u8;
        editor.store_inode(number, &inode)?;
    }
    Ok(())
}

fn rebuild_contents(editor: &mut Editor, number: InodeNo, awarded: &mut BlockSet) -> Result<()> {
    let inode = editor.inode(number)?;
    let tree = RawTree::of_contents(editor.volume, &inode)?;
    match inode.kind() {
        FileKind::Directory => {
            let entries = kept_entries(editor.scan, number, &tree);
            store_entries(editor, number, &tree, &entries).map(drop)
        }
        FileKind::File => {
            let extents = own_extents(editor, &tree, awarded)?;
            let sums = if editor.volume.superblock.has_sums() { read_sums(&tree).0 } else { Vec::new() };
            store_file(editor, number, &tree, &extents, &sums)
        }
        _ => {
            let items = blob_items(&read_target(&inode, &tree).unwrap_or_default());
            store_contents(editor, number, inode, &tree, &items, 0).map(drop)
        }
    }
}

/// Replaces a regular file's tree, if there is room.
pub fn store_file(
    editor: &mut Editor,
    number: InodeNo,
    old: &RawTree,
    extents: &[Extent],
    sums: &[Sums],
) -> Result<()> {
    let items = extents.iter().map(|extent| (extent.key(), extent.value().to_vec()));
    let items = items.chain(sums.iter().map(|sums| (sums.key(), sums.value().to_vec()))).collect();
    let (inode, data_blocks) = (editor.inode(number)?, extents.iter().map(|extent| extent.length).sum());
    store_contents(editor, number, inode, old, &items, data_blocks).map(drop)
}

/// Replaces an inode's content tree, and returns false if there is no room.
fn store_contents(
    editor: &mut Editor,
    number: InodeNo,
    mut inode: Inode,
    old: &RawTree,
    items: &Items,
    data_blocks: u64,
) -> Result<bool> {
    let kind = inode.kind().content_nodes();
    let Some(nodes) = editor.replace_tree(old, &mut inode.content_root, kind, items)? else {
        return Ok(false);
    };
    inode.content_blocks.set(nodes + data_blocks);
    inode.set_hidden_nodes(if editor.volume.superblock.has_sums() { nodes } else { 0 });
    editor.store_inode(number, &inode)?;
    Ok(true)
}

/// The entries of a directory that the scan accepted, each with the type that its inode has.
pub fn kept_entries<'a>(scan: &Scan, directory: InodeNo, tree: &'a RawTree) -> Vec<DirectoryEntry<'a>> {
    let keep = |(cookie, entry): (Cookie, DirectoryEntry<'a>)| {
        let file = scan.summaries.get(entry.inode)?;
        let name = file.name()?;
        let stays = file.kind != FileKind::Directory || name == (directory, cookie);
        stays.then_some(DirectoryEntry { kind: file.kind, ..entry })
    };
    Listing::read(scan.volume, tree).entries.into_iter().filter_map(keep).collect()
}

/// Replaces a directory's entries, keeping their order, and returns false if there is no room. Cookies are
/// renumbered, which is safe because no readdir outlives a mount.
pub fn store_entries(
    editor: &mut Editor,
    directory: InodeNo,
    old: &RawTree,
    entries: &[DirectoryEntry],
) -> Result<bool> {
    let mut items = BTreeMap::new();
    for (cookie, entry) in (Cookie::FIRST.0..).map(Cookie).zip(entries) {
        let mut keys = name_keys(editor.volume.superblock.uuid, entry.name);
        if let Some(key) = keys.find(|key| !items.contains_key(key)) {
            items.extend([(key, cookie.value().to_vec()), (cookie.key(), entry.value())]);
        }
    }
    let mut inode = editor.inode(directory)?;
    inode.next_cookie.set(Cookie::FIRST.0 + entries.len() as u64);
    store_contents(editor, directory, inode, old, &items.into_iter().collect(), 0)
}

/// A file's extents, once it shares no block with anything else and has no data in a bad one.
fn own_extents(editor: &mut Editor, tree: &RawTree, awarded: &mut BlockSet) -> Result<Vec<Extent>> {
    let mut kept: Vec<Extent> = Vec::new();
    for extent in read_extents(editor.volume, tree).0 {
        let has_bad_data = extent.written && !editor.volume.medium.bad_within(extent.addresses()).is_empty();
        if !has_bad_data && !editor.scan.contested.overlaps(extent.addresses()) {
            kept.push(extent);
            continue;
        }
        let deserves_a_share = extent.written && tree.bad_nodes.is_empty();
        for offset in 0..extent.length {
            let Some(address) = resolve_claim(editor, extent.address + offset, deserves_a_share, awarded)?
            else {
                continue;
            };
            let piece = Extent { first: extent.first + offset, length: 1, address, ..extent };
            match kept.last_mut() {
                // Bitmaps lie between groups, so blocks that adjoin are in the same one.
                Some(last) if last.is_continued_by(&piece) => last.length += 1,
                _ => kept.push(piece),
            }
        }
    }
    Ok(kept)
}

/// Decides where one block of a file's data will be. `None` makes it a hole.
///
/// If a block is claimed twice and holds metadata, its checksum proves that, and the file loses it. Nothing
/// proves whose data a block is, so the first file keeps it and each other file gets a copy.
fn resolve_claim(
    editor: &mut Editor,
    block: BlockNo,
    deserves_a_share: bool,
    awarded: &mut BlockSet,
) -> Result<Option<BlockNo>> {
    if !editor.scan.contested.contains(block) {
        // Without room the block stays, and so does the problem.
        let moved = if editor.volume.medium.is_bad(block) { copy_of(editor, block)? } else { None };
        return Ok(moved.or(Some(block)));
    }
    if editor.scan.metadata.contains(block) || !deserves_a_share {
        return Ok(None);
    }
    if awarded.insert(block) {
        return Ok(Some(block));
    }
    copy_of(editor, block)
}

fn copy_of(editor: &mut Editor, block: BlockNo) -> Result<Option<BlockNo>> {
    let Some(copy) = editor.space.take()? else { return Ok(None) };
    editor.volume.medium.write(copy, &editor.volume.read(block, Content::Data)?)?;
    Ok(Some(copy))
}
