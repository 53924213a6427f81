//! Reconnects each unattached file as `/lost+found/#INODE`, followed by `-` and its old name if that
//! survives. No existing entry is replaced.

use std::iter::{once, successors};

use rustc_hash::{FxHashMap, FxHashSet};

use super::editor::Editor;
use super::inodes::new_directory;
use super::strays::Strays;
use super::trees::{kept_entries, store_entries};
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, Cookie, DirectoryEntry, FileKind, Inode, InodeNo, MAX_NAME_BYTES};
use crate::fs::fsck::block_set::blocks_in;
use crate::fs::fsck::problem::Problem;
use crate::fs::fsck::read::RawTree;

pub fn reconnect(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let scan = editor.scan;
    let strays = Strays::find(scan)?;
    let old_names: FxHashMap<_, _> = (strays.items(BlockKind::DirectoryNode))
        .filter_map(|(key, value)| Cookie::from_key(key).and(DirectoryEntry::parse(value).ok()))
        .map(|entry| (entry.inode, entry.name))
        .collect();

    let directory = find_or_make_directory(editor)?;
    let tree = RawTree::of_contents(editor.volume, &editor.inode(directory)?)?;
    let present = kept_entries(scan, directory, &tree);
    let taken = present.iter().map(|entry| entry.name).collect();
    let files: Vec<_> = problems.iter().filter_map(|problem| scan.summaries.get(problem.inode()?)).collect();

    // If there is no room, try again without the old names, and then with half as many files each time.
    let halvings = successors(Some(files.len()), |count| Some(count / 2)).take_while(|&count| count > 0);
    let attempts = once((files.len(), true)).chain(halvings.map(|count| (count, false)));
    for (count, keeps_names) in attempts {
        let old_name = |inode| old_names.get(&inode).copied().filter(|_| keeps_names);
        let names = files[..count].iter().map(|file| new_name(file.number, old_name(file.number), &taken));
        let (names, mut entries) = (Vec::from_iter(names), present.clone());
        for (file, name) in files.iter().zip(&names) {
            entries.push(DirectoryEntry { name, inode: file.number, kind: file.kind });
        }
        if store_entries(editor, directory, &tree, &entries)? {
            break;
        }
    }
    Ok(())
}

/// `stem`, then `stem.1`, `stem.2` and so on.
pub fn variants(stem: String) -> impl Iterator<Item = Vec<u8>> {
    once(stem.clone()).chain((1u64..).map(move |attempt| format!("{stem}.{attempt}"))).map(String::into_bytes)
}

fn new_name(inode: InodeNo, old_name: Option<&[u8]>, taken: &FxHashSet<&[u8]>) -> Vec<u8> {
    let complete = |mut name: Vec<u8>| {
        name.extend(old_name.into_iter().flat_map(|old_name| b"-".iter().chain(old_name)));
        name.truncate(MAX_NAME_BYTES);
        name
    };
    variants(format!("#{inode}")).map(complete).find(|name| !taken.contains(&name[..])).unwrap_or_default()
}

/// Returns `/lost+found`, creating it if necessary, or the root if there is no room to create it.
pub fn find_or_make_directory(editor: &mut Editor) -> Result<InodeNo> {
    let root = editor.volume.layout.root();
    let root_inode = editor.inode(root)?;
    let tree = RawTree::of_contents(editor.volume, &root_inode)?;
    let entries = kept_entries(editor.scan, root, &tree);
    let by_name: FxHashMap<_, _> = entries.iter().map(|entry| (entry.name, *entry)).collect();
    let is_usable =
        |name: &Vec<u8>| by_name.get(&name[..]).is_none_or(|entry| entry.kind == FileKind::Directory);
    let name = variants("lost+found".into()).find(is_usable).unwrap_or_default();
    if let Some(existing) = by_name.get(&name[..]) {
        return Ok(existing.inode);
    }
    let Some(slot) = free_slot(editor)? else { return Ok(root) };
    // Mode 0700, because a reconnected file may have been in a private directory.
    let directory = Inode { uid: root_inode.uid, gid: root_inode.gid, ..new_directory(0o700, root) };
    Ok(if link_new_inode(editor, root, &tree, &name, slot, &directory)? { slot.0 } else { root })
}

/// Stores `inode` in a slot from [`free_slot`], and names it in `directory`, whose tree is `tree`.
/// Returns false, with nothing changed, if there is no room for the entry.
pub fn link_new_inode(
    editor: &mut Editor,
    directory: InodeNo,
    tree: &RawTree,
    name: &[u8],
    (number, needs_block): (InodeNo, bool),
    inode: &Inode,
) -> Result<bool> {
    let mut entries = kept_entries(editor.scan, directory, tree);
    entries.push(DirectoryEntry { name, inode: number, kind: inode.kind() });
    if !store_entries(editor, directory, tree, &entries)? {
        return Ok(false);
    }
    if needs_block {
        editor.replace(editor.volume.block_of(number), BlockKind::Inodes);
    }
    editor.store_inode(number, inode)?;
    Ok(true)
}

/// A free inode number, and whether the caller must initialize its block.
pub fn free_slot(editor: &mut Editor) -> Result<Option<(InodeNo, bool)>> {
    let (scan, layout) = (editor.scan, editor.volume.layout);
    let size = layout.block_size();
    let spare = (layout.groups())
        .flat_map(|group| blocks_in(scan.spare_slots.words(group).to_vec(), layout.group_start(group)))
        .flat_map(|block| size.inode_slots().map(move |slot| size.inode_at(block, slot)))
        .find(|&number| scan.summaries.get(number).is_none());
    match spare {
        Some(number) => Ok(Some((number, false))),
        None => Ok(editor.space.take()?.map(|block| (size.inode_at(block, 1), true))),
    }
}
