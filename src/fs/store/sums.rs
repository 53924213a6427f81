//! The checksums of a regular file's blocks.
//!
//! A sum counts only while its block is written. So it may be stored before the block is published, and is removed
//! only after the block has been freed.

use std::ops::Range;

use super::tree::Tree;
use super::{Budget, File, Store};
use crate::fs::error::Result;
use crate::fs::format::{FileBlock, Node, Sum, Sums};

/// A step ends after this many items, since each node that it finds uncached makes it begin anew.
const MAX_ITEMS_PER_STEP: usize = 128;

impl Store<'_, '_> {
    pub fn has_sums(&self) -> bool {
        self.transaction.superblock().has_sums()
    }

    /// The first `limit` of the items that could hold a sum of `blocks`.
    fn sum_items(&self, file: &File, blocks: &Range<FileBlock>, limit: usize) -> Result<Vec<Sums>> {
        let mut items = Vec::new();
        if self.has_sums() && !blocks.is_empty() {
            let last_key = Sums::key_of(FileBlock(blocks.end.0 - 1));
            self.scan(file, Tree::Content, Sums::key_of(blocks.start)..=last_key, |key, value| {
                items.push(Sums::parse(key, value)?);
                Ok((items.len() == limit).then_some(()))
            })?;
        }
        Ok(items)
    }

    /// One sum for each of `blocks`.
    pub fn sums(&self, file: &File, blocks: Range<FileBlock>) -> Result<Vec<Sum>> {
        let mut sums = vec![Sum::NONE; (blocks.end - blocks.start) as usize];
        for item in self.sum_items(file, &blocks, usize::MAX)? {
            for (block, sum) in item.iter().filter(|(block, _)| blocks.contains(block)) {
                sums[(block - blocks.start) as usize] = sum;
            }
        }
        Ok(sums)
    }

    fn item_around(&self, file: &File, block: FileBlock) -> Result<Sums> {
        Ok(self.sum_items(file, &(block..block + 1), 1)?.pop().unwrap_or_else(|| Sums::around(block)))
    }

    /// Gives the preallocated blocks around both ends of `blocks` the places for their sums, while there is still space.
    /// An item with one sum may be as large as a full one, and what a full disk keeps back is enough only for full ones.
    pub fn make_room_for_sums(&mut self, file: &mut File, blocks: Range<FileBlock>) -> Result<()> {
        if !self.has_sums()
            || Node::checked_before(&file.content_root).is_leaf()
            || self.available_blocks()? == 0
        {
            return Ok(());
        }
        self.budget = Budget::Emergency;
        for edge in
            [blocks.start, blocks.end].into_iter().flat_map(|end| [FileBlock(end.0.saturating_sub(1)), end])
        {
            if let Some(extent) = self.next_extent(file, edge)?.filter(|it| it.first <= edge && !it.written) {
                let mut item = self.item_around(file, edge)?;
                item.extend_towards(extent.end());
                self.put(file, Tree::Content, item.key(), item.value())?;
            }
        }
        Ok(())
    }

    /// Stores sums that all belong to one item. The caller saves the file.
    pub fn set_sums(&mut self, file: &mut File, sums: &[(FileBlock, Sum)]) -> Result<()> {
        assert!(self.has_sums(), "an older release would take the item for a damaged extent");
        let mut item = self.item_around(file, sums[0].0)?;
        sums.iter().for_each(|&(block, sum)| item.set(block, sum));
        if item.value().is_empty() { Ok(()) } else { self.put(file, Tree::Content, item.key(), item.value()) }
    }

    /// Removes the sums of a hole. Returns false if the step ended first.
    pub(super) fn free_sums(&mut self, file: &mut File, hole: &Range<FileBlock>) -> Result<bool> {
        let items = self.sum_items(file, hole, MAX_ITEMS_PER_STEP)?;
        let are_all = items.len() < MAX_ITEMS_PER_STEP;
        for old in items {
            let mut item = old.clone();
            item.clear(hole);
            if item == old {
                continue;
            } else if item.value().is_empty() {
                self.remove(file, Tree::Content, item.key())?;
            } else {
                self.put(file, Tree::Content, item.key(), item.value())?;
            }
            if self.transaction.is_step_full() {
                return Ok(false);
            }
        }
        Ok(are_all)
    }
}
