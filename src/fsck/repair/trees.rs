//! Rebuilding a file's trees from the items that are to stay.

use std::collections::{BTreeMap, BTreeSet};

use super::build::Items;
use super::editor::Editor;
use crate::disk::Content;
use crate::error::Result;
use crate::format::{
    BLOB_CHUNK_BYTES, BlockKind, BlockNo, Cookie, DirectoryEntry, Extent, FileKind, Inode, InodeNo, name_keys,
};
use crate::fsck::block_set::BlockSet;
use crate::fsck::problem::{Flaw, Problem, Remedy};
use crate::fsck::read::{Listing, Tree, read_attributes, read_extents, read_target};
use crate::fsck::survey::Survey;

pub fn rebuild(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    // Without room, a move would rebuild the same tree again and again.
    if problems.iter().all(|problem| problem.remedy() == Remedy::MoveOut) && editor.space.available(1)? == 0 {
        return Ok(());
    }
    let tree_of = |problem: &&Problem| {
        Some((problem.inode()?, matches!(problem.flaw, Flaw::Xattrs | Flaw::AttributesInBadBlock(_))))
    };
    let trees: BTreeSet<_> = problems.iter().filter_map(tree_of).collect();
    let mut awarded = BlockSet::new(&editor.volume.layout);
    for (done, &(number, is_attributes)) in trees.iter().enumerate() {
        (editor.survey.progress)("rebuilding trees", done as u64, trees.len() as u64);
        match is_attributes {
            true => rebuild_attributes(editor, number)?,
            false => rebuild_contents(editor, number, &mut awarded)?,
        }
        editor.settle()?;
    }
    Ok(())
}

fn blob_items(blob: &[u8]) -> Items {
    (0..).zip(blob.chunks(BLOB_CHUNK_BYTES).map(<[u8]>::to_vec)).collect()
}

fn rebuild_attributes(editor: &mut Editor, number: InodeNo) -> Result<()> {
    let mut inode = editor.inode(number)?;
    let tree = Tree::of_attributes(editor.volume, &inode)?;
    let items = blob_items(&read_attributes(&tree).0.to_blob());
    if let Some(nodes) = editor.replace_tree(&tree, &mut inode.xattr_root, BlockKind::BlobNode, &items)? {
        inode.xattr_blocks = nodes as u8;
        editor.store_inode(number, &inode)?;
    }
    Ok(())
}

fn rebuild_contents(editor: &mut Editor, number: InodeNo, awarded: &mut BlockSet) -> Result<()> {
    let inode = editor.inode(number)?;
    let tree = Tree::of_contents(editor.volume, &inode)?;
    let (items, data_blocks) = match inode.kind() {
        FileKind::Directory => {
            let entries = kept_entries(editor.survey, number, &tree);
            return store_entries(editor, number, &tree, &entries).map(drop);
        }
        FileKind::File => {
            let extents = own_extents(editor, &tree, awarded)?;
            let items = extents.iter().map(|extent| (extent.key(), extent.value().to_vec()));
            (items.collect(), extents.iter().map(|extent| extent.length).sum())
        }
        _ => (blob_items(&read_target(&inode, &tree).unwrap_or_default()), 0),
    };
    store_contents(editor, number, inode, &tree, &items, data_blocks).map(drop)
}

/// Says whether there was room.
fn store_contents(
    editor: &mut Editor,
    number: InodeNo,
    mut inode: Inode,
    old: &Tree,
    items: &Items,
    data_blocks: u64,
) -> Result<bool> {
    let kind = inode.kind().content_nodes();
    let Some(nodes) = editor.replace_tree(old, &mut inode.content_root, kind, items)? else {
        return Ok(false);
    };
    inode.content_blocks.set(nodes + data_blocks);
    editor.store_inode(number, &inode).map(|()| true)
}

/// The entries of a directory that the survey accepted, each with the type that its inode has.
pub fn kept_entries<'a>(survey: &Survey, directory: InodeNo, tree: &'a Tree) -> Vec<DirectoryEntry<'a>> {
    let keep = |(cookie, entry): (Cookie, DirectoryEntry<'a>)| {
        let file = survey.census.get(entry.inode)?;
        let (holder, place) = file.name()?;
        let stays = file.kind != FileKind::Directory || (holder, place) == (directory, cookie);
        stays.then_some(DirectoryEntry { kind: file.kind, ..entry })
    };
    Listing::read(survey.volume, tree).entries.into_iter().filter_map(keep).collect()
}

/// Makes these a directory's entries, in this order, and says whether there was room.
/// No listing outlives a mount, so the cookies start again.
pub fn store_entries(
    editor: &mut Editor,
    directory: InodeNo,
    old: &Tree,
    entries: &[DirectoryEntry],
) -> Result<bool> {
    let mut items = BTreeMap::new();
    for (cookie, entry) in (Cookie::FIRST.0..).map(Cookie).zip(entries) {
        if let Some(key) =
            name_keys(editor.volume.superblock.uuid, entry.name).find(|key| !items.contains_key(key))
        {
            items.extend([(key, cookie.value().to_vec()), (cookie.key(), entry.value())]);
        }
    }
    let mut inode = editor.inode(directory)?;
    inode.next_cookie.set(Cookie::FIRST.0 + entries.len() as u64);
    store_contents(editor, directory, inode, old, &items.into_iter().collect(), 0)
}

/// A file's extents, once it shares no block with anything else and has no data in a bad one.
fn own_extents(editor: &mut Editor, tree: &Tree, awarded: &mut BlockSet) -> Result<Vec<Extent>> {
    let mut kept: Vec<Extent> = Vec::new();
    for extent in read_extents(editor.volume, tree).0 {
        let has_bad_data = extent.written && !editor.volume.medium.bad_within(extent.addresses()).is_empty();
        if !has_bad_data && !editor.survey.contested.overlaps(extent.addresses()) {
            kept.push(extent);
            continue;
        }
        let deserves_a_share = extent.written && tree.faults.is_empty();
        for offset in 0..extent.length {
            let Some(address) = settle_claim(editor, extent.address + offset, deserves_a_share, awarded)?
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

/// Where one block of a file will be, if it is not to be a hole.
///
/// A checksum proves that a block is metadata. Nothing shows whose data it is, so the first file keeps it and
/// each other gets a copy.
fn settle_claim(
    editor: &mut Editor,
    block: BlockNo,
    deserves_a_share: bool,
    awarded: &mut BlockSet,
) -> Result<Option<BlockNo>> {
    if !editor.survey.contested.contains(block) {
        // Without room the block stays, and so does the problem.
        let moved = if editor.volume.medium.is_bad(block) { copy_of(editor, block)? } else { None };
        return Ok(moved.or(Some(block)));
    }
    if editor.survey.metadata.contains(block) || !deserves_a_share {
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
