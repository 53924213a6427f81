//! Giving a name to each file that has none: `/lost+found/#INODE`, then `-` and its old name if that survives.

use rustc_hash::{FxHashMap, FxHashSet};

use super::editor::Editor;
use super::inodes::new_directory;
use super::strays::Strays;
use super::trees::{kept_entries, store_entries};
use crate::error::Result;
use crate::format::{BlockKind, Cookie, DirectoryEntry, FileKind, InodeNo, MAX_NAME_BYTES};
use crate::fsck::block_set::blocks_in;
use crate::fsck::problem::Problem;
use crate::fsck::read::Tree;

pub fn reconnect(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let survey = editor.survey;
    let strays = Strays::find(survey)?;
    let old_names: FxHashMap<_, _> = (strays.items(BlockKind::DirectoryNode))
        .filter_map(|(key, value)| Cookie::from_key(key).and(DirectoryEntry::parse(value).ok()))
        .map(|entry| (entry.inode, entry.name))
        .collect();

    let directory = find_or_make_directory(editor)?;
    let tree = Tree::of_contents(editor.volume, &editor.inode(directory)?)?;
    let present = kept_entries(survey, directory, &tree);
    let taken = present.iter().map(|entry| entry.name).collect();
    let files: Vec<_> = problems.iter().filter_map(|problem| survey.census.get(problem.inode()?)).collect();

    // For want of room, first the old names are left out, and then more and more of the files.
    let halvings =
        std::iter::successors(Some(files.len()), |count| Some(count / 2)).take_while(|&count| count > 0);
    for (count, keeps_names) in [(files.len(), true)].into_iter().chain(halvings.map(|count| (count, false)))
    {
        let old_name = |inode| old_names.get(&inode).copied().filter(|_| keeps_names);
        let names = Vec::from_iter(
            files[..count].iter().map(|file| new_name(file.number, old_name(file.number), &taken)),
        );
        let added = files.iter().zip(&names).map(|(file, name)| DirectoryEntry {
            name,
            inode: file.number,
            kind: file.kind,
        });
        if store_entries(editor, directory, &tree, &Vec::from_iter(present.iter().copied().chain(added)))? {
            break;
        }
    }
    Ok(())
}

/// `stem`, then `stem.1`, `stem.2` and so on.
pub fn variants(stem: String) -> impl Iterator<Item = Vec<u8>> {
    (0u64..).map(move |attempt| {
        if attempt == 0 { stem.clone() } else { format!("{stem}.{attempt}") }.into_bytes()
    })
}

fn new_name(inode: InodeNo, old_name: Option<&[u8]>, taken: &FxHashSet<&[u8]>) -> Vec<u8> {
    let complete = |mut name: Vec<u8>| {
        name.extend(old_name.into_iter().flat_map(|old_name| b"-".iter().chain(old_name)));
        name.truncate(MAX_NAME_BYTES);
        name
    };
    variants(format!("#{inode}")).map(complete).find(|name| !taken.contains(&name[..])).unwrap_or_default()
}

/// Where there is no room for `/lost+found`, the root itself serves.
pub fn find_or_make_directory(editor: &mut Editor) -> Result<InodeNo> {
    let root = editor.volume.layout.root();
    let root_inode = editor.inode(root)?;
    let tree = Tree::of_contents(editor.volume, &root_inode)?;
    let mut entries = kept_entries(editor.survey, root, &tree);
    let by_name: FxHashMap<_, _> = entries.iter().map(|entry| (entry.name, *entry)).collect();
    let is_usable =
        |name: &Vec<u8>| by_name.get(&name[..]).is_none_or(|entry| entry.kind == FileKind::Directory);
    let name = variants("lost+found".into()).find(is_usable).unwrap_or_default();
    if let Some(existing) = by_name.get(&name[..]) {
        return Ok(existing.inode);
    }
    let Some((number, needs_block)) = free_slot(editor)? else { return Ok(root) };
    entries.push(DirectoryEntry { name: &name, inode: number, kind: FileKind::Directory });
    if !store_entries(editor, root, &tree, &entries)? {
        return Ok(root);
    }
    if needs_block {
        editor.replace(editor.volume.layout.block_size().locate_inode(number).0, BlockKind::Inodes);
    }
    // What comes here may have been in a private directory.
    let mut directory = new_directory(0o700, root)?;
    (directory.uid, directory.gid) = (root_inode.uid, root_inode.gid);
    editor.store_inode(number, &directory)?;
    Ok(number)
}

/// A place for an inode, and whether its block is a new one.
pub fn free_slot(editor: &mut Editor) -> Result<Option<(InodeNo, bool)>> {
    let (survey, layout) = (editor.survey, editor.volume.layout);
    let size = layout.block_size();
    let spare = (layout.groups())
        .flat_map(|group| {
            blocks_in(survey.spare_slots.words(group).iter().copied(), layout.group_start(group))
        })
        .flat_map(|block| size.inode_slots().map(move |slot| size.inode_at(block, slot)))
        .find(|&number| survey.census.get(number).is_none());
    match spare {
        Some(number) => Ok(Some((number, false))),
        None => Ok(editor.space.take()?.map(|block| (size.inode_at(block, 1), true))),
    }
}
