//! Remedies for bad blocks: writing them again, moving inodes out of them, and keeping them out of use.
//! Rebuilding a tree moves its nodes and its data.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::editor::Editor;
use super::foundation::random;
use super::inodes::store_ledger;
use super::lost_and_found::{find_or_make_directory, free_slot, variants};
use super::trees::{kept_entries, store_entries};
use crate::disk::Content;
use crate::error::Result;
use crate::format::{
    BlockKind, BlockNo, DirectoryEntry, Extent, FileBlock, FileKind, Inode, InodeNo, Ledger,
};
use crate::fsck::problem::{Flaw, Problem, Remedy};
use crate::fsck::read::{InodeBlock, Tree, Volume};
use crate::fsck::survey::Survey;

/// Writes blocks as they were read. Each is then either sound or known to be unusable.
pub fn rewrite(volume: &Volume, blocks: impl IntoIterator<Item = BlockNo>) -> Result<()> {
    for address in blocks {
        volume.medium.write(address, &volume.medium.read(address, Content::Unknown)?)?;
    }
    volume.medium.flush()
}

/// Saves what there was no room to move. Its only copy is a stand-in, which ends with the repair.
pub fn keep_unmoved(survey: &Survey) -> Result<()> {
    if survey.problems.iter().all(|problem| problem.remedy() != Remedy::MoveOut) {
        return Ok(());
    }
    let medium = &survey.volume.medium;
    let blocks = medium.bad_blocks().into_iter().filter(|&(block, _)| survey.used.contains(block));
    let stand_ins = blocks.map(|(block, _)| Ok((block, medium.read(block, Content::Unknown)?)));
    Editor::new(survey).leave_in_journal(&stand_ins.collect::<Result<Vec<_>>>()?)
}

/// Moves the inodes of bad blocks to new ones. That changes their numbers, so their entries are rewritten.
/// Later stages correct the parents and the orphan list. Every file that is to stay has a name by now.
pub fn move_inodes(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let (survey, size) = (editor.survey, editor.volume.layout.block_size());
    let mut moved = BTreeMap::new();
    for problem in problems {
        let Flaw::InodesInBadBlock(old) = problem.flaw else { continue };
        let Some(new) = editor.space.take()? else { break };
        editor.replace(old, BlockKind::Inodes);
        let block = editor.replace(new, BlockKind::Inodes);
        for (number, inode) in InodeBlock::read(survey.volume, old)?.inodes() {
            let (slot, mut inode) = (size.locate_inode(number).1, *inode);
            if inode.parent == number.0 {
                inode.parent.set(size.inode_at(new, slot).0);
            }
            inode.store(block, slot);
            moved.insert(number, size.inode_at(new, slot));
        }
    }
    let renumber = |number: InodeNo| moved.get(&number).copied().unwrap_or(number);
    survey.for_each_inode("moving inodes", |number, inode| {
        if !inode.is_directory() {
            return Ok(());
        }
        let tree = Tree::of_contents(survey.volume, inode)?;
        let mut entries = kept_entries(survey, number, &tree);
        if entries.iter().any(|entry| moved.contains_key(&entry.inode)) {
            entries.iter_mut().for_each(|entry| entry.inode = renumber(entry.inode));
            store_entries(editor, renumber(number), &tree, &entries)?;
        }
        Ok(())
    })?;
    if let Some(table) = moved.get(&InodeNo(survey.ledger.user_table.get())) {
        store_ledger(editor, Ledger { user_table: table.0.into(), ..survey.true_ledger() });
    }
    Ok(())
}

/// Gives bad blocks to a new file, `/lost+found/bad-blocks`, as unwritten extents past its end.
/// The format has no list of bad blocks, and needs none: no allocator takes what a file owns.
pub fn retire(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let (survey, size) = (editor.survey, editor.volume.layout.block_size());
    let directory = find_or_make_directory(editor)?;
    if survey.census.get(directory).is_none() {
        // The next survey knows the new directory, and this stage runs again.
        return Ok(());
    }
    let Some((number, needs_block)) = free_slot(editor)? else { return Ok(()) };
    let blocks = problems.iter().filter_map(|problem| match problem.flaw {
        Flaw::FreeBadBlock(block) => Some(block),
        _ => None,
    });
    let blocks: Vec<_> = blocks.collect();
    let extent_of = |run: &[BlockNo]| {
        let extent =
            Extent { first: FileBlock(run[0].0), length: run.len() as u64, address: run[0], written: false };
        (extent.key(), extent.value().to_vec())
    };
    let items = blocks.chunk_by(|a, b| *a + 1 == *b).map(extent_of).collect();
    let mut file = Inode::new(FileKind::File, 0, SystemTime::now().into());
    let root = &mut file.content_root;
    let Some(nodes) = editor.replace_tree(&Tree::default(), root, BlockKind::ExtentNode, &items)? else {
        return Ok(());
    };
    (file.links, file.generation) = (1.into(), (random()? as u32).into());
    file.content_blocks.set(nodes + blocks.len() as u64);

    let tree = Tree::of_contents(survey.volume, &editor.inode(directory)?)?;
    let mut entries = kept_entries(survey, directory, &tree);
    let is_free = |name: &Vec<u8>| entries.iter().all(|entry| entry.name != &name[..]);
    let name = variants("bad-blocks".into()).find(is_free).unwrap_or_default();
    entries.push(DirectoryEntry { name: &name, inode: number, kind: FileKind::File });
    if store_entries(editor, directory, &tree, &entries)? {
        if needs_block {
            editor.replace(size.locate_inode(number).0, BlockKind::Inodes);
        }
        editor.store_inode(number, &file)?;
    }
    Ok(())
}
