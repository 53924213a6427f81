//! The accounts of space: each group's bitmaps, the table that counts their bits, and the ledger.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// The bitmaps of a group. After the block's header, bit `n % 8` of byte `n / 8` is for its block `n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Bitmap {
    /// The block is allocated.
    Used,
    /// The block holds at least one inode.
    Inodes,
    /// The block holds inodes and has a slot for another.
    SpareSlots,
}

impl Bitmap {
    pub const ALL: [Self; 3] = [Self::Used, Self::Inodes, Self::SpareSlots];
}

/// How many bits are set in each of a group's bitmaps, indexed by [`Bitmap`].
///
/// A bitmap whose count is 0 is never read and may hold anything, so mkfs need not write it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct GroupCounts(pub [U32; 3]);
const _: () = assert!(size_of::<GroupCounts>() == 12);

/// The summary block: the counts and list heads that ext4 keeps in its superblock. It follows the block header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Ledger {
    /// The sum of the groups' counts of used blocks.
    pub used_blocks: U64,
    /// Inodes in use, orphans and the user table included.
    pub inodes: U64,
    /// The head of the orphan list, or 0.
    pub first_orphan: U64,
    /// A regular file with one link and no name, which holds the file server's users, or 0.
    pub user_table: U64,
}
const _: () = assert!(size_of::<Ledger>() == 32);
