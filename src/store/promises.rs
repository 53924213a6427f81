//! Delayed allocation's accounts: blocks that a write was promised, and that have no address yet.
//!
//! A write either gets its promise or allocates at once. So ENOSPC comes from the write itself.

use std::ops::Range;

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::{File, Store};
use crate::error::Result;
use crate::format::{FileBlock, InodeNo};

#[derive(Default)]
pub struct Promises {
    files: FxHashMap<InodeNo, Promised>,
    total_blocks: u64,
}

#[derive(Default)]
struct Promised {
    blocks: RangeSet<FileBlock>,
    count: u64,
}

/// Takes effect when its transaction does.
pub struct PromiseChange {
    file: InodeNo,
    blocks: Range<FileBlock>,
    promised: bool,
}

impl Promises {
    pub fn total_blocks(&self) -> u64 {
        self.total_blocks
    }

    pub fn apply(&mut self, changes: Vec<PromiseChange>) {
        for PromiseChange { file, blocks, promised } in changes {
            let entry = self.files.entry(file).or_default();
            let length = blocks.end - blocks.start;
            let before = length - entry.blocks.gaps(&blocks).map(|gap| gap.end - gap.start).sum::<u64>();
            let after = if promised { length } else { 0 };
            if promised {
                entry.blocks.insert(blocks)
            } else {
                entry.blocks.remove(blocks)
            }
            entry.count = entry.count + after - before;
            self.total_blocks = self.total_blocks + after - before;
            if entry.count == 0 {
                self.files.remove(&file);
            }
        }
    }
}

impl Store<'_, '_> {
    /// Promises blocks for the holes in `blocks`, or returns false if space is too short to promise.
    pub fn promise(&mut self, file: &File, blocks: Range<FileBlock>) -> Result<bool> {
        let holes = self.holes(file, blocks)?;
        let needed_blocks: u64 = holes.iter().map(|hole| hole.end - hole.start).sum();
        if needed_blocks > 0 && self.available_blocks()? < 2 * needed_blocks {
            return Ok(false);
        }
        let promise = |blocks| PromiseChange { file: file.number, blocks, promised: true };
        self.promise_changes.extend(holes.into_iter().map(promise));
        Ok(true)
    }

    /// Ends the promise for blocks that now have an address, or no longer need one.
    pub fn settle(&mut self, file: InodeNo, blocks: Range<FileBlock>) {
        if !blocks.is_empty() && self.space.promises.files.contains_key(&file) {
            self.promise_changes.push(PromiseChange { file, blocks, promised: false });
        }
    }

    /// The blocks that a file has or was promised.
    pub fn blocks_held(&self, file: &File) -> u64 {
        let promised = self.space.promises.files.get(&file.number).map_or(0, |promised| promised.count);
        file.content_blocks.get() + u64::from(file.attribute_blocks) + promised
    }
}
