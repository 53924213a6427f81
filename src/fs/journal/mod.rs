//! Transactions, group commit and recovery.
//!
//! A changed block passes through three stages, and a lookup tries them in this order:
//!
//! 1. **running**: changed by transactions that a crash would still undo;
//! 2. **logged**: in a journal record, and not yet at its home address;
//! 3. **home**: written there by a checkpoint, and in the cache like any other block.
//!
//! Invariants:
//! - Transactions run one at a time, in memory. One that meets an uncached block is undone, the block is
//!   read with no lock held, and it runs again. So no transaction waits for another's disk I/O.
//! - File data that was written in place is flushed before a record that may point to it.
//! - A freed block is not used again until the record that frees it and that record's commit mark are
//!   durable, unless no record knew of it.
//! - A block that is running or logged is written only through the journal, even once it holds file data.
//!   So a replay never puts an old version over a newer one.
//! - A logged block leaves the journal only once it is durable at its home.
//! - After a failed flush, or a failed write to the journal itself, nothing more is written.

mod checkpoint;
mod commit;
mod data;
mod discard;
mod features;
pub mod probe;
pub mod recovery;
mod references;
#[cfg(test)]
mod tests;
mod transaction;
mod wipe;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxHashSet;

pub use data::{DataRun, LoggedData, Route};
pub use transaction::Transaction;

use crate::fs::cache::{Block, Cache};
use crate::fs::error::{Error, Result};
use crate::fs::format::{
    BlockNo, ChecksumSeed, Corruption, Features, JournalHeader, MarkGap, RecordHeader, Superblock,
};
use crate::fs::wait::Wait;
use crate::probe::Probe;
use commit::{Log, MARK_BLOCKS};
use recovery::Recovered;
use references::UsedBlocks;
use wipe::Residue;

pub struct Journal {
    cache: Cache,
    superblock: Superblock,
    checksum_seed: ChecksumSeed,
    /// The most blocks that one record can carry.
    capacity_blocks: usize,
    /// The gap of the epochs that this mount begins.
    mark_gap: MarkGap,
    /// The superblock says that the journal may be spaced. It does so until the journal is closed.
    is_flagged_spaced: AtomicBool,
    state: Mutex<JournalState>,
    /// Held through a commit or a checkpoint. Taken before `state`.
    log: Mutex<Log>,
    /// File data was written in place since the last commit.
    data_unflushed: AtomicBool,
    /// How many blocks the last checkpoint could not write home.
    stranded_blocks: AtomicUsize,
    /// The disk was not unmounted cleanly.
    was_in_use: bool,
    /// File data that a damaged record may have changed. Empty unless the journal is read-only for that reason.
    untrusted: RangeSet<BlockNo>,
    pub probe: Probe<dyn probe::JournalListener>,
}

#[derive(Default)]
struct JournalState {
    running: BTreeMap<BlockNo, Block>,
    logged: BTreeMap<BlockNo, Block>,
    /// Metadata blocks that the running transactions created. No crash can bring back a use of these.
    created: FxHashSet<BlockNo>,
    /// Freed by the running transactions.
    freed: RangeSet<BlockNo>,
    /// Freed by the commit under way, or by the last one while its mark may not be durable. Or being discarded.
    freeing: RangeSet<BlockNo>,
    /// Marked unwritten by the running transactions, and by the commit under way. A crash would show their data again.
    unwritten: [RangeSet<BlockNo>; 2],
    /// Freed and not yet discarded. Kept only under `-o discard`.
    undiscarded: Option<RangeSet<BlockNo>>,
    /// The feature flags that this mount's transactions need, and those of them that it has written.
    features_used: Features,
    features_stored: Features,
    residue: Residue,
    commits_begun: u64,
    records_written: u64,
    /// How many times the blocks in `freeing` have become reusable.
    releases: u64,
    read_only: bool,
    /// Recovery could not finish, so what is in memory must never reach the disk.
    is_unrecovered: bool,
    /// Why a journal that was writable no longer is.
    failure: Option<Error>,
}

impl JournalState {
    fn newest(&self, address: BlockNo) -> Option<&Block> {
        self.running.get(&address).or_else(|| self.logged.get(&address))
    }

    /// Makes the blocks in `freeing` reusable, and lets `next` wait in their place.
    fn release_freeing(&mut self, next: RangeSet<BlockNo>) {
        self.releases += u64::from(self.freeing != next);
        self.freeing = next;
    }

    fn pinned_blocks(&self) -> usize {
        self.running.len() + self.logged.len()
    }
}

impl Journal {
    /// Recovers the journal in memory. Unless it is `read_only`, call [`Journal::start`] next.
    pub fn open(cache: Cache, superblock: Superblock, read_only: bool) -> Result<Self> {
        let (found, untrusted, damage) = Self::recover(&cache, &superblock)?;
        let mark_gap = commit::choose_mark_gap(&superblock.layout, cache.disk().hints());
        let room = superblock.layout.journal_blocks() - mark_gap.blocks() - MARK_BLOCKS;
        let size = superblock.layout.block_size();
        let fitting = (0..room).rev().find(|&count| RecordHeader::record_blocks(count, size) <= room);
        cache.charge(0, found.blocks.len());
        let log = Log {
            epoch: found.header.epoch,
            sequence: 0,
            start: found.header.first_record.into(),
            end: found.end_blocks,
            mark_gap: found.header.mark_gap,
            data_blocks: found.blocks.values().filter(|block| block.kind().is_none()).count() as u64,
        };
        let residue = if found.header.is_wiped { Residue::Nowhere } else { Residue::Anywhere };
        let journal = Self {
            cache,
            superblock,
            checksum_seed: ChecksumSeed::new(superblock.uuid),
            capacity_blocks: fitting.unwrap_or(0) as usize,
            mark_gap,
            is_flagged_spaced: AtomicBool::new(mark_gap.is_spaced() || found.header.mark_gap.is_spaced()),
            state: Mutex::new(JournalState {
                logged: found.blocks,
                residue,
                read_only,
                ..JournalState::default()
            }),
            log: Mutex::new(log),
            data_unflushed: AtomicBool::new(false),
            stranded_blocks: AtomicUsize::new(0),
            was_in_use: found.header.in_use,
            untrusted,
            probe: Probe::default(),
        };
        if let Some(damage) = damage {
            journal.stay_read_only(&damage);
        }
        Ok(journal)
    }

    /// What the journal holds. For a damaged one, also the data that must not be read, and the damage.
    fn recover(
        cache: &Cache,
        superblock: &Superblock,
    ) -> Result<(Recovered, RangeSet<BlockNo>, Option<Error>)> {
        let damage = match recovery::scan(cache.disk(), superblock) {
            Ok(Recovered { damaged_at: Some(block), .. }) => Error::damaged(block, Corruption::JournalRecord),
            Ok(found) => return Ok((found, RangeSet::new(), None)),
            Err(damage @ Error::Damaged { .. }) => damage,
            Err(error) => return Err(error),
        };
        // Nothing will be written, so the place of the next record does not matter.
        let saved = recovery::salvage(cache.disk(), superblock)?;
        let untrusted = saved.untrusted_data();
        let header = JournalHeader::plain(0, true);
        let (records, blocks) = (saved.records, saved.blocks);
        Ok((Recovered { header, records, blocks, end_blocks: 0, damaged_at: None }, untrusted, Some(damage)))
    }

    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// Runs `work` as one atomic change, which takes effect only if it returns `Ok`.
    ///
    /// `work` computes the change on private copies. If it lacks a block or room in the record, they are dropped, and
    /// it is asked anew once that is there. So any effect outside the transaction must come after its last `?`.
    pub fn transact<T>(&self, wait: Wait, mut work: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        let mut references = RefCell::new(UsedBlocks::default());
        let outcome = loop {
            let mut state = self.state.lock();
            let mut transaction = Transaction::new(self, &state, &references);
            let error = match work(&mut transaction) {
                Ok(value) => {
                    self.probe.tell(|listener| transaction.show_to(listener));
                    transaction.changes.apply(&mut state, &self.cache);
                    break Ok(value);
                }
                Err(error) => error,
            };
            // The attempt changed only private copies, which are gone. Fetch what it lacked with no lock held.
            let has_running = !state.running.is_empty();
            drop(state);
            match error {
                Error::Uncached(..) => references.get_mut().load_missing(&self.cache, wait)?,
                Error::CommitFirst if wait == Wait::Refused => return Err(Error::WouldBlock),
                Error::CommitFirst if has_running => self.commit()?,
                // Only freed blocks can be lacking, and they wait for the last commit mark.
                Error::CommitFirst => self.flush_mark()?,
                Error::WouldBlock => return Err(error),
                Error::Damaged { .. } => break Err(error).inspect_err(|error| log::error!("{error}")),
                _ => break Err(error),
            }
        };
        references.into_inner().finish(&self.cache);
        outcome
    }

    /// Transactions wait for a commit once this many blocks are running.
    fn running_limit(&self) -> usize {
        // A stranded block takes its room twice: in the first record, and in the next carry-over.
        let room_blocks = self.capacity_blocks.saturating_sub(2 * self.stranded_blocks.load(Relaxed));
        (room_blocks / 2).clamp(1, self.cache.budget_blocks() / 4)
    }

    /// Whether a commit now would spare transactions from waiting for one soon.
    pub fn is_filling_up(&self) -> bool {
        self.state.lock().running.len() >= self.running_limit() * 3 / 4
    }

    /// Whether a commit or a checkpoint is under way.
    pub fn is_committing(&self) -> bool {
        self.log.is_locked()
    }

    /// Fails if nothing may be changed.
    pub fn check_writable(&self) -> Result<()> {
        if self.state.lock().read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Whether the next commit has anything to write.
    pub fn has_uncommitted(&self) -> bool {
        !self.state.lock().running.is_empty()
    }

    pub fn records_written(&self) -> u64 {
        self.state.lock().records_written
    }

    /// Stops all writing for good. What was committed is safe, and fsync reports `cause` from now on.
    /// Returns false if writing had stopped before.
    pub fn stop(&self, cause: Error) -> bool {
        let mut state = self.state.lock();
        let was_writable = !std::mem::replace(&mut state.read_only, true);
        if was_writable {
            state.failure = Some(cause);
        }
        was_writable
    }

    /// Makes read-only a mount that cannot recover. It has accepted no write, so fsync and unmount succeed.
    pub fn stay_read_only(&self, cause: &Error) {
        let mut state = self.state.lock();
        state.failure = None;
        state.is_unrecovered = true;
        state.read_only = true;
        // `start` refuses a journal that is damaged, which has been logged already.
        if !matches!(cause, Error::ReadOnly) {
            log::error!("{cause}; the file system is read-only, and its last changes may be missing");
        }
    }

    /// Stops all writing, as [`Journal::stop`] does, and logs the cause.
    pub fn fail(&self, cause: &Error) {
        if self.stop(cause.clone()) {
            log::error!("{cause}; the file system is now read-only");
        }
    }
}
