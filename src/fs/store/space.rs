//! Taking and freeing blocks, and deciding when the disk is full. `placement.rs` chooses the blocks.
//!
//! # Where ENOSPC is decided
//!
//! In [`Store::allowance`], which every allocation calls first. It refuses when this comes to zero:
//!
//! ```text
//! blocks for files - blocks in use - reservations for delayed writes - blocks kept back
//! ```
//!
//! The transaction's [`Budget`] says how much of the last two terms applies. A buffered write is checked
//! against the same sum by [`Store::reserve`]. If that fails, the write allocates at once, and so comes here.
//! Before a program sees the error, `FileSystem::with_room` reclaims deleted files and tries once more.
//!
//! Two rarer refusals guard against counts that overstate what is usable, as when a bitmap is damaged:
//! [`Store::allocate`] finds no free run, or [`Store::take`] would leave too little for the reservations.
//! fallocate also refuses early, if it needs more than [`Store::free_blocks`].
//!
//! ENOSPC reports three other limits too: the size of a file's xattrs (`xattrs.rs`), the number of names with one
//! hash (`directory.rs`), and a transaction that is too large for one record (`journal/transaction.rs`).

use std::ops::Range;

use rustc_hash::FxHashSet;

use super::bookmarks::Bookmarks;
use super::reservations::Reservations;
use super::{Store, add};
use crate::fs::error::{Error, Result};
use crate::fs::format::{Bitmap, BlockNo, Corruption, Group, Sums, Superblock};

const PARTLY_FULL_NODES: u64 = 4;

/// One block in this many is kept for stores through mappings, up to a size that few programs have unwritten.
const STORES_SHARE: u64 = 64;
const MAX_STORES_BYTES: u64 = 1 << 30;

/// What is known about space in memory only.
pub struct Space {
    file_blocks: u64,
    /// Kept back so that deleting, and writing what was accepted, can split tree nodes on a full disk.
    kept_back_blocks: u64,
    /// Kept back besides, for the sums of what is written to preallocated space on a full disk.
    kept_for_sums_blocks: u64,
    /// Kept back besides, for stores through mappings, which cannot be refused when they are made.
    kept_for_stores_blocks: u64,
    /// How many blocks of a large file bring a node of sums with them.
    blocks_per_sum_node: u64,
    pub(super) reservations: Reservations,
    /// At least this many blocks are free in groups whose bitmaps were found sound.
    pub(super) sound_free_blocks: u64,
    /// The groups whose bitmaps have failed, so that each is logged once.
    pub(super) bad_groups: FxHashSet<Group>,
    pub(super) bookmarks: Bookmarks,
    pub(super) next_generation: u32,
}

impl Space {
    pub fn new(superblock: &Superblock) -> Self {
        let file_blocks = superblock.layout.file_blocks();
        let blocks_per_sum_node = if superblock.has_sums() {
            Sums::blocks_per_node(superblock.layout.block_size())
        } else {
            u64::MAX
        };
        Self {
            file_blocks,
            kept_back_blocks: (file_blocks / 128).clamp(4, 1024),
            // Writes in random order leave nodes half full.
            kept_for_sums_blocks: 2 * file_blocks / blocks_per_sum_node,
            kept_for_stores_blocks: (file_blocks / STORES_SHARE)
                .min(MAX_STORES_BYTES / superblock.layout.block_size() as u64),
            blocks_per_sum_node,
            reservations: Reservations::default(),
            sound_free_blocks: 0,
            bad_groups: FxHashSet::default(),
            bookmarks: Bookmarks::default(),
            next_generation: superblock.nonce as u32,
        }
    }

    /// What an ordinary allocation leaves alone, and statfs leaves out.
    fn all_kept_blocks(&self) -> u64 {
        self.kept_back_blocks + self.kept_for_sums_blocks + self.kept_for_stores_blocks
    }
}

/// Which free blocks a transaction may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Budget {
    /// Those that are neither reserved for a write nor kept back.
    Available,
    /// Also those kept for stores through mappings.
    Stores,
    /// Also those kept for sums, and half of the others: for tree nodes, so that preallocated space can be written on a
    /// full disk.
    Emergency,
    /// All of them: for write-back, which has reserved what it takes, and for freeing.
    Reserved,
}

impl Store<'_, '_> {
    /// How many blocks of data files can have in all.
    pub fn capacity_blocks(&self) -> u64 {
        self.room_for_data(0)
    }

    /// The free blocks that statfs reports: those neither allocated nor reserved for data, nor needed for their sums.
    pub fn free_blocks(&self) -> Result<u64> {
        Ok(self.room_for_data(
            self.ledger()?.used_blocks.get().saturating_add(self.space.reservations.data_blocks),
        ))
    }

    fn room_for_data(&self, taken_blocks: u64) -> u64 {
        let Space { file_blocks, blocks_per_sum_node, .. } = *self.space;
        let left_blocks =
            file_blocks.saturating_sub(self.space.all_kept_blocks()).saturating_sub(taken_blocks);
        if !self.has_sums() {
            return left_blocks;
        }
        // Besides its full nodes, a file has a last one on each level. A small one needs none.
        left_blocks
            .saturating_sub(left_blocks / blocks_per_sum_node + PARTLY_FULL_NODES)
            .max(left_blocks.min(Sums::IN_INODE))
    }

    /// How many blocks an ordinary allocation or a new reservation could take.
    pub(super) fn available_blocks(&self) -> Result<u64> {
        self.blocks_within(Budget::Available)
    }

    /// How many blocks a transaction with this budget could take.
    pub fn blocks_within(&self, budget: Budget) -> Result<u64> {
        let kept_back_blocks = match budget {
            Budget::Available => self.space.all_kept_blocks(),
            Budget::Stores => self.space.kept_back_blocks + self.space.kept_for_sums_blocks,
            Budget::Emergency => self.space.kept_back_blocks / 2,
            Budget::Reserved => return Ok(u64::MAX),
        };
        let unused_blocks = self.space.file_blocks.saturating_sub(self.ledger()?.used_blocks.get());
        Ok(unused_blocks.saturating_sub(kept_back_blocks + self.space.reservations.total_blocks()))
    }

    /// Returns how many of `wanted_blocks` this transaction may take. This is where ENOSPC is decided.
    pub(super) fn allowance(&self, wanted_blocks: u64) -> Result<u64> {
        let allowed = wanted_blocks.min(self.blocks_within(self.budget)?);
        if allowed == 0 { Err(Error::NoSpace) } else { Ok(allowed) }
    }

    /// Whether groups with sound bitmaps have room for all reservations and `more_blocks`. The ledger's count
    /// is not enough: write-back cannot allocate from a group whose bitmap it cannot read.
    pub(super) fn has_sound_room(&mut self, near: Group, more_blocks: u64) -> Result<bool> {
        let wanted_blocks = self.space.reservations.total_blocks() + more_blocks;
        if self.space.sound_free_blocks < wanted_blocks {
            let (mut found_blocks, mut miss) = (0, None);
            self.search_groups(near, |store, group, free_blocks, _| {
                if free_blocks == 0 {
                    return Ok(None);
                }
                match store.searchable_bits(group, Bitmap::Used) {
                    Ok(None) => {}
                    Ok(Some(_)) => found_blocks += free_blocks,
                    // Going on gets all the bitmaps loaded for one restart, where each would cause its own.
                    Err(error) => (found_blocks, miss) = (found_blocks + free_blocks, Some(error)),
                }
                // Twice as many, so that the next few writes need not count again.
                Ok((found_blocks >= 2 * wanted_blocks).then_some(()))
            })?;
            self.space.sound_free_blocks = miss.map_or(Ok(found_blocks), Err)?;
        }
        Ok(self.space.sound_free_blocks >= wanted_blocks)
    }

    /// Marks a free run as used, in its bitmap and in the ledger.
    pub(super) fn take(&mut self, run: Range<BlockNo>) -> Result<Range<BlockNo>> {
        assert!(self.layout.in_file_area(run.start, run.end - run.start), "{run:?} is no file's to have");
        debug_assert_eq!(self.transaction.first_reusable(run.clone()), Some(run.clone()), "reused too soon");
        debug_assert!(
            !run.is_empty() && run.end - run.start <= self.blocks_within(self.budget)?,
            "{run:?} is over budget"
        );
        self.flip_bits(Bitmap::Used, run.clone(), true)?;
        self.space.sound_free_blocks = self.space.sound_free_blocks.saturating_sub(run.end - run.start);
        // Writes that have already returned must still find their blocks. Failing here undoes the transaction.
        if self.budget != Budget::Reserved && !self.has_sound_room(self.layout.group_of(run.start), 0)? {
            return Err(Error::NoSpace);
        }
        self.update_ledger(|ledger| add(&mut ledger.used_blocks, (run.end - run.start) as i64))?;
        Ok(run)
    }

    /// Frees a run. The journal keeps it from being reused until the commit is durable.
    pub(super) fn free(&mut self, run: Range<BlockNo>) -> Result<()> {
        if !self.layout.in_file_area(run.start, run.end - run.start) {
            return Err(Error::damaged(run.start, Corruption::OutOfBounds));
        }
        self.flip_bits(Bitmap::Used, run.clone(), false)?;
        self.update_ledger(|ledger| add(&mut ledger.used_blocks, -((run.end - run.start) as i64)))?;
        let (group, releases) = (self.layout.group_of(run.start), self.transaction.releases());
        self.space.bookmarks.note_freed(group, run.start, releases);
        self.transaction.note_freed(run);
        Ok(())
    }
}
