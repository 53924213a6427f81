//! Repair's block allocator. It hands out blocks that the scan found unused and that are not known to be bad,
//! each at most once.
//!
//! Blocks that the bitmaps also mark free go first, because the others may hold nodes that a later stage can
//! recover.

use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockNo, Group};
use crate::fs::fsck::block_set::{BlockSet, blocks_in};
use crate::fs::fsck::scan::Scan;

pub struct FreeSpace<'a> {
    scan: &'a Scan<'a>,
    /// Two passes over the groups. The first skips blocks that the stored bitmap marks used.
    visits: Range<u64>,
    /// Found free and not yet given out.
    found: Vec<BlockNo>,
    /// Every block that was ever in `found`, and the broken nodes that were taken over.
    seen: BlockSet,
}

impl<'a> FreeSpace<'a> {
    pub fn new(scan: &'a Scan<'a>) -> Self {
        let layout = &scan.volume.layout;
        Self { scan, visits: 0..2 * layout.group_count(), found: Vec::new(), seen: BlockSet::new(layout) }
    }

    /// How many blocks can be taken, counting no further than `wanted`.
    pub fn available(&mut self, wanted: usize) -> Result<usize> {
        while self.found.len() < wanted
            && let Some(visit) = self.visits.next()
        {
            self.visit(visit)?;
        }
        Ok(self.found.len().min(wanted))
    }

    fn visit(&mut self, visit: u64) -> Result<()> {
        let (scan, layout) = (self.scan, &self.scan.volume.layout);
        let group = Group(visit % layout.group_count());
        let area = layout.file_area(group);
        if u64::from(scan.used.count_in(group)) == area.end - area.start {
            return Ok(());
        }
        let mut avoided = BlockSet::new(layout);
        if visit < layout.group_count() {
            let stored = scan.volume.bitmap(group, Bitmap::Used, scan.counts[group.0 as usize])?;
            for block in blocks_in(stored.unwrap_or_default(), layout.group_start(group)) {
                avoided.insert(block);
            }
        }
        let is_free = |block| ![&scan.used, &scan.broken, &avoided].iter().any(|set| set.contains(block));
        let blocks = (area.start.0..area.end.0).rev().map(BlockNo);
        let free = blocks.filter(|&block| is_free(block) && !scan.volume.medium.is_bad(block));
        self.found.splice(0..0, free.filter(|&block| self.seen.insert(block)));
        Ok(())
    }

    pub fn take(&mut self) -> Result<Option<BlockNo>> {
        self.available(1)?;
        Ok(self.found.pop())
    }

    /// Lets a tree reuse the block of one of its bad nodes. Returns false if anything else uses the block.
    pub fn take_over(&mut self, block: BlockNo) -> bool {
        self.scan.broken.contains(block) && !self.scan.used.contains(block) && self.seen.insert(block)
    }
}
