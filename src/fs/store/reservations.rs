//! Delayed allocation's accounts: the blocks that write-back will need for writes that have returned.
//!
//! A write reserves a data block for each hole that it fills. It also reserves a tree node for each block that
//! is not marked written yet, since marking it may split an extent. A write that cannot reserve
//! allocates its blocks before it returns. So ENOSPC (see `space.rs`) comes from the write, not from write-back.

use std::ops::Range;

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::{File, Store};
use crate::fs::error::Result;
use crate::fs::format::{FileBlock, InodeNo, Node};

#[derive(Default)]
pub struct Reservations {
    files: FxHashMap<InodeNo, Reserved>,
    pub data_blocks: u64,
    pub node_blocks: u64,
}

#[derive(Default)]
struct Reserved {
    /// The blocks that have no address yet.
    unallocated: CountedSet,
    /// Those, and the blocks whose extents are unwritten.
    unwritten: CountedSet,
    /// A split can go up through each level of the tree.
    tree_levels: u64,
}

#[derive(Default)]
struct CountedSet {
    blocks: RangeSet<FileBlock>,
    count: u64,
}

impl CountedSet {
    fn set(&mut self, blocks: Range<FileBlock>, is_member: bool) {
        let shared = |member: &Range<FileBlock>| member.end.min(blocks.end) - member.start.max(blocks.start);
        let members: u64 = self.blocks.overlapping(&blocks).map(shared).sum();
        let length = blocks.end - blocks.start;
        if is_member && members < length {
            self.count += length - members;
            self.blocks.insert(blocks);
        } else if !is_member && members > 0 {
            self.count -= members;
            self.blocks.remove(blocks);
        }
    }
}

impl Reserved {
    fn node_blocks(&self) -> u64 {
        if self.unwritten.count == 0 { 0 } else { self.unwritten.count + self.tree_levels }
    }
}

/// What some blocks of a file need from now on. It takes effect when its transaction does.
pub struct ReservationChange {
    file: InodeNo,
    blocks: Range<FileBlock>,
    need: Need,
}

#[derive(Clone, Copy)]
enum Need {
    Reserve { is_hole: bool, tree_levels: u64 },
    Allocated,
    Nothing,
}

impl Reservations {
    pub fn total_blocks(&self) -> u64 {
        self.data_blocks + self.node_blocks
    }

    pub fn apply(&mut self, changes: Vec<ReservationChange>) {
        for ReservationChange { file, blocks, need } in changes {
            let entry = self.files.entry(file).or_default();
            self.data_blocks -= entry.unallocated.count;
            self.node_blocks -= entry.node_blocks();
            entry.unallocated.set(blocks.clone(), matches!(need, Need::Reserve { is_hole: true, .. }));
            match need {
                Need::Reserve { tree_levels, .. } => {
                    entry.unwritten.set(blocks, true);
                    entry.tree_levels = tree_levels;
                }
                Need::Allocated => {}
                Need::Nothing => entry.unwritten.set(blocks, false),
            }
            assert!(entry.unallocated.count <= entry.unwritten.count, "a block has no node reserved");
            self.data_blocks += entry.unallocated.count;
            self.node_blocks += entry.node_blocks();
            if entry.unwritten.count == 0 {
                self.files.remove(&file);
            }
        }
        assert!(!self.files.is_empty() || self.total_blocks() == 0, "a reservation outlived its file");
    }
}

impl Store<'_, '_> {
    /// Reserves what writing `blocks` back may need, or returns false if space is too short for that.
    pub fn reserve(&mut self, file: &File, blocks: Range<FileBlock>) -> Result<bool> {
        let tree_levels = u64::from(Node::checked_before(&file.content_root).level());
        let (mut parts, mut next) = (Vec::new(), blocks.start);
        for extent in self.extents(file, blocks.clone())? {
            parts.push((next..extent.first, true));
            parts.extend((!extent.written).then(|| (extent.first..extent.end(), false)));
            next = extent.end();
        }
        parts.push((next..blocks.end, true));
        parts.retain(|(blocks, _)| !blocks.is_empty());
        if parts.is_empty() {
            return Ok(true);
        }
        let cost = |(blocks, is_hole): &(Range<FileBlock>, bool)| {
            (blocks.end - blocks.start) * (1 + u64::from(*is_hole))
        };
        let needed_blocks = parts.iter().map(cost).sum::<u64>() + tree_levels;
        if self.available_blocks()? < needed_blocks
            || !self.has_sound_room(self.group_of_inode(file.number), needed_blocks)?
        {
            return Ok(false);
        }
        for (blocks, is_hole) in parts {
            let need = Need::Reserve { is_hole, tree_levels };
            self.reservation_changes.push(ReservationChange { file: file.number, blocks, need });
        }
        Ok(true)
    }

    /// Ends the reservation of data blocks that now have an address.
    pub(super) fn note_allocated(&mut self, file: InodeNo, blocks: Range<FileBlock>) {
        self.lessen_reservation(file, blocks, Need::Allocated);
    }

    /// Ends all reservations for blocks that are now marked written, or that will never be.
    pub fn release_reservation(&mut self, file: InodeNo, blocks: Range<FileBlock>) {
        self.lessen_reservation(file, blocks, Need::Nothing);
    }

    fn lessen_reservation(&mut self, file: InodeNo, blocks: Range<FileBlock>, need: Need) {
        if !blocks.is_empty() && self.space.reservations.files.contains_key(&file) {
            self.reservation_changes.push(ReservationChange { file, blocks, need });
        }
    }

    /// What stat counts: the blocks that a file has, and the data blocks that are reserved for it.
    pub fn blocks_used_by(&self, file: &File) -> u64 {
        let reserved = self.space.reservations.files.get(&file.number).map_or(0, |of| of.unallocated.count);
        file.content_blocks.get().saturating_sub(file.hidden_nodes())
            + u64::from(file.xattr_blocks)
            + reserved
    }
}
