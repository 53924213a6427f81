//! The role and the owner of each block. The disk has no reverse map, so finding them takes a walk over every
//! file.

use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockNo, FileBlock, FileKind, InodeNo, Layout};
use crate::fs::fsck::Scan;
use crate::fs::fsck::read::{RawTree, file_extents};

/// If a block has several claims, the earliest variant wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum BlockRole {
    Superblock,
    Journal,
    Ledger,
    GroupTable,
    Bitmap,
    Inodes,
    Directory,
    ExtentTree,
    Symlink,
    Xattrs,
    Data,
    Unwritten,
    Free,
}

impl BlockRole {
    /// Its name, and its letter on the map.
    pub fn label(self) -> (&'static str, char) {
        match self {
            Self::Superblock => ("superblock", 'S'),
            Self::Journal => ("journal", 'J'),
            Self::Ledger => ("ledger", 'L'),
            Self::GroupTable => ("group-table", 'G'),
            Self::Bitmap => ("bitmap", 'B'),
            Self::Inodes => ("inodes", 'i'),
            Self::Directory => ("directory", 'd'),
            Self::ExtentTree => ("extent-tree", 'e'),
            Self::Symlink => ("symlink", 'l'),
            Self::Xattrs => ("attributes", 'a'),
            Self::Data => ("data", '#'),
            Self::Unwritten => ("unwritten", 'u'),
            Self::Free => ("free", '.'),
        }
    }

    pub fn name(self) -> &'static str {
        self.label().0
    }
}

/// Consecutive blocks with one role and one owner.
pub struct Claim {
    pub blocks: Range<BlockNo>,
    pub role: BlockRole,
    pub owner: Option<InodeNo>,
    /// For an extent, the block of the file at which it starts.
    pub first: Option<FileBlock>,
}

impl Claim {
    fn one(block: BlockNo, role: BlockRole, owner: Option<InodeNo>) -> Self {
        Self { blocks: block..block + 1, role, owner, first: None }
    }
}

/// The parts whose place follows from the layout.
pub fn fixed_claims(layout: Layout) -> impl Iterator<Item = Claim> {
    let start = [
        (BlockNo(0)..BlockNo(1), BlockRole::Superblock),
        (Layout::JOURNAL_HEADER..layout.journal().end, BlockRole::Journal),
        (layout.ledger()..layout.ledger() + 1, BlockRole::Ledger),
        (layout.group_table(), BlockRole::GroupTable),
    ];
    let bitmaps =
        layout.groups().map(move |group| layout.bitmap(group, Bitmap::Used)..layout.file_area(group).start);
    (start.into_iter())
        .chain(bitmaps.map(|blocks| (blocks, BlockRole::Bitmap)))
        .chain(layout.later_table_blocks().map(|block| (block..block + 1, BlockRole::GroupTable)))
        .chain(layout.backups().map(|block| (block..block + 1, BlockRole::Superblock)))
        .map(|(blocks, role)| Claim { blocks, role, owner: None, first: None })
}

/// Calls `visit` with every claim of every file. Each inode also claims the block that holds it.
pub fn visit_file_claims(scan: &Scan, mut visit: impl FnMut(Claim)) -> Result<()> {
    let (volume, layout) = (scan.volume, scan.volume.layout);
    scan.for_each_inode("finding owners", |number, inode| {
        let owner = Some(number);
        visit(Claim::one(volume.block_of(number), BlockRole::Inodes, owner));
        let (contents, xattrs) = (RawTree::of_contents(volume, inode)?, RawTree::of_xattrs(volume, inode)?);
        let role = match inode.kind() {
            FileKind::File => BlockRole::ExtentTree,
            FileKind::Directory => BlockRole::Directory,
            _ => BlockRole::Symlink,
        };
        for (tree, role) in [(&contents, role), (&xattrs, BlockRole::Xattrs)] {
            let broken = tree.bad_nodes.iter().map(|bad| bad.block).filter(|&at| layout.in_file_area(at, 1));
            tree.nodes.iter().copied().chain(broken).for_each(|node| visit(Claim::one(node, role, owner)));
        }
        for extent in file_extents(volume, inode, &contents) {
            let role = if extent.written { BlockRole::Data } else { BlockRole::Unwritten };
            visit(Claim { blocks: extent.addresses(), role, owner, first: Some(extent.first) });
        }
        Ok(())
    })
}
