//! Remedies for bad blocks: writing them again, moving inodes out of them, and keeping them out of use.
//! Rebuilding a tree moves its nodes and its data.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::editor::Editor;
use super::foundation::random;
use super::inodes::store_ledger;
use super::lost_and_found::{find_or_make_directory, free_slot, link_new_inode, variants};
use super::trees::{kept_entries, store_entries};
use crate::disk::Content;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, Extent, FileBlock, FileKind, Inode, InodeNo, Ledger};
use crate::fs::fsck::problem::{Problem, ProblemKind, Remedy};
use crate::fs::fsck::read::{InodeBlock, RawTree, RawVolume};
use crate::fs::fsck::scan::Scan;

/// Writes blocks as they were read. Each is then either sound or known to be unusable.
pub fn rewrite(volume: &RawVolume, blocks: impl IntoIterator<Item = BlockNo>) -> Result<()> {
    for address in blocks {
        volume.medium.write(address, &volume.medium.read(address, Content::Unknown)?)?;
    }
    volume.medium.flush()
}

/// Leaves in the journal the bad blocks that there was no room to move. Their only other copy is a stand-in
/// in memory, which is lost when fsck exits.
pub fn keep_unmoved(scan: &Scan) -> Result<()> {
    if scan.problems.iter().all(|problem| problem.remedy() != Remedy::MoveOut) {
        return Ok(());
    }
    let medium = &scan.volume.medium;
    let blocks = medium.bad_blocks().into_iter().filter(|&(block, _)| scan.used.contains(block));
    let stand_ins = blocks.map(|(block, _)| Ok((block, medium.read(block, Content::Unknown)?)));
    Editor::new(scan).leave_in_journal(&stand_ins.collect::<Result<Vec<_>>>()?)
}

/// Moves the inodes of bad blocks to new blocks. An inode's number is its position, so the entries that name
/// them are rewritten. Later stages correct parent pointers and the orphan list.
pub fn move_inodes(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let (scan, size) = (editor.scan, editor.volume.layout.block_size());
    let mut moved = BTreeMap::new();
    for problem in problems {
        let ProblemKind::InodesInBadBlock(old) = problem.kind else { continue };
        let Some(new) = editor.space.take()? else { break };
        editor.replace(old, BlockKind::Inodes);
        let block = editor.replace(new, BlockKind::Inodes);
        for (number, inode) in InodeBlock::read(scan.volume, old)?.inodes() {
            let (slot, mut inode) = (size.locate_inode(number).1, *inode);
            // The user table is recognised by being its own parent.
            if inode.parent == number.0 {
                inode.parent.set(size.inode_at(new, slot).0);
            }
            inode.store(block, slot);
            moved.insert(number, size.inode_at(new, slot));
        }
    }
    let renumber = |number: InodeNo| moved.get(&number).copied().unwrap_or(number);
    scan.for_each_inode("moving inodes", |number, inode| {
        if !inode.is_directory() {
            return Ok(());
        }
        let tree = RawTree::of_contents(scan.volume, inode)?;
        let mut entries = kept_entries(scan, number, &tree);
        if entries.iter().any(|entry| moved.contains_key(&entry.inode)) {
            entries.iter_mut().for_each(|entry| entry.inode = renumber(entry.inode));
            store_entries(editor, renumber(number), &tree, &entries)?;
        }
        Ok(())
    })?;
    if let Some(table) = moved.get(&InodeNo(scan.ledger.user_table.get())) {
        store_ledger(editor, Ledger { user_table: table.0.into(), ..scan.true_ledger() });
    }
    Ok(())
}

/// Gives bad blocks to a new file, `/lost+found/bad-blocks`, as unwritten extents past its end.
/// The format has no list of bad blocks, and needs none: no allocator takes what a file owns.
pub fn retire(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let scan = editor.scan;
    let directory = find_or_make_directory(editor)?;
    if scan.summaries.get(directory).is_none() {
        // The next scan knows the new directory, and this stage runs again.
        return Ok(());
    }
    let Some(slot) = free_slot(editor)? else { return Ok(()) };
    let blocks = problems.iter().filter_map(|problem| match problem.kind {
        ProblemKind::FreeBadBlock(block) => Some(block),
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
    let Some(nodes) = editor.replace_tree(&RawTree::default(), root, BlockKind::ExtentNode, &items)? else {
        return Ok(());
    };
    (file.links, file.generation) = (1.into(), (random() as u32).into());
    file.content_blocks.set(nodes + blocks.len() as u64);

    let tree = RawTree::of_contents(scan.volume, &editor.inode(directory)?)?;
    let entries = kept_entries(scan, directory, &tree);
    let is_free = |name: &Vec<u8>| entries.iter().all(|entry| entry.name != &name[..]);
    let name = variants("bad-blocks".into()).find(is_free).unwrap_or_default();
    link_new_inode(editor, directory, &tree, &name, slot, &file)?;
    Ok(())
}
