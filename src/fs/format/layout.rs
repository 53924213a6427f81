//! Where everything lies. All of it follows from the geometry, the block size and the journal's length.
//!
//! ```text
//! group 0:      superblock | journal header | journal | ledger | group table | 3 bitmaps | files...
//! other groups: superblock backup (groups 1, 2, 4, 8...)                     | 3 bitmaps | files...
//! last block:   superblock backup
//! ```
//!
//! Growing a disk moves nothing, so the group table in group 0 keeps its length. Each further block of the table
//! is the first block of the first group that it counts.

use std::ops::Range;

use super::{Bitmap, BlockNo, BlockSize, GroupCounts, HEADER_BYTES, InodeNo};
use crate::disk::{Geometry, Sector};

const MIN_DISK_BYTES: u64 = 256 << 10;
const LARGE_BLOCKS_FROM_BYTES: u64 = 8 << 20;
const MIN_JOURNAL_BLOCKS: u64 = 16;
const MAX_JOURNAL_BLOCKS: u64 = 8192;
/// A stub at the end of the disk that is shorter than this stays unused.
const MIN_GROUP_BLOCKS: u64 = 8;

/// A cylinder group's number. A group is as many consecutive blocks as one bitmap block has bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Group(pub u64);

/// The fixed places of one file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    geometry: Geometry,
    block_size: BlockSize,
    journal_blocks: u64,
    group_count: u64,
    /// How many blocks of the group table lie in group 0.
    table_blocks: u64,
}

fn blocks_per_group(size: BlockSize) -> u64 {
    (size.bytes() - HEADER_BYTES) as u64 * 8
}

fn group_count(size: BlockSize, total_blocks: u64) -> u64 {
    total_blocks.saturating_sub(MIN_GROUP_BLOCKS).div_ceil(blocks_per_group(size))
}

/// No multiple of this is a power of two, so no group starts with both a backup and a block of the table.
fn counts_per_block(size: BlockSize) -> u64 {
    ((size.bytes() - HEADER_BYTES) / size_of::<GroupCounts>()) as u64
}

impl Layout {
    pub const JOURNAL_HEADER: BlockNo = BlockNo(1);

    /// The layout that mkfs gives a disk, if it is large enough.
    pub fn choose(geometry: Geometry) -> Option<Self> {
        let small = geometry.total_bytes() < LARGE_BLOCKS_FROM_BYTES
            && geometry.sector_bytes() <= BlockSize::Small.bytes();
        let block_size = if small { BlockSize::Small } else { BlockSize::Large };
        let blocks = geometry.total_bytes() / block_size as u64;
        let journal_blocks = (blocks / 32).clamp((blocks / 4).min(128), MAX_JOURNAL_BLOCKS);
        Self::new(geometry, block_size, journal_blocks, None)
    }

    /// The layout on a disk that is at least as large, with every part where it was.
    pub(super) fn grown(self, geometry: Geometry) -> Option<Self> {
        let can_hold = geometry.sector_bytes() == self.geometry.sector_bytes()
            && geometry.total_bytes() >= self.geometry.total_bytes();
        Self::new(geometry, self.block_size, self.journal_blocks, Some(self.table_blocks))
            .filter(|_| can_hold)
    }

    /// Checks that the parts fit together. Without `table_blocks`, the whole group table lies in group 0.
    pub(super) fn new(
        geometry: Geometry,
        block_size: BlockSize,
        journal_blocks: u64,
        table_blocks: Option<u64>,
    ) -> Option<Self> {
        let group_count = group_count(block_size, geometry.total_bytes() / block_size as u64);
        let whole_table_blocks = group_count.div_ceil(counts_per_block(block_size));
        let table_blocks = table_blocks.unwrap_or(whole_table_blocks);
        let layout = Self { geometry, block_size, journal_blocks, group_count, table_blocks };
        let valid = geometry.total_bytes() >= MIN_DISK_BYTES
            && geometry.sector_bytes() <= block_size.bytes()
            && journal_blocks >= MIN_JOURNAL_BLOCKS
            && (1..=whole_table_blocks).contains(&table_blocks)
            && !layout.file_area(Group(0)).is_empty();
        valid.then_some(layout)
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn block_size(&self) -> BlockSize {
        self.block_size
    }

    pub fn total_blocks(&self) -> u64 {
        self.geometry.total_bytes() / self.block_size as u64
    }

    /// The first sector of a block.
    pub fn sector_of(&self, block: BlockNo) -> Sector {
        Sector(block.0 * (self.block_size.bytes() / self.geometry.sector_bytes()) as u64)
    }

    pub fn journal_blocks(&self) -> u64 {
        self.journal_blocks
    }

    /// The blocks that hold the journal's records.
    pub fn journal(&self) -> Range<BlockNo> {
        Self::JOURNAL_HEADER + 1..Self::JOURNAL_HEADER + 1 + self.journal_blocks
    }

    pub fn ledger(&self) -> BlockNo {
        self.journal().end
    }

    /// The part of the group table that lies in group 0. The table has one [`GroupCounts`] for each group.
    pub fn group_table(&self) -> Range<BlockNo> {
        let start = self.ledger() + 1;
        start..start + self.table_blocks
    }

    pub(super) fn table_blocks(&self) -> u64 {
        self.table_blocks
    }

    /// The blocks of the group table that lie in later groups, in order. Only a disk that has grown has any.
    pub fn later_table_blocks(self) -> impl Iterator<Item = BlockNo> {
        let per_block = counts_per_block(self.block_size);
        let groups = (self.table_blocks * per_block..self.group_count).step_by(per_block as usize);
        groups.map(move |group| self.group_start(Group(group)))
    }

    pub(super) fn is_table_split(&self) -> bool {
        self.later_table_blocks().next().is_some()
    }

    /// The block of the group table that holds a group's counts, and their byte offset in it.
    pub fn counts_of(&self, group: Group) -> (BlockNo, usize) {
        let per_block = counts_per_block(self.block_size);
        let (place, index) = (group.0 / per_block, group.0 % per_block);
        let block = match place < self.table_blocks {
            true => self.group_table().start + place,
            false => self.group_start(Group(group.0 - index)),
        };
        (block, HEADER_BYTES + index as usize * size_of::<GroupCounts>())
    }

    pub fn group_count(&self) -> u64 {
        self.group_count
    }

    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        (0..self.group_count).map(Group)
    }

    /// The group of a block. It may be past the last one.
    pub fn group_of(&self, block: BlockNo) -> Group {
        Group(block.0 / blocks_per_group(self.block_size))
    }

    /// The block that bit 0 of a group's bitmaps stands for.
    pub fn group_start(&self, group: Group) -> BlockNo {
        BlockNo(group.0 * blocks_per_group(self.block_size))
    }

    /// Where one of a group's bitmaps lies.
    pub fn bitmap(&self, group: Group, bitmap: Bitmap) -> BlockNo {
        let first = match group {
            Group(0) => self.group_table().end,
            _ => {
                let start = self.group_start(group);
                start + u64::from(group.0.is_power_of_two() || self.counts_of(group).0 == start)
            }
        };
        first + bitmap as u64
    }

    /// The blocks of a group that can be allocated. The bits of its other blocks stay clear.
    pub fn file_area(&self, group: Group) -> Range<BlockNo> {
        let start = self.bitmap(group, Bitmap::Used) + Bitmap::ALL.len() as u64;
        start..self.group_start(Group(group.0 + 1)).min(BlockNo(self.total_blocks() - 1))
    }

    /// Whether `count` blocks from `first` lie within one group's file area.
    pub fn in_file_area(&self, first: BlockNo, count: u64) -> bool {
        let group = self.group_of(first);
        group.0 < self.group_count && {
            let area = self.file_area(group);
            area.contains(&first) && count <= area.end - first
        }
    }

    /// How many blocks all the file areas have.
    pub fn file_blocks(&self) -> u64 {
        self.groups().map(|group| self.file_area(group)).map(|area| area.end - area.start).sum()
    }

    /// The root directory: the first inode of the first block that can be allocated.
    pub fn root(&self) -> InodeNo {
        self.block_size.inode_at(self.file_area(Group(0)).start, 1)
    }

    /// The blocks that start with a copy of the superblock.
    pub fn backups(&self) -> impl Iterator<Item = BlockNo> + use<> {
        Self::backups_of(self.block_size, self.total_blocks())
    }

    pub(super) fn backups_of(size: BlockSize, total_blocks: u64) -> impl Iterator<Item = BlockNo> {
        let groups = (0..u64::BITS).map(|power| 1 << power);
        groups
            .take_while(move |&group| group < group_count(size, total_blocks))
            .map(move |group| group * blocks_per_group(size))
            .chain(total_blocks.checked_sub(1))
            .map(BlockNo)
    }
}
