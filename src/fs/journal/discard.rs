//! Telling the disk which blocks hold nothing, so that it can give their space back.
//!
//! A discard destroys a block's contents as a write would, so it follows the rule for reusing a block:
//! - a block is discarded only once no crash could give it back to its last owner;
//! - a block that the journal still holds is left until a checkpoint has written it, which would undo the discard;
//! - while a block is being discarded it counts as *freeing*, so nothing is allocated there. The log is locked
//!   meanwhile. So no commit releases the block early, and an allocation that needs it waits as for any commit.

use std::ops::Range;

use rangemap::RangeSet;

use super::{Journal, JournalState, Transaction};
use crate::fs::error::Result;
use crate::fs::format::BlockNo;

impl JournalState {
    /// The stretches of `free` that may be discarded now.
    fn discardable(&self, free: &Range<BlockNo>) -> Vec<Range<BlockNo>> {
        let waiting = [&self.freed, &self.freeing].into_iter().flat_map(|set| set.overlapping(free).cloned());
        let logged = self.logged.range(free.clone()).map(|(&address, _)| address..address + 1);
        RangeSet::from_iter(waiting.chain(logged)).gaps(free).collect()
    }
}

impl Transaction<'_> {
    /// Keeps from the allocator, and returns, those stretches of a free run that may be discarded and have
    /// `least_blocks`. Only for a transaction inside [`Journal::discard`].
    pub fn withhold(&mut self, free: Range<BlockNo>, least_blocks: u64) -> Vec<Range<BlockNo>> {
        let mut runs = self.state.discardable(&free);
        runs.retain(|run| run.end - run.start >= least_blocks);
        self.changes.withheld.extend_from_slice(&runs);
        runs
    }
}

impl Journal {
    /// Discards the runs that `choose` has [withheld](Transaction::withhold), and returns how many blocks they have.
    pub fn discard(&self, choose: impl FnOnce() -> Result<Vec<Range<BlockNo>>>) -> Result<u64> {
        let _no_commit = self.log.lock();
        self.check_writable()?;
        let (runs, layout) = (choose()?, &self.superblock.layout);
        let outcome = runs.iter().try_for_each(|run| {
            let length_bytes = (run.end - run.start) as usize * layout.block_size().bytes();
            self.cache.disk().discard(layout.sector_of(run.start), length_bytes)
        });
        let mut state = self.state.lock();
        let mut still_freeing = state.freeing.clone();
        runs.iter().for_each(|run| still_freeing.remove(run.clone()));
        state.release_freeing(still_freeing);
        outcome?;
        Ok(runs.iter().map(|run| run.end - run.start).sum())
    }

    /// Starts or stops keeping a list of freed blocks for [`Journal::take_freed`].
    pub fn remember_freed(&self, is_on: bool) {
        self.state.lock().undiscarded = is_on.then(RangeSet::new);
    }

    /// Whether remembered blocks wait only for the last commit mark to be flushed.
    pub fn has_freed_to_discard(&self) -> bool {
        let state = self.state.lock();
        state.undiscarded.is_some() && !state.freeing.is_empty()
    }

    /// Hands over the remembered blocks that need wait no longer. Some may have been allocated again.
    pub fn take_freed(&self) -> Vec<Range<BlockNo>> {
        let mut state = self.state.lock();
        let Some(mut remembered) = state.undiscarded.take() else { return Vec::new() };
        let ready: Vec<_> = remembered.iter().flat_map(|run| state.discardable(run)).collect();
        ready.iter().for_each(|run| remembered.remove(run.clone()));
        state.undiscarded = Some(remembered);
        ready
    }
}
