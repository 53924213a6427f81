//! Inodes. Blocks for them are allocated on demand, and freed with their last inode.
//!
//! An inode's number is its position on the disk. The `Inodes` bitmap marks the blocks that hold inodes, and
//! `SpareSlots` marks those of them with a free slot.

use std::ops::{Deref, DerefMut};

use super::placement::Zone;
use super::{Store, add};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Bitmap, BlockKind, BlockNo, Corruption, Group, INODE_BYTES, Inode, InodeNo};

/// The inodes of a small directory's files lie in the directory's own block and the next few.
const SIBLING_BLOCKS: u64 = 4;

/// A copy of an inode. Changes count once it is saved.
#[derive(Clone, Debug)]
pub struct File {
    pub number: InodeNo,
    inode: Inode,
}

impl Deref for File {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.inode
    }
}

impl DerefMut for File {
    fn deref_mut(&mut self) -> &mut Inode {
        &mut self.inode
    }
}

impl Store<'_, '_> {
    pub fn file(&self, number: InodeNo) -> Result<File> {
        let (address, slot) = self.block_size().locate_inode(number);
        if slot == 0 || !self.layout.in_file_area(address, 1) {
            return Err(Error::damaged(address, Corruption::OutOfBounds));
        }
        let block = self.transaction.read(address, BlockKind::Inodes, Some(number))?;
        let inode = Inode::parse(&block, slot).map_err(|cause| Error::damaged(address, cause))?;
        Ok(File { number, inode })
    }

    /// As [`Store::file`], for a number that may be stale or made up.
    pub fn file_if_any(&self, number: InodeNo) -> Result<Option<File>> {
        let (address, slot) = self.block_size().locate_inode(number);
        // The bitmap is asked first: a block that was freed may still look like inodes, or hold a file's data.
        let is_in_use = slot != 0
            && self.layout.in_file_area(address, 1)
            && self.is_set(Bitmap::Inodes, address)?
            && !Inode::is_free(&self.transaction.read(address, BlockKind::Inodes, Some(number))?, slot);
        is_in_use.then(|| self.file(number)).transpose()
    }

    /// The blocks of a group that hold inodes.
    pub fn inode_blocks(&self, group: Group) -> Result<Vec<BlockNo>> {
        let (bits, area) = (self.bits(group, Bitmap::Inodes)?, self.layout.file_area(group));
        let next = |from| bits.find(true, from..area.end);
        Ok(std::iter::successors(next(area.start), |&block| next(block + 1)).collect())
    }

    /// Stores a file, except its place on the orphan list, which may have changed since the copy was made.
    pub fn save(&mut self, file: &File) -> Result<()> {
        self.update_inode(file.number, |stored| {
            let Inode { orphan, previous_orphan, next_orphan, .. } = *stored;
            *stored = Inode { orphan, previous_orphan, next_orphan, ..file.inode };
        })
    }

    pub(super) fn update_inode(&mut self, number: InodeNo, change: impl FnOnce(&mut Inode)) -> Result<()> {
        let mut inode = self.file(number)?.inode;
        change(&mut inode);
        let (address, slot) = self.block_size().locate_inode(number);
        inode.store(self.transaction.modify(address, BlockKind::Inodes)?, slot);
        Ok(())
    }

    /// The error for something wrong in or below an inode.
    pub fn damage_in(&self, inode: InodeNo, cause: Corruption) -> Error {
        Error::damaged(self.block_size().locate_inode(inode).0, cause)
    }

    /// The group near which a file's blocks belong.
    pub(super) fn group_of_inode(&self, inode: InodeNo) -> Group {
        self.layout.group_of(self.block_size().locate_inode(inode).0)
    }

    /// The inodes in the `reach` slots on either side of a file's, within its block.
    pub(super) fn inodes_beside(&self, number: InodeNo, reach: usize) -> Result<Vec<Inode>> {
        let (address, own) = self.block_size().locate_inode(number);
        let block = self.transaction.read(address, BlockKind::Inodes, Some(number))?;
        let slots = self.block_size().inode_slots().filter(|slot| (1..=reach).contains(&slot.abs_diff(own)));
        Ok(slots.filter_map(|slot| Inode::parse(&block, slot).ok()).collect())
    }

    /// Gives `inode` a slot just after `neighbour`, or else in its group or the next that has room.
    pub fn allocate_inode(&mut self, neighbour: InodeNo, mut inode: Inode) -> Result<File> {
        let address = self.block_with_spare_slot(self.block_size().locate_inode(neighbour).0)?;
        inode.generation = self.space.next_generation.into();
        self.space.next_generation = self.space.next_generation.wrapping_add(1);
        let size = self.block_size();
        let block = self.transaction.modify(address, BlockKind::Inodes)?;
        let slot = size.inode_slots().find(|&slot| Inode::is_free(block, slot));
        let slot = slot.ok_or(Error::damaged(address, Corruption::Bitmap))?;
        inode.store(block, slot);
        if !size.inode_slots().any(|slot| Inode::is_free(block, slot)) {
            self.flip_bits(Bitmap::SpareSlots, address..address + 1, false)?;
        }
        self.update_ledger(|ledger| add(&mut ledger.inodes, 1))?;
        Ok(File { number: size.inode_at(address, slot), inode })
    }

    fn block_with_spare_slot(&mut self, goal: BlockNo) -> Result<BlockNo> {
        let near = self.layout.group_of(goal);
        // The root alone lies at the start of its group, where the layout expects it.
        let is_root = self.ledger()?.inodes == 0;
        let (has_room, numbers_end) =
            (!is_root && self.available_blocks()? > 0, self.groups_for_inodes().end);
        let first = self.space.bookmarks.skip_to_inode_room(near);
        let found = self.search_groups(first, |store, group, free_blocks, spare_blocks| {
            if spare_blocks > 0 {
                let Some(bits) = store.searchable_bits(group, Bitmap::SpareSlots)? else { return Ok(None) };
                let area = store.layout.file_area(group);
                let siblings = area.contains(&goal).then(|| goal..area.end.min(goal + SIBLING_BLOCKS));
                // Failing that, the last slot: an earlier one is better kept for the directory that it lies by.
                return Ok(siblings
                    .and_then(|blocks| bits.find(true, blocks))
                    .or_else(|| bits.find_last_set(area)));
            }
            let is_crowded = store.space.bookmarks.without_inode_room.contains(&group.0);
            if free_blocks == 0 || !has_room || is_crowded || group >= numbers_end {
                return Ok(None);
            }
            let address = store.allocate_in_zone(group, Zone::Inodes)?;
            if address.is_none() {
                store.space.bookmarks.without_inode_room.insert(group.0..group.0 + 1);
            }
            address.map(|address| store.begin_inode_block(address)).transpose()
        });
        if let Some(address) = found? {
            return Ok(address);
        }
        let kept = if is_root { None } else { self.allocate_in_groups_for_inodes(1)? };
        let address = kept.map_or_else(|| self.allocate_one(near), |run| Ok(run.start))?;
        self.begin_inode_block(address)
    }

    fn begin_inode_block(&mut self, address: BlockNo) -> Result<BlockNo> {
        self.transaction.create(address, BlockKind::Inodes)?;
        self.flip_bits(Bitmap::Inodes, address..address + 1, true)?;
        self.flip_bits(Bitmap::SpareSlots, address..address + 1, true)?;
        Ok(address)
    }

    /// Frees the slot of a file that has no blocks left and is on no list.
    pub fn free_inode(&mut self, number: InodeNo) -> Result<()> {
        let size = self.block_size();
        let (address, slot) = size.locate_inode(number);
        let block = self.transaction.modify(address, BlockKind::Inodes)?;
        block[slot * INODE_BYTES..][..INODE_BYTES].fill(0);
        let free_slots = size.inode_slots().filter(|&slot| Inode::is_free(block, slot)).count();
        if free_slots == 1 {
            self.flip_bits(Bitmap::SpareSlots, address..address + 1, true)?;
        } else if free_slots == size.inode_slots().len() {
            self.flip_bits(Bitmap::SpareSlots, address..address + 1, false)?;
            self.flip_bits(Bitmap::Inodes, address..address + 1, false)?;
            self.free(address..address + 1)?;
        }
        self.update_ledger(|ledger| add(&mut ledger.inodes, -1))
    }
}
