//! Remedies that change inodes and the orphan list, and no tree.

use std::collections::BTreeSet;
use std::time::SystemTime;

use zerocopy::IntoBytes;

use super::editor::Editor;
use super::foundation::random;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, FileKind, HEADER_BYTES, Inode, InodeNo, Ledger, Unfinished};
use crate::fs::fsck::problem::{Problem, ProblemKind, Remedy};
use crate::fs::fsck::read::InodeBlock;

/// An empty directory, owned by the user who runs fsck, as mkfs does for the root.
pub fn new_directory(permissions: u16, parent: InodeNo) -> Inode {
    let mut directory = Inode::new(FileKind::Directory, permissions, SystemTime::now().into());
    directory.uid.set(nix::unistd::geteuid().as_raw());
    directory.gid.set(nix::unistd::getegid().as_raw());
    directory.links.set(2);
    directory.parent.set(parent.0);
    directory.generation.set(random() as u32);
    directory
}

/// Rewrites each affected inode block with only the inodes that are kept, and recreates a lost root.
pub fn rewrite_blocks(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    let (scan, layout) = (editor.scan, editor.volume.layout);
    let size = layout.block_size();
    let (root_block, root_slot) = size.locate_inode(layout.root());
    let doomed = problems.iter().filter(|problem| problem.remedy() == Remedy::ClearInode);
    let doomed: BTreeSet<_> = doomed.filter_map(|problem| problem.inode()).collect();
    let block_of = |problem: &&Problem| match problem.kind {
        ProblemKind::InodeBlock(block, _) => Some(block),
        _ => problem.inode().map(|inode| size.locate_inode(inode).0),
    };
    // A block in which no inode was found may belong to a file, so it is left alone.
    let holds_inodes = |block: &_| scan.inode_blocks.contains(*block) || *block == root_block;
    for address in problems.iter().filter_map(block_of).filter(holds_inodes).collect::<BTreeSet<_>>() {
        let old = InodeBlock::read(editor.volume, address)?;
        let block = editor.replace(address, BlockKind::Inodes);
        for (number, inode) in old.inodes().filter(|(number, _)| !doomed.contains(number)) {
            inode.store(block, size.locate_inode(number).1);
        }
        if address == root_block && scan.summaries.get(layout.root()).is_none() {
            new_directory(0o755, layout.root()).store(block, root_slot);
        }
        editor.settle()?;
    }
    Ok(())
}

/// Sets fields to what the scan worked out.
pub fn correct(editor: &mut Editor, problems: &[&Problem]) -> Result<()> {
    for (number, kind) in problems.iter().filter_map(|problem| Some((problem.inode()?, problem.kind))) {
        let mut inode = editor.inode(number)?;
        match kind {
            ProblemKind::InodeFlags => inode.set_flags(inode.flags()),
            ProblemKind::Links { counted, .. } => inode.links.set(counted),
            ProblemKind::Parent { actual, .. } => inode.parent.set(actual.0),
            ProblemKind::DataPastSize { end } => inode.size.set(end),
            ProblemKind::BlockCounts { content, xattrs } => {
                (inode.content_blocks, inode.xattr_blocks) = (content.into(), xattrs);
            }
            _ => continue,
        }
        editor.store_inode(number, &inode)?;
        editor.settle()?;
    }
    Ok(())
}

/// Rebuilds the orphan list in order of inode number, and clears the orphan fields of inodes that are not on
/// it.
pub fn relink_orphans(editor: &mut Editor, _: &[&Problem]) -> Result<()> {
    let scan = editor.scan;
    let marked = || scan.orphan_links.keys().copied();
    let listed: Vec<_> = marked().filter(|&inode| scan.belongs_on_orphan_list(inode)).collect();
    let at = |index: Option<usize>| index.and_then(|index| listed.get(index)).map_or(0, |inode| inode.0);
    for number in marked() {
        let (mut inode, index) = (editor.inode(number)?, listed.binary_search(&number).ok());
        inode.orphan =
            if index.is_some() { inode.unfinished().bits().max(Unfinished::FREEING.bits()) } else { 0 };
        inode.previous_orphan.set(at(index.and_then(|index| index.checked_sub(1))));
        inode.next_orphan.set(at(index.map(|index| index + 1)));
        editor.store_inode(number, &inode)?;
        editor.settle()?;
    }
    store_ledger(editor, Ledger { first_orphan: at(Some(0)).into(), ..scan.true_ledger() });
    Ok(())
}

pub fn store_ledger(editor: &mut Editor, ledger: Ledger) {
    let block = editor.replace(editor.volume.layout.ledger(), BlockKind::Ledger);
    block[HEADER_BYTES..][..size_of::<Ledger>()].copy_from_slice(ledger.as_bytes());
}
