//! Bridging the short gaps between blocks that are written together, with the blocks that lie there already.
//!
//! A head that skips a few blocks may lose a turn, and one that writes them again does not. Writing a block
//! over itself is safe at any moment, because the disk writes each sector whole or not at all.
//!
//! Invariants:
//! - Only cached metadata with a good checksum is written again, so a faulty read is never made permanent.
//! - No other write to a bridge's blocks is under way while the bridge exists.

use std::ops::Range;

use super::{Block, BlockRun, Cache, CacheState};
use crate::disk::Content;
use crate::fs::error::Error;
use crate::fs::format::{BlockKind, BlockNo};

const MAX_BRIDGE_BLOCKS: u64 = 8;

impl Cache {
    /// As [`Cache::write_sorted`], but with bridges if the disk has a head. Only one thread may call it at a time.
    #[must_use]
    pub fn write_bridged(&self, runs: &mut [BlockRun]) -> Vec<(Range<BlockNo>, Error)> {
        if !self.disk.hints().rewards_batching {
            return self.write_sorted(runs);
        }
        runs.sort_unstable_by_key(|run| run.address);
        let mut bridges = Vec::new();
        for pair in runs.windows(2) {
            let gap = self.blocks_of(&pair[0]).end..pair[1].address;
            if (1..=MAX_BRIDGE_BLOCKS).contains(&(gap.end - gap.start)) {
                bridges.extend(self.claim_bridge(&mut self.state.lock(), gap).into_iter().flatten());
            }
        }
        let content = |block: &Block| block.kind().map_or(Content::Unknown, BlockKind::content);
        let again = bridges.iter().map(|(address, block)| BlockRun::new(*address, block, content(block)));
        let mut all: Vec<_> = again.chain(runs.iter().copied()).collect();
        let failed = self.write_in_one_sweep(&mut all, |run| self.send(run, self.state.lock()));
        let is_written = |address: &BlockNo| !failed.iter().any(|(span, _)| span.contains(address));
        self.keep(bridges.into_iter().filter(|(address, _)| is_written(address)));
        self.state.lock().bridges.clear();
        self.transfer_ended.notify_all();
        failed
    }

    /// Returns the blocks of `gap`, if all may be written again, and keeps other writers from them.
    fn claim_bridge(&self, state: &mut CacheState, gap: Range<BlockNo>) -> Option<Vec<(BlockNo, Block)>> {
        if state.writes.iter().any(|write| write.start < gap.end && gap.start < write.end) {
            return None;
        }
        let sound = |address| {
            let mut block = state.resident.peek(address)?.clone();
            block.verify(address, self.checksum_seed).ok().map(|()| (address, block))
        };
        let blocks = (gap.start.0..gap.end.0).map(BlockNo).map(sound).collect::<Option<_>>()?;
        state.bridges.insert(gap);
        Some(blocks)
    }
}
