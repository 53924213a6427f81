//! Making the running transactions durable (commit), and emptying the journal (checkpoint).

use std::sync::atomic::Ordering::SeqCst;

use super::Journal;
use crate::cache::{Block, Run, patience};
use crate::disk::{Content, Operation, Tag};
use crate::error::Result;
use crate::format::{BlockKind, BlockNo, JournalHeader, Layout, RecordHeader};

/// Where the next record goes.
pub struct Log {
    epoch: u64,
    sequence: u32,
    used_blocks: u64,
}

impl Log {
    pub fn new(epoch: u64) -> Self {
        Self { epoch, sequence: 0, used_blocks: 0 }
    }
}

impl Journal {
    /// Makes durable every transaction that has ended, and all file data that was written before.
    ///
    /// Callers that arrive during one commit share the next.
    pub fn commit(&self) -> Result<()> {
        self.cache.may_start(Operation::Write)?;
        self.cache.may_start(Operation::Flush)?;
        let begun_before = self.state.lock().commits_begun;
        let mut log = patience::lock(&self.log)?;
        {
            let state = self.state.lock();
            if state.read_only || state.commits_begun > begun_before {
                return state.failure.clone().map_or(Ok(()), Err);
            }
        }
        self.commit_running(&mut log).inspect_err(|error| self.fail(error))
    }

    fn commit_running(&self, log: &mut Log) -> Result<()> {
        let blocks = self.close_running(log)?;
        self.flush_data()?;
        self.write_record(log, &blocks)?;
        let mut state = self.state.lock();
        state.freeing.clear();
        state.records_written += u64::from(!blocks.is_empty());
        Ok(())
    }

    /// Takes the running blocks, once there is room to log them. New transactions start a new group.
    fn close_running(&self, log: &mut Log) -> Result<Vec<(BlockNo, Block)>> {
        let layout = &self.superblock.layout;
        let mut state = self.state.lock();
        let needed_blocks = RecordHeader::record_blocks(state.running.len() as u64, layout.block_size());
        let is_crowded = state.logged.len() > self.cache.budget_blocks() / 4;
        if is_crowded || log.used_blocks + needed_blocks > layout.journal_blocks() {
            parking_lot::MutexGuard::unlocked(&mut state, || self.checkpoint(log, true))?;
        }
        let held_before = state.held_blocks();
        let mut blocks: Vec<_> = std::mem::take(&mut state.running).into_iter().collect();
        for (_, block) in blocks.iter_mut().filter(|(_, block)| block.kind().is_some()) {
            self.seal.apply(block.bytes_mut());
        }
        state.logged.extend(blocks.iter().cloned());
        state.freeing = std::mem::take(&mut state.freed);
        state.created.clear();
        state.commits_begun += 1;
        self.cache.charge(held_before, state.held_blocks());
        Ok(blocks)
    }

    /// File data must be on the disk before a record says that it is.
    fn flush_data(&self) -> Result<()> {
        if self.data_unflushed.swap(false, SeqCst) { self.flush() } else { Ok(()) }
    }

    /// One sequential write and one flush. The checksum tells recovery whether all of it arrived.
    fn write_record(&self, log: &mut Log, blocks: &[(BlockNo, Block)]) -> Result<()> {
        if blocks.is_empty() {
            return Ok(());
        }
        let layout = &self.superblock.layout;
        let contents = blocks.iter().map(|(address, block)| (*address, &**block));
        let record = RecordHeader::encode(log.epoch, log.sequence, contents, layout.block_size(), self.seal);
        let address = layout.journal().start + log.used_blocks;
        self.cache.write(Run { address, bytes: &record, tag: Tag::of(Content::Journal) })?;
        log.sequence += 1;
        log.used_blocks += (record.len() / layout.block_size().bytes()) as u64;
        self.flush()
    }

    /// Takes what is committed out of the journal, so that it is next read and written at its home.
    pub fn checkpoint_now(&self) -> Result<()> {
        let mut log = self.log.lock();
        self.check_writable()
            .map_or(Ok(()), |()| self.checkpoint(&mut log, true).inspect_err(|error| self.fail(error)))
    }

    /// Writes every logged block home, and then voids the records.
    fn checkpoint(&self, log: &mut Log, stays_in_use: bool) -> Result<()> {
        let blocks = self.state.lock().logged.clone();
        if !blocks.is_empty() {
            let tag_of = |block: &Block| Tag::of(block.kind().map_or(Content::Data, BlockKind::content));
            let runs =
                blocks.iter().map(|(&address, block)| Run { address, bytes: block, tag: tag_of(block) });
            self.cache.write_sorted(&mut runs.collect::<Vec<_>>())?;
            self.flush()?;
        }
        self.begin_epoch(log, stays_in_use)?;
        let mut state = self.state.lock();
        self.cache.charge(state.held_blocks(), state.running.len());
        state.logged.clear();
        self.cache.keep(blocks.into_iter().filter(|(address, _)| !state.running.contains_key(address)));
        Ok(())
    }

    /// The new header must be durable before a new record overwrites an old one. If it were not, recovery
    /// could replay the first of the old records and not the rest.
    fn begin_epoch(&self, log: &mut Log, in_use: bool) -> Result<()> {
        *log = Log::new(log.epoch.wrapping_add(1));
        let header = JournalHeader { epoch: log.epoch, in_use };
        let bytes = &header.to_block(self.superblock.layout.block_size(), self.seal);
        self.cache.write(Run { address: Layout::JOURNAL_HEADER, bytes, tag: Tag::of(Content::Journal) })?;
        self.flush()
    }

    fn flush(&self) -> Result<()> {
        Ok(self.cache.disk().flush()?)
    }

    /// Claims the disk under this mount's nonce, and replays what recovery found.
    pub(super) fn start(&self, was_in_use: bool) -> Result<()> {
        let mut bytes = self.superblock.to_sector();
        bytes.resize(self.superblock.layout.block_size().bytes(), 0);
        self.cache.write(Run { address: BlockNo(0), bytes: &bytes, tag: Tag::of(Content::Superblock) })?;
        if was_in_use {
            // A process that was killed may have left records that can be read, yet are not durable.
            self.flush()?;
        }
        self.checkpoint(&mut self.log.lock(), true)
    }

    /// Commits, empties the journal and marks it clean. Nothing can be changed afterwards.
    pub fn close(&self) -> Result<()> {
        let mut log = self.log.lock();
        {
            let mut state = self.state.lock();
            if std::mem::replace(&mut state.read_only, true) {
                return state.failure.clone().map_or(Ok(()), Err);
            }
        }
        let closed = self.commit_running(&mut log).and_then(|()| self.checkpoint(&mut log, false));
        closed.inspect_err(|error| self.state.lock().failure = Some(error.clone()))
    }
}
