//! Blocks in memory, within a budget. Once a disk is mounted, all reads and writes pass through here.
//!
//! The cache holds only copies of what the disk holds, so it can drop any of them. Changed blocks stay
//! with their owner (the journal, or a file's dirty pages) until written, and are charged to the same
//! budget: when they crowd it, the owner starts write-back.
//!
//! The lock is never held across disk I/O, so a hit never waits for the disk.

mod block;
mod eviction;
mod load;
mod read_ahead;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};

pub use block::Block;
pub use eviction::CachePolicy;
pub use load::Reading;
pub use write::BlockRun;

use crate::disk::{Disk, Operation, Tag};
use crate::error::{Error, Result};
use crate::format::{BlockKind, BlockNo, ChecksumSeed, Corruption, Layout, Superblock};
use crate::nowait;
use eviction::Resident;
use load::Load;
use read_ahead::ReadAhead;

/// A smaller budget is raised to this.
pub const MIN_CACHE_BLOCKS: usize = 64;

/// How many blocks were found in memory, and how many had to come from the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheCounts {
    pub hits: u64,
    pub misses: u64,
}

pub struct Cache {
    disk: Arc<dyn Disk>,
    layout: Layout,
    checksum_seed: ChecksumSeed,
    budget_blocks: usize,
    /// Changed blocks in the journal and in files' dirty pages.
    charged_blocks: AtomicUsize,
    state: Mutex<CacheState>,
    load_ended: Condvar,
    hits: AtomicU64,
    misses: AtomicU64,
}

struct CacheState {
    resident: Resident,
    loads: Vec<Load>,
    read_ahead: ReadAhead,
}

impl Cache {
    pub fn new(disk: Arc<dyn Disk>, superblock: &Superblock, budget_bytes: u64, policy: CachePolicy) -> Self {
        let layout = superblock.layout;
        let budget_blocks = ((budget_bytes / layout.block_size() as u64) as usize).max(MIN_CACHE_BLOCKS);
        let read_ahead = ReadAhead::new(layout.block_size(), budget_blocks);
        Self {
            disk,
            layout,
            checksum_seed: ChecksumSeed::new(superblock.uuid),
            budget_blocks,
            charged_blocks: AtomicUsize::new(0),
            state: Mutex::new(CacheState { resident: Resident::new(policy), loads: Vec::new(), read_ahead }),
            load_ended: Condvar::new(),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
        }
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn budget_blocks(&self) -> usize {
        self.budget_blocks
    }

    pub fn counts(&self) -> CacheCounts {
        CacheCounts { hits: self.hits.load(Relaxed), misses: self.misses.load(Relaxed) }
    }

    /// Fails with [`Error::WouldBlock`] if this thread must not wait and the disk might make it.
    pub fn check_nowait(&self, operation: Operation) -> Result<()> {
        if self.disk.hints().would_wait(operation) { nowait::may_wait() } else { Ok(()) }
    }

    /// A metadata block, checked, or `None` if it must be loaded first.
    pub fn metadata(&self, address: BlockNo) -> Result<Option<Block>> {
        let mut state = self.state.lock();
        let Some(block) = state.resident.get(address) else { return Ok(None) };
        if let Err(cause) = block.verify(address, self.checksum_seed) {
            // The next attempt asks the disk again: the fault may have been transient.
            state.resident.remove(address);
            return Err(Error::damaged(address, cause));
        }
        Ok(Some(block.clone()))
    }

    /// Counts a reference that memory answered, here or in a layer above.
    pub fn count_hits(&self, first: BlockNo, count: usize, tag: Tag) {
        self.hits.fetch_add(count as u64, Relaxed);
        self.disk.note_cache_hit(self.layout.sector_of(first), count * self.block_bytes(), tag);
    }

    /// Drops the copy of a block that now has a newer version elsewhere.
    pub fn discard(&self, address: BlockNo) {
        self.state.lock().resident.remove(address);
    }

    /// Charges the budget for an owner whose count of changed blocks went from `before` to `after`.
    pub fn charge(&self, before: usize, after: usize) {
        let charged = self.charged_blocks.fetch_add(after.wrapping_sub(before), Relaxed);
        assert!(charged >= before, "an owner gives back blocks that it was never charged for");
        if after > before {
            self.evict(&mut self.state.lock());
        }
    }

    fn evict(&self, state: &mut CacheState) {
        let room = self.budget_blocks.saturating_sub(self.charged_blocks.load(Relaxed));
        // Clean blocks always get a quarter of the budget, or a burst of writes would evict all metadata.
        state.resident.shrink_to(room.max(self.budget_blocks / 4));
    }

    fn block_bytes(&self) -> usize {
        self.layout.block_size().bytes()
    }
}

/// Refuses a block that is sound, but not of the kind that the reference to it expects.
pub fn expect_kind(block: Block, address: BlockNo, kind: BlockKind) -> Result<Block> {
    if block.kind() == Some(kind) { Ok(block) } else { Err(Error::damaged(address, Corruption::WrongKind)) }
}
