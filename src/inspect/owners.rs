//! What each block is for, and whose it is. Blocks do not record that, so it takes a walk over every file.

use std::ops::Range;

use crate::error::Result;
use crate::format::{Bitmap, BlockNo, FileBlock, FileKind, InodeNo, Layout};
use crate::fsck::Survey;
use crate::fsck::read::{Tree, read_extents};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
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

impl Role {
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
    pub role: Role,
    pub owner: Option<InodeNo>,
    /// For an extent, the block of the file at which it starts.
    pub first: Option<FileBlock>,
}

impl Claim {
    fn one(block: BlockNo, role: Role, owner: Option<InodeNo>) -> Self {
        Self { blocks: block..block + 1, role, owner, first: None }
    }
}

/// The parts whose place follows from the layout.
pub fn fixed_claims(layout: Layout) -> impl Iterator<Item = Claim> {
    let start = [
        (BlockNo(0)..BlockNo(1), Role::Superblock),
        (Layout::JOURNAL_HEADER..layout.journal().end, Role::Journal),
        (layout.ledger()..layout.ledger() + 1, Role::Ledger),
        (layout.group_table(), Role::GroupTable),
    ];
    let bitmaps =
        layout.groups().map(move |group| layout.bitmap(group, Bitmap::Used)..layout.file_area(group).start);
    (start.into_iter())
        .chain(bitmaps.map(|blocks| (blocks, Role::Bitmap)))
        .chain(layout.backups().map(|block| (block..block + 1, Role::Superblock)))
        .map(|(blocks, role)| Claim { blocks, role, owner: None, first: None })
}

/// Shows `visit` every claim of every file. Each inode claims the block that it is in.
pub fn visit_file_claims(survey: &Survey, mut visit: impl FnMut(Claim)) -> Result<()> {
    let (volume, layout) = (survey.volume, survey.volume.layout);
    survey.for_each_inode("finding owners", |number, inode| {
        let owner = Some(number);
        visit(Claim::one(layout.block_size().locate_inode(number).0, Role::Inodes, owner));
        let (contents, xattrs) = (Tree::of_contents(volume, inode)?, Tree::of_attributes(volume, inode)?);
        let role = match inode.kind() {
            FileKind::File => Role::ExtentTree,
            FileKind::Directory => Role::Directory,
            _ => Role::Symlink,
        };
        for (tree, role) in [(&contents, role), (&xattrs, Role::Xattrs)] {
            let broken = tree.faults.iter().map(|fault| fault.block).filter(|&at| layout.in_file_area(at, 1));
            tree.nodes.iter().copied().chain(broken).for_each(|node| visit(Claim::one(node, role, owner)));
        }
        if inode.kind() == FileKind::File {
            for extent in read_extents(volume, &contents).0 {
                let role = if extent.written { Role::Data } else { Role::Unwritten };
                visit(Claim { blocks: extent.addresses(), role, owner, first: Some(extent.first) });
            }
        }
        Ok(())
    })
}
