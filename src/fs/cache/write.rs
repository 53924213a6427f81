//! Writing blocks to their homes: sorted by address, with neighbours merged into one request.
//!
//! Nothing here flushes. A write drops the cached copies of its blocks, so the cache is never stale.

use std::ops::Range;

use parking_lot::MutexGuard;

use super::{Block, Cache, CacheState};
use crate::disk::{Content, Tag};
use crate::fs::error::{Error, Result};
use crate::fs::format::BlockNo;

/// Merging costs a copy, so requests grow only to a size that the processor's cache holds.
const MAX_MERGED_BYTES: usize = 512 << 10;

/// Whole blocks, and where they go.
#[derive(Clone, Copy)]
pub struct BlockRun<'a> {
    pub address: BlockNo,
    pub bytes: &'a [u8],
    pub tag: Tag,
}

impl<'a> BlockRun<'a> {
    /// A run that belongs to no particular file.
    pub fn new(address: BlockNo, bytes: &'a [u8], content: Content) -> Self {
        Self { address, bytes, tag: Tag::of(content) }
    }
}

impl Cache {
    /// Writes runs that do not overlap, in one sweep of the head. Only runs with the same tag merge.
    /// Returns the requests that failed; one that fails does not keep the others from being written.
    #[must_use]
    pub fn write_sorted(&self, runs: &mut [BlockRun]) -> Vec<(Range<BlockNo>, Error)> {
        self.write_in_one_sweep(runs, |run| self.write(run))
    }

    pub(super) fn write_in_one_sweep(
        &self,
        runs: &mut [BlockRun],
        write: impl Fn(BlockRun) -> Result<()>,
    ) -> Vec<(Range<BlockNo>, Error)> {
        runs.sort_unstable_by_key(|run| run.address);
        debug_assert!(runs.is_sorted_by(|a, b| self.blocks_of(a).end <= b.address), "the runs overlap");
        let (mut merged, mut sent) = (Vec::new(), Vec::new());
        let mut rest = &*runs;
        while let [first, ..] = rest {
            let (neighbours, later) = rest.split_at(self.mergeable(rest));
            let mut request = *first;
            if neighbours.len() > 1 {
                merged.clear();
                neighbours.iter().for_each(|run| merged.extend_from_slice(run.bytes));
                request.bytes = &merged;
            }
            sent.push((self.blocks_of(&request), request.tag, write(request)));
            rest = later;
        }
        // All requests are sent before any is awaited, so a server's round trips overlap.
        let failure = |(blocks, tag, result): (Range<BlockNo>, Tag, Result<()>)| {
            let result = result.and_then(|()| self.confirm(&blocks, tag));
            result.err().map(|error| (blocks, error))
        };
        sent.into_iter().filter_map(failure).collect()
    }

    /// Waits for a remote disk's answer to a data write, so that a failure is charged to the right file.
    fn confirm(&self, blocks: &Range<BlockNo>, tag: Tag) -> Result<()> {
        if tag.content == Content::Data {
            let length_bytes = (blocks.end - blocks.start) as usize * self.block_bytes();
            self.disk.confirm(self.layout.sector_of(blocks.start), length_bytes)?;
        }
        Ok(())
    }

    /// How many of the first `runs` make one request.
    fn mergeable(&self, runs: &[BlockRun]) -> usize {
        let mut total_bytes = runs[0].bytes.len();
        let joins = |pair: &&[BlockRun]| {
            total_bytes += pair[1].bytes.len();
            self.blocks_of(&pair[0]).end == pair[1].address
                && pair[0].tag == pair[1].tag
                && total_bytes <= MAX_MERGED_BYTES
        };
        1 + runs.windows(2).take_while(joins).count()
    }

    /// Writes one run and drops its cached copies, even on failure, when the blocks' contents are unknown.
    /// File data goes through [`Cache::write_sorted`], which waits for the outcome.
    pub fn write(&self, run: BlockRun) -> Result<()> {
        let mut state = self.state.lock();
        // A bridge that came later would put the old contents back.
        while state.bridges.overlaps(&self.blocks_of(&run)) {
            self.transfer_ended.wait(&mut state);
        }
        self.send(run, state)
    }

    /// Carries out a write, which is listed meanwhile so that no bridge is built over it.
    pub(super) fn send(&self, run: BlockRun, mut state: MutexGuard<CacheState>) -> Result<()> {
        assert!(run.bytes.len().is_multiple_of(self.block_bytes()), "a run is whole blocks");
        let written = self.blocks_of(&run);
        state.writes.push(written.clone());
        let first = self.layout.sector_of(run.address);
        let result = MutexGuard::unlocked(&mut state, || self.disk.write(first, run.bytes, run.tag));
        let index = state.writes.iter().position(|write| *write == written);
        state.writes.swap_remove(index.expect("a write is removed only by its writer"));
        (written.start.0..written.end.0).for_each(|number| state.resident.remove(BlockNo(number)));
        // A read in progress may return the old contents, and must not cache them.
        for load in &mut state.loads {
            if load.span.start < written.end && written.start < load.span.end {
                load.overtaken.push(written.clone());
            }
        }
        Ok(result?)
    }

    /// Keeps blocks that were just written, since they may well be read again.
    pub fn keep(&self, written: impl IntoIterator<Item = (BlockNo, Block)>) {
        let mut state = self.state.lock();
        for (address, block) in written {
            // The writer's own clone would keep the block from being evicted.
            state.resident.insert(address, if self.is_small() { block.unshared() } else { block });
        }
        self.evict(&mut state);
    }

    /// The addresses that a run covers.
    pub fn blocks_of(&self, run: &BlockRun) -> Range<BlockNo> {
        run.address..run.address + (run.bytes.len() / self.block_bytes()) as u64
    }
}
