//! Finding the free runs to discard. The journal decides which of them are safe to (see `journal/discard.rs`).

use std::ops::Range;

use super::{Store, Volume};
use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockNo, Group};

/// No commit runs during a step, so a step is kept short: this many runs, of one group.
const RUNS_PER_STEP: usize = 32;

impl Volume {
    /// Discards the free runs within `blocks` that have `least_blocks` or more. Returns how many blocks that was.
    pub fn discard(&self, mut blocks: Range<BlockNo>, least_blocks: u64) -> Result<u64> {
        let layout = &self.journal.superblock().layout;
        blocks.end = blocks.end.min(layout.file_area(Group(layout.group_count() - 1)).end);
        let mut discarded_blocks = 0;
        while !blocks.is_empty() {
            discarded_blocks += self.journal.discard(|| {
                let (runs, reached) = self.transact(|store| store.withhold_runs(&blocks, least_blocks))?;
                blocks.start = reached;
                Ok(runs)
            })?;
        }
        Ok(discarded_blocks)
    }
}

impl Store<'_, '_> {
    /// Withholds the first free runs of `blocks`. Also returns where the next step begins.
    fn withhold_runs(
        &mut self,
        blocks: &Range<BlockNo>,
        least_blocks: u64,
    ) -> Result<(Vec<Range<BlockNo>>, BlockNo)> {
        let group = self.layout.group_of(blocks.start);
        let (area, next_group) = (self.layout.file_area(group), self.layout.group_start(Group(group.0 + 1)));
        let (mut from, end) = (blocks.start.max(area.start), blocks.end.min(area.end));
        let mut runs = Vec::new();
        // Where the bitmap is damaged, nothing is known to be free.
        let Some(bits) = self.searchable_bits(group, Bitmap::Used)? else { return Ok((runs, next_group)) };
        while from < end
            && let Some(start) = bits.find(false, from..end)
        {
            if runs.len() >= RUNS_PER_STEP {
                return Ok((runs, start));
            }
            from = bits.find(true, start..end).unwrap_or(end);
            runs.extend(self.transaction.withhold(start..from, least_blocks));
        }
        Ok((runs, next_group))
    }
}
