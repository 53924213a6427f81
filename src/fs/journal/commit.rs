//! Making the running transactions durable. A commit is five steps, in [`Journal::commit_running`]:
//!
//! 1. close the running transactions, so that later ones belong to the next commit;
//! 2. **flush** the file data that was written in place;
//! 3. write the changed blocks to the journal as one record;
//! 4. **flush** the record, which is the commit point;
//! 5. write the commit mark.
//!
//! # Why a commit flushes twice
//!
//! Between two flushes a disk may store writes in any order, and a power cut may keep any of them.
//!
//! - The first flush is for order. The record marks extents as written. If it reached the disk before their
//!   data, a crash would leave a file showing what those blocks held before, perhaps another user's bytes.
//! - The second flush is for durability: fsync must not return while a power cut could lose the record.
//!
//! No flush is needed between the record's blocks and its header, because one checksum covers both and
//! recovery drops a record that fails it. The first flush is skipped when no data was written in place, which
//! is why a small fsync puts its data into the record (see `data.rs`).
//!
//! # Why a commit does not wait a whole turn
//!
//! By the time a flush is answered, the block after the record has passed under the head. So on a disk with a head
//! the mark is written a short gap further on, and the next record straight after it (see [`MarkGap`]).

use std::sync::atomic::Ordering::SeqCst;

use rangemap::RangeSet;

use super::Journal;
use crate::disk::{Content, Hints};
use crate::fs::cache::{Block, BlockRun};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, Layout, MarkGap, RecordHeader};

/// A commit mark is an empty record, which takes one block.
pub const MARK_BLOCKS: u64 = 1;

/// What passes under the head while a flush is answered and the next write starts: 0.2 ms at 150 MB/s.
const MARK_GAP_BYTES: u64 = 32 << 10;

/// A small journal gets a shorter gap, because it would otherwise fill up with gaps.
pub fn choose_mark_gap(layout: &Layout, hints: Hints) -> MarkGap {
    let blocks = (MARK_GAP_BYTES / layout.block_size() as u64).min(layout.journal_blocks() / 64);
    if hints.rewards_batching { MarkGap(blocks.try_into().unwrap_or(u8::MAX)) } else { MarkGap::NONE }
}

/// Where the records are, and where the next one goes. Positions count blocks from the journal's start.
#[derive(Default)]
pub struct Log {
    pub epoch: u64,
    pub sequence: u32,
    pub start: u64,
    pub end: u64,
    /// How many of the logged blocks are file data.
    pub data_blocks: u64,
    pub mark_gap: MarkGap,
}

impl Log {
    /// Where the last record's mark lies: just before the next record, or else where that will overwrite it.
    pub fn mark(&self) -> u64 {
        self.end.saturating_sub(u64::from(self.mark_gap.is_spaced()))
    }
}

/// What one commit takes from the running transactions.
struct Batch {
    blocks: Vec<(BlockNo, Block)>,
    freed: RangeSet<BlockNo>,
}

impl Journal {
    /// Makes durable every transaction that has ended, and all file data that was written before.
    ///
    /// Callers that arrive during one commit share the next.
    pub fn commit(&self) -> Result<()> {
        // Group commit: any commit that begins after this line includes the caller's changes. If another
        // thread runs one while this thread waits for the lock, only its outcome is left to report.
        let begun_before = self.state.lock().commits_begun;
        let mut log = self.log.lock();
        {
            let state = self.state.lock();
            if state.read_only || state.commits_begun > begun_before {
                return state.failure.clone().map_or(Ok(()), Err);
            }
        }
        self.commit_running(&mut log).inspect_err(|error| self.fail(error))
    }

    /// Makes the last commit mark durable, if freed blocks are waiting for that.
    pub fn flush_mark(&self) -> Result<()> {
        let _no_commit = self.log.lock();
        if self.check_writable().is_ok() && !self.state.lock().freeing.is_empty() {
            self.flush().inspect_err(|error| self.fail(error))?;
            self.state.lock().release_freeing(RangeSet::new());
        }
        Ok(())
    }

    /// One commit. The caller has locked `log`, and stops the journal if this fails.
    pub(super) fn commit_running(&self, log: &mut Log) -> Result<()> {
        let Batch { blocks, freed } = self.close_running(log)?;
        let has_flushed = self.flush_data()? || !blocks.is_empty();
        if !blocks.is_empty() {
            self.store_features(log)?;
            self.write_record(log, &blocks)?;
            self.flush()?; // The commit point: from here on, recovery replays the record.
            self.write_mark(log)?;
        }
        // Any flush has made the previous mark durable, so the blocks that waited for it may be reused. The blocks
        // that this record frees wait in their turn.
        let mut state = self.state.lock();
        if has_flushed {
            state.release_freeing(freed);
        }
        state.unwritten[1].clear();
        state.records_written += u64::from(!blocks.is_empty());
        Ok(())
    }

    /// The first flush: file data must be durable before a record that points to it is written.
    /// Returns whether there was any.
    fn flush_data(&self) -> Result<bool> {
        // This is read after the transactions were closed, so it covers all the data that they point to.
        let has_unflushed_data = self.data_unflushed.swap(false, SeqCst);
        if has_unflushed_data { self.flush().map(|()| true) } else { Ok(false) }
    }

    /// Moves the running blocks to the logged stage, after a checkpoint if the journal has no room for them.
    fn close_running(&self, log: &mut Log) -> Result<Batch> {
        let mut state = self.state.lock();
        if self.needs_checkpoint(log, &state) {
            parking_lot::MutexGuard::unlocked(&mut state, || self.checkpoint(log, true))?;
        }
        let pinned_before = state.pinned_blocks();
        let mut blocks: Vec<_> = std::mem::take(&mut state.running).into_iter().collect();
        assert!(blocks.len() <= self.capacity_blocks, "transactions outgrew one record");
        for (address, block) in &mut blocks {
            // Metadata gets its checksum once per commit, not at each change. File data has its own, in its file's tree.
            if block.kind().is_some() {
                self.checksum_seed.apply(block.bytes_mut());
            }
            let replaced = state.logged.insert(*address, block.clone());
            let was_data = replaced.is_some_and(|old| old.kind().is_none());
            log.data_blocks = log.data_blocks + u64::from(block.kind().is_none()) - u64::from(was_data);
        }
        assert!(log.data_blocks as usize <= state.logged.len(), "more data is counted than is logged");
        let freed = std::mem::take(&mut state.freed);
        assert!(freed.is_empty() || !blocks.is_empty(), "blocks are freed with no record of it");
        state.freeing.extend(freed.iter().cloned());
        state.unwritten.swap(0, 1);
        assert!(state.unwritten[0].is_empty(), "two commits overlap");
        state.created.clear();
        state.commits_begun += 1;
        self.probe.tell(|listener| listener.committing(&blocks));
        self.cache.charge(pinned_before, state.pinned_blocks());
        Ok(Batch { blocks, freed })
    }

    /// Appends a record in one sequential write. Its checksum tells recovery whether all of it arrived.
    pub(super) fn write_record(&self, log: &mut Log, blocks: &[(BlockNo, Block)]) -> Result<()> {
        assert!(!blocks.is_empty(), "an empty record is a commit mark");
        assert!(log.start <= log.end, "the journal is no ring");
        debug_assert!(blocks.is_sorted_by(|a, b| a.0 < b.0), "a record has a block twice");
        let end = log.end + self.record_blocks(blocks.len() as u64);
        if end + log.mark_gap.blocks() + MARK_BLOCKS > self.superblock.layout.journal_blocks() {
            let why = "the journal is full of blocks whose homes cannot be written";
            return Err(Error::from(std::io::Error::other(why)));
        }
        if blocks.iter().any(|(_, block)| matches!(block.kind(), None | Some(BlockKind::BlobNode))) {
            self.state.lock().residue.add(log.end..end);
        }
        let contents = blocks.iter().map(|(address, block)| (*address, &**block));
        let size = self.superblock.layout.block_size();
        self.write_at(
            log.end,
            &RecordHeader::encode(log.epoch, log.sequence, contents, size, self.checksum_seed),
        )?;
        (log.sequence, log.end) = (log.sequence + 1, end + log.mark_gap.blocks_between_records());
        Ok(())
    }

    /// Writes an empty record, which says that the one before it was flushed. Without it, recovery would take
    /// later damage to that record for a torn write, and drop it silently.
    ///
    /// The commit does not depend on the mark, so the mark is not flushed.
    pub(super) fn write_mark(&self, log: &Log) -> Result<()> {
        assert!(log.sequence > 0 && log.mark() > log.start, "a mark follows a record");
        let size = self.superblock.layout.block_size();
        let mark = RecordHeader::encode_mark(log.epoch, log.sequence, log.mark_gap, size, self.checksum_seed);
        self.write_at(log.mark(), &mark)
    }

    fn write_at(&self, place: u64, record: &[u8]) -> Result<()> {
        let layout = &self.superblock.layout;
        let run = BlockRun::new(layout.journal().start + place, record, Content::Journal);
        assert!(self.cache.blocks_of(&run).end <= layout.journal().end, "a record leaves the journal");
        self.cache.write(run)
    }

    /// The length of a record that carries `count` blocks.
    pub(super) fn record_blocks(&self, count: u64) -> u64 {
        RecordHeader::record_blocks(count, self.superblock.layout.block_size())
    }

    pub(super) fn flush(&self) -> Result<()> {
        Ok(self.cache.disk().flush()?)
    }
}
