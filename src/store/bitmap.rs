//! Each group's bitmaps, kept in step with their counts in the group table.
//!
//! A bitmap whose count is 0 is never read, since mkfs did not write it. The first bit to be set creates it.

use std::ops::Range;

use zerocopy::{FromBytes, IntoBytes};

use super::Store;
use crate::cache::Block;
use crate::error::{Error, Result};
use crate::format::{Bitmap, BlockKind, BlockNo, Corruption, Group, GroupCounts, HEADER_BYTES};

/// One bitmap, to search.
pub struct Bits {
    /// `None` when no bit is set.
    block: Option<Block>,
    /// The block that bit 0 stands for.
    origin: BlockNo,
}

impl Bits {
    /// The first block in `within` whose bit is `wanted`.
    pub fn find(&self, wanted: bool, within: Range<BlockNo>) -> Option<BlockNo> {
        let Some(block) = &self.block else { return (!wanted && !within.is_empty()).then_some(within.start) };
        let (words, _) = block.body().as_chunks::<8>();
        let (start, end) = (within.start - self.origin, within.end - self.origin);
        let flip = if wanted { 0 } else { u64::MAX };
        let mut mask = u64::MAX << (start % 64);
        for index in start / 64..end.div_ceil(64) {
            let matches = (u64::from_le_bytes(words[index as usize]) ^ flip) & mask;
            if matches != 0 {
                let bit = index * 64 + u64::from(matches.trailing_zeros());
                return (bit < end).then_some(self.origin + bit);
            }
            mask = u64::MAX;
        }
        None
    }
}

fn counts_at(table: &[u8], offset: usize) -> GroupCounts {
    GroupCounts::read_from_prefix(&table[offset..]).expect("the layout puts counts within the block").0
}

impl Store<'_, '_> {
    fn counts(&self, group: Group) -> Result<GroupCounts> {
        let (address, offset) = self.layout.counts_of(group);
        Ok(counts_at(&self.transaction.read(address, BlockKind::GroupTable, None)?, offset))
    }

    /// Visits every group once, from `first` onwards and round, until `visit` finds something.
    /// It is told how many blocks of the group are free, and how many have spare inode slots.
    pub(super) fn search_groups<T>(
        &mut self,
        first: Group,
        mut visit: impl FnMut(&mut Self, Group, u64, u64) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut table: Option<(BlockNo, Block)> = None;
        for group in (first.0..self.layout.group_count()).chain(0..first.0).map(Group) {
            let (address, offset) = self.layout.counts_of(group);
            let (_, block) = match table.take().filter(|(cached, _)| *cached == address) {
                Some(cached) => table.insert(cached),
                None => table.insert((address, self.transaction.read(address, BlockKind::GroupTable, None)?)),
            };
            let [used, _, spare] = counts_at(block, offset).0.map(u64::from);
            let area = self.layout.file_area(group);
            if let Some(found) = visit(self, group, (area.end - area.start).saturating_sub(used), spare)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// A bitmap to search, or `None` if it is damaged or unreadable: the other groups may still have room.
    pub(super) fn searchable_bits(&mut self, group: Group, bitmap: Bitmap) -> Result<Option<Bits>> {
        match self.bits(group, bitmap) {
            Err(error @ (Error::Damaged { .. } | Error::Disk(_))) => {
                if self.space.bad_groups.insert(group) {
                    log::error!("nothing is allocated from group {}: {error}", group.0);
                    self.space.sound_free_blocks = 0;
                }
                self.bad_bitmap = Some(error);
                Ok(None)
            }
            bits => bits.map(Some),
        }
    }

    fn bits(&self, group: Group, bitmap: Bitmap) -> Result<Bits> {
        let block = match self.counts(group)?.0[bitmap as usize].get() {
            0 => None,
            _ => Some(self.transaction.read(self.layout.bitmap(group, bitmap), BlockKind::Bitmap, None)?),
        };
        Ok(Bits { block, origin: self.layout.group_start(group) })
    }

    pub(super) fn is_set(&self, bitmap: Bitmap, block: BlockNo) -> Result<bool> {
        Ok(self.bits(self.layout.group_of(block), bitmap)?.find(true, block..block + 1).is_some())
    }

    /// Sets or clears the bits of `blocks`, which lie in one group and must all be the other way now.
    pub(super) fn flip_bits(&mut self, bitmap: Bitmap, blocks: Range<BlockNo>, set: bool) -> Result<()> {
        let group = self.layout.group_of(blocks.start);
        let address = self.layout.bitmap(group, bitmap);
        let mut counts = self.counts(group)?;
        let (count, flipped) = (&mut counts.0[bitmap as usize], (blocks.end - blocks.start) as u32);
        let new_count = if set { count.get().checked_add(flipped) } else { count.get().checked_sub(flipped) };
        let already_so = self.bits(group, bitmap)?.find(set, blocks.clone());
        let (Some(new_count), None) = (new_count, already_so) else {
            return Err(Error::damaged(address, Corruption::Bitmap));
        };
        let block = match std::mem::replace(count, new_count.into()).get() {
            0 => self.transaction.create(address, BlockKind::Bitmap)?,
            _ => self.transaction.modify(address, BlockKind::Bitmap)?,
        };
        let origin = self.layout.group_start(group);
        for bit in (blocks.start - origin) as usize..(blocks.end - origin) as usize {
            block[HEADER_BYTES + bit / 8] ^= 1 << (bit % 8);
        }
        let (table, offset) = self.layout.counts_of(group);
        let table = self.transaction.modify(table, BlockKind::GroupTable)?;
        table[offset..][..size_of::<GroupCounts>()].copy_from_slice(counts.as_bytes());
        Ok(())
    }
}
