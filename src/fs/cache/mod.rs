//! Blocks in memory, within a budget. Once a disk is mounted, all reads and writes pass through here.
//!
//! The cache holds only copies of what the disk holds, so it can drop any of them. Changed blocks stay
//! with their owner (the journal, or a file's dirty pages) until written, and are charged to the same
//! budget: when they crowd it, the owner starts write-back.
//!
//! A cache of fewer than 64 blocks is *small*. It is for experiments: it holds exactly that many clean blocks, file
//! data included, and changed blocks are neither charged to it nor counted as its hits.
//!
//! The lock is never held across disk I/O, so a hit never waits for the disk.

mod block;
mod bridge;
mod eviction;
mod load;
mod read_ahead;
mod write;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Condvar, Mutex};
use rangemap::RangeSet;

pub use block::Block;
pub use eviction::CachePolicy;
pub use load::Reading;
pub use write::BlockRun;

use crate::disk::{Disk, Tag};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, ChecksumSeed, Corruption, Layout, Superblock};
use eviction::Resident;
use load::Load;
use read_ahead::ReadAhead;

/// The journal and dirty pages need a budget of this many blocks, however small the cache is.
const MIN_BUDGET_BLOCKS: usize = 64;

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
    size_blocks: usize,
    /// The limit of read-ahead, if the user has set one.
    read_ahead_bytes: Option<u64>,
    /// Changed blocks in the journal and in files' dirty pages.
    charged_blocks: AtomicUsize,
    state: Mutex<CacheState>,
    /// Rung when a load or a bridge ends.
    transfer_ended: Condvar,
    hits: AtomicU64,
    misses: AtomicU64,
}

struct CacheState {
    resident: Resident,
    loads: Vec<Load>,
    /// The writes under way.
    writes: Vec<Range<BlockNo>>,
    bridges: RangeSet<BlockNo>,
    read_ahead: ReadAhead,
}

impl Cache {
    /// A cache of `size_bytes`, or of one block if that is more.
    pub fn new(disk: Arc<dyn Disk>, superblock: &Superblock, size_bytes: u64, policy: CachePolicy) -> Self {
        let layout = superblock.layout;
        let size_blocks = ((size_bytes / layout.block_size() as u64) as usize).max(1);
        let state = CacheState {
            resident: Resident::new(policy),
            loads: Vec::new(),
            writes: Vec::new(),
            bridges: RangeSet::new(),
            read_ahead: ReadAhead::new(layout.block_size(), size_blocks, None),
        };
        Self {
            disk,
            layout,
            checksum_seed: ChecksumSeed::new(superblock.uuid),
            size_blocks,
            read_ahead_bytes: None,
            charged_blocks: AtomicUsize::new(0),
            state: Mutex::new(state),
            transfer_ended: Condvar::new(),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
        }
    }

    /// Limits what one miss reads. With a limit, even a disk as quick as memory is cached and read ahead.
    pub fn with_read_ahead(mut self, limit_bytes: Option<u64>) -> Self {
        self.state.get_mut().read_ahead =
            ReadAhead::new(self.layout.block_size(), self.size_blocks, limit_bytes);
        Self { read_ahead_bytes: limit_bytes, ..self }
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// What the journal and dirty pages take their shares of.
    pub fn budget_blocks(&self) -> usize {
        self.size_blocks.max(MIN_BUDGET_BLOCKS)
    }

    fn is_small(&self) -> bool {
        self.size_blocks < MIN_BUDGET_BLOCKS
    }

    fn reads_ahead(&self) -> bool {
        self.read_ahead_bytes.is_some() || self.disk.hints().rewards_batching
    }

    /// Whether file data goes through the cache. It is not worth a copy on a disk as quick as memory, unless the
    /// options show that the user wants to watch the cache.
    pub fn holds_data(&self) -> bool {
        self.is_small() || self.reads_ahead()
    }

    pub fn counts(&self) -> CacheCounts {
        CacheCounts { hits: self.hits.load(Relaxed), misses: self.misses.load(Relaxed) }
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

    /// Counts a reference that the cache answered.
    pub fn count_hits(&self, first: BlockNo, count: usize, tag: Tag) {
        self.hits.fetch_add(count as u64, Relaxed);
        self.disk.note_cache_hit(self.layout.sector_of(first), count * self.block_bytes(), tag);
    }

    /// Counts a reference that the journal answered, if its blocks are part of the cache.
    pub fn count_pinned_hits(&self, first: BlockNo, count: usize, tag: Tag) {
        if !self.is_small() {
            self.count_hits(first, count, tag);
        }
    }

    /// Evicts what was spared while it was in use. A few blocks too many matter only in a small cache.
    pub fn trim(&self) {
        if self.is_small() {
            self.evict(&mut self.state.lock());
        }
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
        let charged = if self.is_small() { 0 } else { self.charged_blocks.load(Relaxed) };
        // Clean blocks always get a quarter of the budget, or a burst of writes would evict all metadata.
        state.resident.shrink_to(self.size_blocks.saturating_sub(charged).max(self.size_blocks / 4));
    }

    fn block_bytes(&self) -> usize {
        self.layout.block_size().bytes()
    }
}

/// Refuses a block that is sound, but not of the kind that the reference to it expects.
pub fn expect_kind(block: Block, address: BlockNo, kind: BlockKind) -> Result<Block> {
    if block.kind() == Some(kind) { Ok(block) } else { Err(Error::damaged(address, Corruption::WrongKind)) }
}
