//! Emptying the journal: writing each logged block home, and then voiding the records.
//!
//! A block whose home cannot be written is *stranded*. It may have been fsynced, so it stays in the journal:
//! it is carried over into the next epoch, read from memory, and tried again at each checkpoint.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::commit::{Log, MARK_BLOCKS};
use super::wipe::Residue;
use super::{Journal, JournalState};
use crate::disk::Content;
use crate::fs::cache::{Block, BlockRun};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, Feature, JournalHeader, Layout, MarkGap};

/// A move that a crash cuts short leaves a sound record behind, whose epoch must not come round again.
const EPOCHS_PER_MOVE: u64 = 1 << 32;
const EARLY_CHECKPOINT_BLOCKS: u64 = 512;

impl Journal {
    /// Whether the journal must be emptied before the running blocks are logged.
    pub(super) fn needs_checkpoint(&self, log: &Log, state: &JournalState) -> bool {
        let journal_blocks = self.superblock.layout.journal_blocks();
        let running_data = state.running.values().filter(|block| block.kind().is_none()).count() as u64;
        let record_end =
            log.end + self.record_blocks(state.running.len() as u64) + log.mark_gap.blocks() + MARK_BLOCKS;
        // Any logged data block may turn out stranded, so there must be room to log them all once more.
        let room_to_carry = self.record_blocks(log.data_blocks + running_data) + MARK_BLOCKS;
        let is_full = record_end + room_to_carry > journal_blocks
            || log.data_blocks > journal_blocks / 4 + self.stranded_blocks.load(Relaxed) as u64;
        // Records that only repeat a few blocks are cheap to be rid of, unless that takes seeks. Starting again keeps
        // the journal on pages that the host has already, and leaves little to wipe.
        let is_repetitive = log.end > EARLY_CHECKPOINT_BLOCKS.max(16 * state.logged.len() as u64)
            && !self.cache.disk().hints().rewards_batching;
        log.end > 0 && (is_full || is_repetitive || state.logged.len() > self.cache.budget_blocks() / 4)
    }

    /// Takes what is committed out of the journal, so that it is next read and written at its home.
    pub fn checkpoint_now(&self) -> Result<()> {
        let mut log = self.log.lock();
        if self.check_writable().is_err() {
            return Ok(());
        }
        self.checkpoint(&mut log, true).inspect_err(|error| self.fail(error))
    }

    /// Writes the logged blocks home, and only then voids their records by starting a new epoch.
    pub(super) fn checkpoint(&self, log: &mut Log, stays_in_use: bool) -> Result<()> {
        let mut blocks = self.state.lock().logged.clone();
        let stranded = self.write_home(&mut blocks)?;
        if stranded.is_empty() {
            let mark_gap = if stays_in_use { self.mark_gap } else { MarkGap::NONE };
            *log = Log { epoch: log.epoch.wrapping_add(1), mark_gap, ..Log::default() };
            self.write_header(log, stays_in_use)?;
        } else {
            self.carry_over(log, &stranded)?;
        }
        self.stranded_blocks.store(stranded.len(), Relaxed);
        let mut state = self.state.lock();
        assert_eq!(
            state.logged.len(),
            blocks.len() + stranded.len(),
            "a block was logged during a checkpoint"
        );
        let pinned_before = state.pinned_blocks();
        state.logged = stranded.into_iter().collect();
        self.cache.charge(pinned_before, state.pinned_blocks());
        self.cache.keep(blocks.into_iter().filter(|(address, _)| !state.running.contains_key(address)));
        Ok(())
    }

    /// Writes `blocks` home and flushes them. Takes the stranded ones out, and returns them.
    fn write_home(&self, blocks: &mut BTreeMap<BlockNo, Block>) -> Result<Vec<(BlockNo, Block)>> {
        fn run<'a>((&address, block): (&BlockNo, &'a Block)) -> BlockRun<'a> {
            BlockRun::new(address, block, block.kind().map_or(Content::Data, BlockKind::content))
        }
        if blocks.is_empty() {
            return Ok(Vec::new());
        }
        let failed = self.cache.write_bridged(&mut blocks.iter().map(run).collect::<Vec<_>>());
        // The fault may have passed, and a bad sector fails the good blocks that were merged with it. So each
        // block of a failed request is tried again, alone.
        let retried = failed.into_iter().flat_map(|(span, _)| blocks.range(span));
        let failed: Vec<_> = retried.flat_map(|entry| self.cache.write_sorted(&mut [run(entry)])).collect();
        self.flush()?;
        if let [(first, error), ..] = &failed[..]
            && failed.len() > self.stranded_blocks.load(Relaxed)
        {
            log::warn!(
                "block {} stays in the journal, one of {} that cannot be written: {error}",
                first.start,
                failed.len()
            );
        }
        Ok(failed.into_iter().filter_map(|(span, _)| blocks.remove_entry(&span.start)).collect())
    }

    /// Starts a new epoch whose first record holds `stranded`.
    ///
    /// The old records hold the only other copy, so they must stay whole until the header points at the new
    /// record. That is why it is first written behind them, and only then at the journal's start.
    fn carry_over(&self, log: &mut Log, stranded: &[(BlockNo, Block)]) -> Result<()> {
        if log.start == 0 {
            self.write_superblock(true)?;
            self.flush()?;
            self.move_to(log, log.mark() + MARK_BLOCKS, stranded)?;
        }
        assert!(self.record_blocks(stranded.len() as u64) <= log.start, "the move overwrites its source");
        self.move_to(log, 0, stranded)?;
        self.write_superblock(false)?;
        self.flush()
    }

    fn move_to(&self, log: &mut Log, start: u64, blocks: &[(BlockNo, Block)]) -> Result<()> {
        let data_blocks = blocks.iter().filter(|(_, block)| block.kind().is_none()).count() as u64;
        let epoch = log.epoch.wrapping_add(EPOCHS_PER_MOVE);
        *log = Log { epoch, sequence: 0, start, end: start, data_blocks, mark_gap: MarkGap::NONE };
        self.write_record(log, blocks)?;
        self.flush()?;
        self.write_header(log, true)?;
        self.write_mark(log)
    }

    /// The new header must be durable before a new record overwrites an old one. If it were not, recovery
    /// could replay the first of the old records and not the rest.
    fn write_header(&self, log: &Log, in_use: bool) -> Result<()> {
        assert!(in_use || log.end == 0, "a clean journal has no records");
        let (first_record, mark_gap) = (log.start as u32, log.mark_gap);
        let is_wiped = !in_use && self.state.lock().residue == Residue::Nowhere;
        let header = JournalHeader { epoch: log.epoch, in_use, first_record, mark_gap, is_wiped };
        let bytes = &header.to_block(self.superblock.layout.block_size(), self.checksum_seed);
        self.cache.write(BlockRun::new(Layout::JOURNAL_HEADER, bytes, Content::Journal))?;
        self.flush()
    }

    pub(super) fn write_superblock(&self, is_journal_moved: bool) -> Result<()> {
        let mut superblock = self.current_superblock();
        if self.is_flagged_spaced.load(Relaxed) {
            superblock = superblock.with(Feature::SpacedJournal);
        }
        let flagged = if is_journal_moved { superblock.with(Feature::MovedJournal) } else { superblock };
        self.cache.write(BlockRun::new(BlockNo(0), &flagged.to_block(), Content::Superblock))
    }

    /// Claims the disk under this mount's nonce, and replays what recovery found. Call it before any change.
    pub fn start(&self) -> Result<()> {
        // What was salvaged from a damaged journal must never reach the disk, except by fsck.
        self.check_writable()?;
        self.claim(&mut self.log.lock())
    }

    /// Starts a journal that was opened read-only, or has been closed.
    pub fn reopen(&self) -> Result<()> {
        self.superblock.check_writable()?;
        let mut log = self.log.lock();
        {
            let state = self.state.lock();
            state.failure.clone().map_or(Ok(()), Err)?;
            if state.is_unrecovered {
                return Err(Error::Invalid(
                    "the journal was not replayed; unmount, and run `platterfs fsck`",
                ));
            }
        }
        // Not every server has a lock, so another machine may have mounted the disk meanwhile. That starts a new
        // epoch, and makes all that is cached here out of date.
        if super::recovery::scan(self.cache.disk(), &self.superblock)?.header.epoch != log.epoch {
            return Err(Error::Invalid("the disk was changed meanwhile; unmount, and mount it again"));
        }
        // Closing has cleared the flag.
        self.is_flagged_spaced.fetch_or(self.mark_gap.is_spaced(), Relaxed);
        self.claim(&mut log).inspect_err(|error| self.stay_read_only(error))?;
        self.state.lock().read_only = false;
        Ok(())
    }

    fn claim(&self, log: &mut Log) -> Result<()> {
        // The flag is durable with the first header, and so before any record that needs it.
        self.write_superblock(log.start > 0)?;
        if self.was_in_use {
            // A process that was killed may have left records that can be read, yet are not durable.
            self.flush()?;
        }
        self.checkpoint(log, true)
    }

    /// Commits, empties the journal and marks it clean. Nothing can be changed until it is reopened.
    pub fn close(&self) -> Result<()> {
        let mut log = self.log.lock();
        {
            let mut state = self.state.lock();
            if std::mem::replace(&mut state.read_only, true) {
                return state.failure.clone().map_or(Ok(()), Err);
            }
            // No block will be used again, so no commit mark needs a flush of its own.
            state.release_freeing(Default::default());
        }
        let closed = self.commit_running(&mut log).and_then(|()| self.checkpoint(&mut log, false));
        let closed = closed.and_then(|()| self.clear_spaced_flag());
        closed.inspect_err(|error| self.state.lock().failure = Some(error.clone()))?;
        // Everything is durable by now. The next unmount wipes what this one cannot.
        let wipe = || if self.wipe(&log)? { self.write_header(&log, false) } else { Ok(()) };
        wipe().unwrap_or_else(|error| log::warn!("old file data may remain in the journal: {error}"));
        Ok(())
    }

    /// Opens the disk to older releases again. The last header must be durable first, since they would replay
    /// only the first of the spaced records.
    fn clear_spaced_flag(&self) -> Result<()> {
        if self.is_flagged_spaced.swap(false, Relaxed) {
            self.write_superblock(false)?;
            self.flush()?;
        }
        Ok(())
    }
}
