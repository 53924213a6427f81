//! Reading and writing file data.
//!
//! Data normally goes straight to its home address, and the next commit flushes it before the record that
//! points to it (ext4's `data=ordered`). It goes into the record instead (`data=journal`) in these cases:
//! - a small write is about to be fsynced, and logging it saves a seek and a flush;
//! - the journal already has a version of the block, which a replay would put over a write in place;
//! - a short overwrite must reach the disk together with its checksum;
//! - a crash could show the write, though it must not reach the disk yet.
//!
//! A block that is running or logged is *pinned*: it stays in memory, and a read must prefer it to its home.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use super::Journal;
use crate::disk::{Logging, Tag};
use crate::fs::cache::{Block, BlockRun, Reading};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, BlockSize, Corruption, FileBlock};

/// Above this, writing data twice costs more than the seek and the flush that it saves.
const MAX_LOGGED_BYTES: usize = 256 << 10;

/// The way that file data should take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Home,
    /// Into the next record, so that an fsync is one sequential write.
    Logged,
    /// Home only for blocks that read as zeros until the next commit, so that a crash before it shows nothing.
    Hidden,
}

/// Consecutive blocks of one extent, with their new contents.
#[derive(Clone, Copy)]
pub struct DataRun<'a> {
    pub first: FileBlock,
    pub run: BlockRun<'a>,
    /// The extent is written already, so the file shows whatever reaches these blocks.
    pub overwrites: bool,
}

impl DataRun<'_> {
    pub fn end(&self, size: BlockSize) -> FileBlock {
        self.first + (self.run.bytes.len() / size.bytes()) as u64
    }

    /// One run for each block.
    pub fn blocks(self, size: BlockSize) -> impl Iterator<Item = Self> {
        (0..).zip(self.run.bytes.chunks(size.bytes())).map(move |(number, bytes)| {
            let run = BlockRun { address: self.run.address + number, bytes, ..self.run };
            Self { first: self.first + number, run, ..self }
        })
    }
}

/// A block of a file that goes through the journal.
pub struct LoggedData {
    pub index: FileBlock,
    pub address: BlockNo,
    pub block: Block,
}

impl Journal {
    /// The most data that one write-out should log.
    pub fn max_logged_blocks(&self) -> usize {
        (MAX_LOGGED_BYTES / self.superblock.layout.block_size().bytes()).min(self.running_limit() / 2)
    }

    /// Chooses the quicker route for `blocks` blocks of data that a commit will follow at once.
    pub fn route_before_commit(&self, blocks: usize) -> Route {
        // While stranded blocks crowd the journal, data goes home, where a failed write affects only its file.
        let has_room = self.stranded_blocks.load(SeqCst) <= self.capacity_blocks / 16;
        let is_logged = has_room && blocks <= self.max_logged_blocks();
        if is_logged { Route::Logged } else { Route::Home }
    }

    /// The route for `blocks` blocks of data that are in another operation's way, though nothing has asked to sync them.
    pub fn route_unasked(&self, blocks: usize) -> Route {
        if self.route_before_commit(blocks) == Route::Logged { Route::Logged } else { Route::Hidden }
    }

    /// The newest versions of those of `blocks` that are not home.
    fn pinned_within(&self, blocks: Range<BlockNo>) -> Vec<(BlockNo, Block)> {
        let state = self.state.lock();
        let only_logged =
            state.logged.range(blocks.clone()).filter(|(at, _)| !state.running.contains_key(at));
        only_logged.chain(state.running.range(blocks)).map(|(&at, block)| (at, block.clone())).collect()
    }

    /// Fills `buffer` with consecutive blocks of a file.
    pub fn read_data(&self, first: BlockNo, buffer: &mut [u8], reading: &Reading) -> Result<()> {
        self.read_data_by(first, buffer, reading.tag, |first, buffer| {
            self.cache.read_data(first, buffer, reading)
        })
    }

    fn read_data_by(
        &self,
        first: BlockNo,
        buffer: &mut [u8],
        tag: Tag,
        read_home: impl Fn(BlockNo, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let block_bytes = self.superblock.layout.block_size().bytes();
        let count = buffer.len() / block_bytes;
        if count > 0 && self.untrusted.overlaps(&(first..first + count as u64)) {
            return Err(Error::damaged(first, Corruption::JournalRecord));
        }
        let pinned = self.pinned_within(first..first + count as u64);
        if pinned.len() == count {
            self.cache.count_pinned_hits(first, count, tag);
        } else if let Err(error) = read_home(first, buffer) {
            if pinned.is_empty() || matches!(error, Error::WouldBlock) {
                return Err(error);
            }
            // The bad sector may be at the home of a block that the journal holds.
            for (address, block) in (first.0..).map(BlockNo).zip(buffer.chunks_mut(block_bytes)) {
                if pinned.iter().all(|&(at, _)| at != address) {
                    read_home(address, block)?;
                }
            }
        }
        for (address, block) in pinned {
            buffer[(address - first) as usize * block_bytes..][..block_bytes].copy_from_slice(&block);
        }
        Ok(())
    }

    /// Fills `buffer` with what a restart would find in consecutive blocks of a file, whatever the cache holds.
    pub fn read_stored_data(&self, first: BlockNo, buffer: &mut [u8], tag: Tag) -> Result<()> {
        self.read_data_by(first, buffer, tag, |first, buffer| self.cache.read_past(first, buffer, tag))
    }

    /// Splits one file's runs into those that may go home, and the blocks that the caller must put in a transaction.
    /// The caller makes sure that no other thread is writing the same blocks.
    pub fn route_data<'a>(
        &self,
        runs: &[DataRun<'a>],
        route: Route,
    ) -> Result<(Vec<DataRun<'a>>, Vec<LoggedData>)> {
        // A fault that forges data strikes as it is logged, which is before it is summed.
        let (home, mut logged) =
            self.divide(runs, if self.cache.disk().forges_writes() { Route::Logged } else { route })?;
        if !logged.is_empty() && self.before_logging(&mut logged, runs[0].run.tag)? == Logging::Declined {
            return self.divide(runs, Route::Home);
        }
        Ok((home, logged))
    }

    /// Writes runs that [`Journal::route_data`] has let go home. They are durable after the next commit.
    pub fn write_data(&self, runs: &[DataRun]) -> Result<()> {
        if runs.is_empty() {
            return Ok(());
        }
        let failed = self.cache.write_sorted(&mut Vec::from_iter(runs.iter().map(|data| data.run)));
        // Set after the write, so that a commit which clears the flag flushes this data too.
        self.data_unflushed.store(true, SeqCst);
        failed.into_iter().next().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Lets the disk apply its injected faults to data that is about to be logged. A fault may stall, so the
    /// caller must not have the journal locked.
    pub fn before_logging(&self, blocks: &mut [LoggedData], tag: Tag) -> Result<Logging> {
        let layout = &self.superblock.layout;
        let mut homes: Vec<_> =
            blocks.iter_mut().map(|data| (layout.sector_of(data.address), data.block.bytes_mut())).collect();
        Ok(self.cache.disk().before_logging(&mut homes, tag)?)
    }

    /// Splits runs into those that may go home, and single blocks that must be logged.
    fn divide<'a>(&self, runs: &[DataRun<'a>], route: Route) -> Result<(Vec<DataRun<'a>>, Vec<LoggedData>)> {
        let state = self.state.lock();
        if state.read_only {
            return Err(state.failure.clone().unwrap_or(Error::ReadOnly));
        }
        let (mut home, mut logged) = (Vec::with_capacity(runs.len()), Vec::new());
        for &data in runs {
            let blocks = self.cache.blocks_of(&data.run);
            assert!(
                blocks.start > self.superblock.layout.ledger(),
                "file data is written outside the file areas"
            );
            let may_go_home = |blocks: Range<BlockNo>| {
                (route == Route::Home || (route == Route::Hidden && !data.overwrites))
                    && [&state.running, &state.logged]
                        .iter()
                        .all(|stage| stage.range(blocks.clone()).next().is_none())
                    && state.unwritten.iter().all(|unwritten| !unwritten.overlaps(&blocks))
            };
            if may_go_home(blocks) {
                home.push(data);
                continue;
            }
            for single @ DataRun { first, run, .. } in data.blocks(self.superblock.layout.block_size()) {
                if may_go_home(run.address..run.address + 1) {
                    home.push(single);
                } else {
                    logged.push(LoggedData {
                        index: first,
                        address: run.address,
                        block: Block::raw(run.bytes),
                    });
                }
            }
        }
        Ok((home, logged))
    }
}
