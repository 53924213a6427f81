//! Allocating and freeing blocks, and deciding when the disk is full.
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
//! ENOSPC reports three other limits too: the size of a file's xattrs (`blob.rs`), the number of names with one
//! hash (`directory.rs`), and a transaction that is too large for one record (`journal/transaction.rs`).
//!
//! # Placement
//!
//! A request takes the first free run that holds all of it, in its owner's group or the nearest after.
//! So what is made together lies together, small things fill small holes, and long runs are left for
//! large files.

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::reservations::Reservations;
use super::{Store, add};
use crate::error::{Error, Result};
use crate::format::{Bitmap, BlockNo, Corruption, Group, Superblock};

/// A run this long is as good as any longer one: a seek to it is a small part of reading it.
const LONG_RUN_BLOCKS: u64 = 2048;
/// Passing over runs of this length for longer ones further off costs more in seeks than it saves.
const MAX_ROOM_BLOCKS: u64 = 384;
/// How many bitmaps one search reads before it settles for a shorter run.
const MAX_BITMAPS_SEARCHED: usize = 32;

/// What is known about space in memory only.
pub struct Space {
    file_blocks: u64,
    /// Kept back so that deleting, and writing what was accepted, can split tree nodes on a full disk.
    kept_back_blocks: u64,
    pub(super) reservations: Reservations,
    /// At least this many blocks are free in groups whose bitmaps were found sound.
    pub(super) sound_free_blocks: u64,
    /// The groups whose bitmaps have failed, so that each is logged once.
    pub(super) bad_groups: FxHashSet<Group>,
    /// No run in the group is longer. Only a hint, to spare searches that would fail.
    longest_runs: FxHashMap<Group, u64>,
    pub(super) next_generation: u32,
}

impl Space {
    pub fn new(superblock: &Superblock) -> Self {
        let file_blocks = superblock.layout.file_blocks();
        Self {
            file_blocks,
            kept_back_blocks: (file_blocks / 128).clamp(4, 1024),
            reservations: Reservations::default(),
            sound_free_blocks: 0,
            bad_groups: FxHashSet::default(),
            longest_runs: FxHashMap::default(),
            next_generation: superblock.nonce as u32,
        }
    }
}

/// The last two sixteenths of a group, which file data reaches last. Metadata of one kind lies side by side
/// there, so a walk through a tree reads it, and writes its access times, with few seeks.
#[derive(Clone, Copy)]
pub enum Zone {
    Nodes = 14,
    Inodes = 15,
}

/// Which free blocks a transaction may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Budget {
    /// Those that are neither reserved for a write nor kept back.
    Available,
    /// Also half of those kept back: for a tree node, so that preallocated space can be written on a full disk.
    Emergency,
    /// All of them: for write-back, which has reserved what it takes, and for freeing.
    Reserved,
}

/// What an allocation asks for.
#[derive(Clone, Copy)]
pub struct Allocation {
    pub near: Group,
    pub blocks: u64,
    /// Prefer a free run this long, so that the file can grow in place.
    pub room_blocks: u64,
    /// Leave this many blocks free before the allocation, so that the file in front can grow.
    pub gap_blocks: u64,
}

impl Allocation {
    pub fn plain(near: Group, blocks: u64) -> Self {
        Self { near, blocks, room_blocks: 0, gap_blocks: 0 }
    }
}

impl Store<'_, '_> {
    /// How many blocks files can have in all.
    pub fn capacity_blocks(&self) -> u64 {
        self.space.file_blocks.saturating_sub(self.space.kept_back_blocks)
    }

    /// The free blocks that statfs reports: those neither allocated nor reserved for data.
    pub fn free_blocks(&self) -> Result<u64> {
        let taken_blocks =
            self.ledger()?.used_blocks.get().saturating_add(self.space.reservations.data_blocks);
        Ok(self.capacity_blocks().saturating_sub(taken_blocks))
    }

    /// How many blocks an ordinary allocation or a new reservation could take.
    pub(super) fn available_blocks(&self) -> Result<u64> {
        self.blocks_within(Budget::Available)
    }

    /// How many blocks a transaction with this budget could take.
    pub fn blocks_within(&self, budget: Budget) -> Result<u64> {
        let kept_back_blocks = match budget {
            Budget::Available => self.space.kept_back_blocks,
            Budget::Emergency => self.space.kept_back_blocks / 2,
            Budget::Reserved => return Ok(u64::MAX),
        };
        let unused_blocks = self.space.file_blocks.saturating_sub(self.ledger()?.used_blocks.get());
        Ok(unused_blocks.saturating_sub(kept_back_blocks + self.space.reservations.total_blocks()))
    }

    /// Returns how many of `wanted_blocks` this transaction may take. This is where ENOSPC is decided.
    fn allowance(&self, wanted_blocks: u64) -> Result<u64> {
        let allowed = wanted_blocks.min(self.blocks_within(self.budget)?);
        if allowed == 0 { Err(Error::NoSpace) } else { Ok(allowed) }
    }

    /// Whether groups with sound bitmaps have room for all reservations and `more_blocks`. The ledger's count
    /// is not enough: write-back cannot allocate from a group whose bitmap it cannot read.
    pub(super) fn has_sound_room(&mut self, near: Group, more_blocks: u64) -> Result<bool> {
        let wanted_blocks = self.space.reservations.total_blocks() + more_blocks;
        if self.space.sound_free_blocks < wanted_blocks {
            let mut found_blocks = 0;
            self.search_groups(near, |store, group, free_blocks, _| {
                if free_blocks > 0 && store.searchable_bits(group, Bitmap::Used)?.is_some() {
                    found_blocks += free_blocks;
                }
                // Twice as many, so that the next few writes need not count again.
                Ok((found_blocks >= 2 * wanted_blocks).then_some(()))
            })?;
            self.space.sound_free_blocks = found_blocks;
        }
        Ok(self.space.sound_free_blocks >= wanted_blocks)
    }

    pub(super) fn allocate_one(&mut self, near: Group) -> Result<BlockNo> {
        Ok(self.allocate(Allocation::plain(near, 1))?.start)
    }

    /// Takes a block in a zone of a group, if that has one free.
    pub(super) fn allocate_in_zone(&mut self, group: Group, zone: Zone) -> Result<Option<BlockNo>> {
        self.allowance(1)?;
        let area = self.layout.file_area(group);
        let sixteenth = |index: u64| area.start + (area.end - area.start) * index / 16;
        let blocks = sixteenth(zone as u64)..sixteenth(zone as u64 + 1);
        self.find_run_within(group, blocks, 1, 1)?.map(|run| Ok(self.take(run)?.start)).transpose()
    }

    /// Allocates from one to `request.blocks` consecutive blocks, in as good a run as can be found.
    pub(super) fn allocate(&mut self, request: Allocation) -> Result<Range<BlockNo>> {
        self.transaction.check_writable()?;
        let wanted_blocks = self.allowance(request.blocks)?;
        // A gap is left only where there is plenty, since it cuts a run in two.
        let (near, gap) = (request.near, request.gap_blocks);
        if gap > 0
            && let Some(run) = self.find_run(near, 2 * gap + LONG_RUN_BLOCKS, 2 * gap + LONG_RUN_BLOCKS)?
        {
            return self.take(run.start + gap..run.end.min(run.start + gap + wanted_blocks));
        }
        // Look for a run that takes the whole request, and settle for a shorter one each time that fails.
        let mut enough = wanted_blocks.max(request.room_blocks.min(MAX_ROOM_BLOCKS)).min(LONG_RUN_BLOCKS);
        while enough > 0 {
            if let Some(run) = self.find_run(near, enough, enough.max(wanted_blocks))? {
                return self.take(run.start..run.end.min(run.start + wanted_blocks));
            }
            enough = enough * 3 / 4;
        }
        // The counts include freed blocks that are not reusable yet. A commit releases them.
        if self.transaction.awaits_freed_blocks() {
            return Err(Error::CommitFirst);
        }
        Err(self.bad_bitmap.take().unwrap_or(Error::NoSpace))
    }

    /// Allocates up to `wanted_blocks` from `goal` on, if that very block is free.
    pub(super) fn allocate_at(
        &mut self,
        goal: BlockNo,
        wanted_blocks: u64,
    ) -> Result<Option<Range<BlockNo>>> {
        let group = self.layout.group_of(goal);
        if group.0 >= self.layout.group_count() {
            return Ok(None);
        }
        let area = self.layout.file_area(group);
        let start = goal.max(area.start);
        let limit = area.end.min(start + self.allowance(wanted_blocks)?);
        let Some(bits) = self.searchable_bits(group, Bitmap::Used)? else { return Ok(None) };
        let end = bits.find(true, start..limit).unwrap_or(limit);
        let run = self.transaction.first_reusable(start..end).filter(|run| run.start == start);
        run.map(|run| self.take(run)).transpose()
    }

    /// The first free run of `least` blocks or more, cut to `most`.
    fn find_run(&mut self, near: Group, least: u64, most: u64) -> Result<Option<Range<BlockNo>>> {
        let mut searched = 0;
        self.search_groups(near, |store, group, free_blocks, _| {
            let hopeless = searched >= MAX_BITMAPS_SEARCHED
                || store.space.longest_runs.get(&group).is_some_and(|&longest| longest < least);
            if free_blocks < least || (hopeless && least > 1) {
                return Ok(None);
            }
            searched += 1;
            store.find_run_in(group, least, most)
        })
    }

    fn find_run_in(&mut self, group: Group, least: u64, most: u64) -> Result<Option<Range<BlockNo>>> {
        let area = self.layout.file_area(group);
        let run = self.find_run_within(group, area.clone(), least, most)?;
        // Blocks that await a commit will lengthen the runs, so no hint is taken while there are any.
        if run.is_none() && self.transaction.first_reusable(area.clone()) == Some(area) {
            self.space.longest_runs.insert(group, least - 1);
        }
        Ok(run)
    }

    fn find_run_within(
        &mut self,
        group: Group,
        mut rest: Range<BlockNo>,
        least: u64,
        most: u64,
    ) -> Result<Option<Range<BlockNo>>> {
        let Some(bits) = self.searchable_bits(group, Bitmap::Used)? else { return Ok(None) };
        while let Some(start) = bits.find(false, rest.clone()) {
            let Some(reusable) = self.transaction.first_reusable(start..rest.end) else { break };
            let limit = reusable.end.min(reusable.start + most);
            let end = bits.find(true, reusable.start..limit).unwrap_or(limit);
            if end - reusable.start >= least {
                return Ok(Some(reusable.start..end));
            }
            rest.start = end;
        }
        Ok(None)
    }

    /// Marks a free run as used, in its bitmap and in the ledger.
    fn take(&mut self, run: Range<BlockNo>) -> Result<Range<BlockNo>> {
        assert!(self.layout.in_file_area(run.start, run.end - run.start), "{run:?} is no file's to have");
        debug_assert_eq!(self.transaction.first_reusable(run.clone()), Some(run.clone()), "reused too soon");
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
        self.space.longest_runs.remove(&self.layout.group_of(run.start));
        self.transaction.note_freed(run);
        Ok(())
    }
}
