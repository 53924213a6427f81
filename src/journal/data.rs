//! File data on its way to and from the disk. Most goes straight to its home; some has to be logged.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Journal;
use crate::cache::{Block, Reading, Run};
use crate::disk::Tag;
use crate::error::{Error, Result};
use crate::format::BlockNo;

/// Above this, writing data twice costs more than the seek and the flush that it saves.
const MAX_LOGGED_BYTES: usize = 256 << 10;

/// The way that file data should take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Home,
    /// Into the next record, so that an fsync is one sequential write.
    Logged,
}

impl Journal {
    /// The quicker way for this much data, when a commit follows at once.
    pub fn route_before_commit(&self, blocks: usize) -> Route {
        let limit = MAX_LOGGED_BYTES / self.superblock.layout.block_size().bytes();
        // Somebody who aimed a fault at a file expects its fsync to meet it.
        let is_logged =
            blocks <= limit.min(self.running_limit() / 2) && !self.cache.disk().hints().has_aimed_faults;
        if is_logged { Route::Logged } else { Route::Home }
    }

    /// The newest versions of those of `blocks` that are not home.
    fn held_within(&self, blocks: Range<BlockNo>) -> Vec<(BlockNo, Block)> {
        let state = self.state.lock();
        let only_logged =
            state.logged.range(blocks.clone()).filter(|(at, _)| !state.running.contains_key(at));
        only_logged.chain(state.running.range(blocks)).map(|(&at, block)| (at, block.clone())).collect()
    }

    /// Consecutive blocks of a file without a copy, where that is possible.
    pub fn borrow_data(&self, blocks: Range<BlockNo>, tag: Tag) -> Result<Option<&[u8]>> {
        if !self.held_within(blocks.clone()).is_empty() {
            return Ok(None);
        }
        self.cache.borrow_data(blocks.start, (blocks.end - blocks.start) as usize, tag)
    }

    /// Fills `buffer` with consecutive blocks of a file.
    pub fn read_data(&self, first: BlockNo, buffer: &mut [u8], reading: &Reading) -> Result<()> {
        let block_bytes = self.superblock.layout.block_size().bytes();
        let count = buffer.len() / block_bytes;
        let held = self.held_within(first..first + count as u64);
        if held.len() == count {
            self.cache.count_hits(first, count, reading.tag);
        } else {
            self.cache.read_data(first, buffer, reading)?;
        }
        for (address, block) in held {
            buffer[(address - first) as usize * block_bytes..][..block_bytes].copy_from_slice(&block);
        }
        Ok(())
    }

    /// Writes file data. It is durable after the next commit. Nobody else may be writing the same blocks.
    pub fn write_data(&self, runs: &[Run], route: Route) -> Result<()> {
        let (mut home, logged) = self.divide(runs, route)?;
        for run in logged {
            self.transact(|transaction| transaction.put_data(run.address, Block::raw(run.bytes)))?;
        }
        if home.is_empty() {
            return Ok(());
        }
        let written = self.cache.write_sorted(&mut home);
        self.data_unflushed.store(true, SeqCst);
        written
    }

    /// Splits runs into those that may go home, and single blocks that must be logged.
    fn divide<'a>(&self, runs: &[Run<'a>], route: Route) -> Result<(Vec<Run<'a>>, Vec<Run<'a>>)> {
        let block_bytes = self.superblock.layout.block_size().bytes();
        let state = self.state.lock();
        if state.read_only {
            return Err(state.failure.clone().unwrap_or(Error::ReadOnly));
        }
        let (mut home, mut logged) = (Vec::with_capacity(runs.len()), Vec::new());
        for run in runs {
            let blocks = self.cache.blocks_of(run);
            let is_held = [&state.running, &state.logged]
                .iter()
                .any(|held| held.range(blocks.clone()).next().is_some());
            if route == Route::Home && !is_held {
                home.push(*run);
                continue;
            }
            for (address, bytes) in (blocks.start.0..).map(BlockNo).zip(run.bytes.chunks(block_bytes)) {
                let goes_home = route == Route::Home && state.newest(address).is_none();
                if goes_home { &mut home } else { &mut logged }.push(Run { address, bytes, tag: run.tag });
            }
        }
        Ok((home, logged))
    }
}
