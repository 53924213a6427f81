//! Each group's bitmaps, kept in step with their counts in the group table.
//!
//! A bitmap whose count is 0 is never read, since mkfs did not write it. The first bit to be set creates it.

use std::ops::Range;

use zerocopy::{FromBytes, IntoBytes};

use super::Store;
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Bitmap, BlockKind, BlockNo, Corruption, Group, GroupCounts, HEADER_BYTES};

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

    /// The last block in `within` whose bit is set.
    pub fn find_last_set(&self, within: Range<BlockNo>) -> Option<BlockNo> {
        let (words, _) = self.block.as_ref()?.body().as_chunks::<8>();
        let bits = within.start - self.origin..within.end - self.origin;
        words_of(bits).rev().find_map(|(index, mask)| {
            let highest = (u64::from_le_bytes(words[index]) & mask).checked_ilog2()?;
            Some(self.origin + index as u64 * 64 + u64::from(highest))
        })
    }
}

/// The index of each word that holds any of `bits`, and a mask of those that it holds.
fn words_of(bits: Range<u64>) -> impl DoubleEndedIterator<Item = (usize, u64)> {
    (bits.start / 64..bits.end.div_ceil(64)).map(move |index| {
        let (before, after) =
            (bits.start.saturating_sub(index * 64), (index * 64 + 64).saturating_sub(bits.end));
        (index as usize, u64::MAX << before & u64::MAX >> after)
    })
}

fn counts_at(table: &[u8], offset: usize) -> GroupCounts {
    GroupCounts::read_from_prefix(&table[offset..]).expect("the layout puts counts within the block").0
}

impl Store<'_, '_> {
    fn counts(&self, group: Group) -> Result<GroupCounts> {
        let (address, offset) = self.layout.counts_of(group);
        Ok(counts_at(&self.transaction.read(address, BlockKind::GroupTable, None)?, offset))
    }

    /// Visits every group that is not full, from `first` onwards and round, until `visit` finds something.
    /// It is told how many blocks of the group are free, and how many have spare inode slots.
    pub(super) fn search_groups<T>(
        &mut self,
        first: Group,
        mut visit: impl FnMut(&mut Self, Group, u64, u64) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let mut table: Option<(BlockNo, Block)> = None;
        for mut rest in [first..Group(self.layout.group_count()), Group(0)..first] {
            while let Some(group) =
                Some(self.space.bookmarks.skip_full(rest.start)).filter(|at| *at < rest.end)
            {
                rest.start = Group(group.0 + 1);
                #[cfg(test)]
                super::tests::count_probe();
                let (address, offset) = self.layout.counts_of(group);
                let (_, block) = match table.take().filter(|(cached, _)| *cached == address) {
                    Some(cached) => table.insert(cached),
                    None => {
                        table.insert((address, self.transaction.read(address, BlockKind::GroupTable, None)?))
                    }
                };
                let [used, _, spare] = counts_at(block, offset).0.map(u64::from);
                let area = self.layout.file_area(group);
                let free_blocks = (area.end - area.start).saturating_sub(used);
                if free_blocks == 0 && spare == 0 {
                    self.space.bookmarks.set_full(group, true);
                } else if let Some(found) = visit(self, group, free_blocks, spare)? {
                    return Ok(Some(found));
                }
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

    pub(super) fn bits(&self, group: Group, bitmap: Bitmap) -> Result<Bits> {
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
        assert!(
            blocks.start < blocks.end && blocks.end <= self.layout.file_area(group).end,
            "{blocks:?} leaves its group"
        );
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
        let (words, _) = block[HEADER_BYTES..].as_chunks_mut::<8>();
        for (index, mask) in words_of(blocks.start - origin..blocks.end - origin) {
            words[index] = (u64::from_le_bytes(words[index]) ^ mask).to_le_bytes();
        }
        self.space.bookmarks.set_full(group, false);
        if matches!((bitmap, set), (Bitmap::Used, false) | (Bitmap::SpareSlots, true)) {
            self.space.bookmarks.note_inode_room(group);
        }
        if self.changed_groups.last() != Some(&group) {
            self.changed_groups.push(group);
        }
        let (table, offset) = self.layout.counts_of(group);
        let table = self.transaction.modify(table, BlockKind::GroupTable)?;
        table[offset..][..size_of::<GroupCounts>()].copy_from_slice(counts.as_bytes());
        Ok(())
    }
}
