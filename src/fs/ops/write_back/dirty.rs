//! What was written to one file and is not on the disk yet.
//!
//! Pages go by their place in the file. They get a place on the disk only when they are written
//! behind, when it is known how many there are; a file that is deleted before then never gets one.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::time::Instant;

use crate::fs::cache::Block;
use crate::fs::format::{BlockSize, FileBlock};

#[derive(Default)]
pub struct DirtyPages {
    pages: BTreeMap<FileBlock, Block>,
    /// The offset after the last byte written. The file is at least this long, whatever its inode says.
    end_offset: u64,
    first_write: Option<Instant>,
}

impl DirtyPages {
    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    pub fn end_offset(&self) -> u64 {
        self.end_offset
    }

    /// Since when the file has had pages without a break, if it has any.
    pub fn dirty_since(&self) -> Option<Instant> {
        self.first_write.filter(|_| !self.is_empty())
    }

    pub fn range(&self, blocks: impl RangeBounds<FileBlock>) -> impl Iterator<Item = (FileBlock, &Block)> {
        self.pages.range(blocks).map(|(&index, page)| (index, page))
    }

    /// The first block from `first` on that has no page.
    pub fn end_of_run(&self, first: FileBlock) -> FileBlock {
        let run = self.range(first..).zip(first.0..).take_while(|&((index, _), next)| index.0 == next);
        first + run.count() as u64
    }

    /// The pages as they are now. Later writes replace pages and leave these alone.
    pub fn snapshot(&self, blocks: impl RangeBounds<FileBlock>) -> Vec<(FileBlock, Block)> {
        self.range(blocks).map(|(index, page)| (index, page.clone())).collect()
    }

    /// Takes the pages of a write that ended at `end_offset`.
    pub fn add(&mut self, pages: Vec<(FileBlock, Block)>, end_offset: u64) {
        if self.is_empty() {
            self.first_write = Some(Instant::now());
        }
        self.pages.extend(pages);
        self.end_offset = self.end_offset.max(end_offset);
    }

    /// Lets go of the pages of a snapshot, except those that were written again since.
    pub fn retire(&mut self, snapshot: &[(FileBlock, Block)]) {
        for (index, page) in snapshot {
            if self.pages.get(index).is_some_and(|current| current.is_same_version(page)) {
                self.pages.remove(index);
            }
        }
        if self.pages.is_empty() {
            self.end_offset = 0;
        }
    }

    pub fn remove(&mut self, blocks: impl RangeBounds<FileBlock>) {
        self.retire(&self.snapshot(blocks));
    }

    /// Drops the pages that lie wholly past a file's new size.
    pub fn truncate(&mut self, size: u64, block_size: BlockSize) {
        self.pages.split_off(&block_size.end_block(size));
        self.end_offset = if self.pages.is_empty() { 0 } else { self.end_offset.min(size) };
    }
}
