//! Blocks of the disk, blocks of a file, and inodes: three kinds of number that must not be mixed.

use std::fmt;
use std::ops::{Add, Range, Sub};

use super::INODE_BYTES;

/// A block's place on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(pub u64);

/// A block's place in a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileBlock(pub u64);

/// An inode's place on the disk, counted in inode-sized slots, so that no inode table is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InodeNo(pub u64);

macro_rules! counts_like_a_number {
    ($($name:ident),*) => {$(
        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, count: u64) -> Self {
                Self(self.0 + count)
            }
        }

        impl Sub for $name {
            type Output = u64;
            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}
counts_like_a_number!(BlockNo, FileBlock, InodeNo);

impl InodeNo {
    /// Reads a stored inode number, in which 0 means none.
    pub fn optional(raw: u64) -> Option<Self> {
        (raw != 0).then_some(Self(raw))
    }
}

/// The size of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockSize {
    Small = 1024,
    Large = 4096,
}

impl BlockSize {
    pub const ALL: [Self; 2] = [Self::Large, Self::Small];

    pub fn bytes(self) -> usize {
        self as usize
    }

    /// The block of a file that holds the byte at `offset`.
    pub fn block_at(self, offset: u64) -> FileBlock {
        FileBlock(offset / self as u64)
    }

    /// How far into its block the byte at `offset` is.
    pub fn within_block(self, offset: u64) -> usize {
        (offset % self as u64) as usize
    }

    /// The blocks of a file that hold any of `bytes`.
    pub fn blocks_touching(self, bytes: Range<u64>) -> Range<FileBlock> {
        self.block_at(bytes.start)..self.end_block(bytes.end)
    }

    /// The first block that holds nothing of a file of `size` bytes.
    pub fn end_block(self, size: u64) -> FileBlock {
        FileBlock(size.div_ceil(self as u64))
    }

    /// Where in its file a block starts.
    pub fn offset_of(self, block: FileBlock) -> u64 {
        block.0 * self as u64
    }

    /// The slots of an inode block that hold inodes. Slot 0 holds the block's header.
    pub fn inode_slots(self) -> Range<usize> {
        1..self.bytes() / INODE_BYTES
    }

    /// The number of the inode in one slot of a block.
    pub fn inode_at(self, block: BlockNo, slot: usize) -> InodeNo {
        InodeNo(block.0 * self.inode_slots().end as u64 + slot as u64)
    }

    /// The block and slot of an inode.
    pub fn locate_inode(self, inode: InodeNo) -> (BlockNo, usize) {
        let slots = self.inode_slots().end as u64;
        (BlockNo(inode.0 / slots), (inode.0 % slots) as usize)
    }
}
