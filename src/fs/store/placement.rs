//! Choosing which free blocks an allocation gets. `space.rs` decides how many it may have.
//!
//! A request takes the first free run that holds all of it, in its owner's group or the nearest after. So what is
//! made together lies together, small things fill small holes, and long runs are left for large files. On an aged
//! disk it is slower to take the longest runs first, since they lie far apart, or to take every run in order.
//!
//! A new file first looks beside its neighbours' data, where a file that it replaces has left a hole. If it does
//! not fit there, it goes to a longer run, and leaves the other small holes to their own neighbours.

use std::ops::Range;

use super::Store;
use super::bookmarks::Bookmark;
use crate::fs::error::{Error, Result};
use crate::fs::format::{Bitmap, BlockNo, Group, InodeNo};

/// A run this long is as good as any longer one: a seek to it is a small part of reading it.
const LONG_RUN_BLOCKS: u64 = 2048;
/// Passing over runs of this length for longer ones further off costs more in seeks than it saves.
const MAX_ROOM_BLOCKS: u64 = 384;
/// How many groups one search tries before it settles for a shorter run.
const MAX_GROUPS_TRIED: usize = 32;
/// How far from its neighbours a file may lie: within one read if it can, and at most a few windows of read-ahead.
const NEIGHBOURHOOD_BLOCKS: [u64; 3] = [32, 256, 1024];
/// Files that do not fit beside their neighbours gather in runs of this length or more.
const OVERFLOW_BLOCKS: u64 = 32;
/// How many groups are tried for a place that keeps data and metadata apart, before they may mix.
const MAX_GROUPS_APART: usize = 4;
/// How many groups a very large disk keeps for inodes: 32 GiB, which is room for over 100 million.
const GROUPS_FOR_INODES: u64 = 256;

/// The last two sixteenths of a group, which file data reaches last. Metadata of one kind lies side by side
/// there, so a walk through a tree reads it, and writes its access times, with few seeks.
#[derive(Clone, Copy)]
pub enum Zone {
    Nodes = 14,
    Inodes = 15,
}

/// What an allocation asks for.
#[derive(Clone, Copy)]
pub struct Allocation {
    pub near: Group,
    pub blocks: u64,
    /// Where the data lies that is likely to be read along with this.
    pub neighbours: Option<BlockNo>,
    /// Prefer a free run this long, so that the file can grow in place.
    pub room_blocks: u64,
    /// Leave this many blocks free before the allocation, so that the file in front can grow.
    pub gap_blocks: u64,
}

impl Allocation {
    pub fn plain(near: Group, blocks: u64) -> Self {
        Self { near, blocks, neighbours: None, room_blocks: 0, gap_blocks: 0 }
    }
}

impl Store<'_, '_> {
    pub(super) fn allocate_one(&mut self, near: Group) -> Result<BlockNo> {
        Ok(self.allocate(Allocation::plain(near, 1))?.start)
    }

    /// The last groups in which an inode's number fits 32 bits, on a disk that goes on past them. File data takes
    /// them last of all, so that 32-bit programs can still stat the files that come after the first TiB of it.
    pub(super) fn groups_for_inodes(&self) -> Range<Group> {
        let end = self.group_of_inode(InodeNo(1 << 32));
        if end.0 < self.layout.group_count() { Group(end.0 - GROUPS_FOR_INODES)..end } else { end..end }
    }

    /// Takes up to `most` blocks from those groups, if there are any.
    pub(super) fn allocate_in_groups_for_inodes(&mut self, most: u64) -> Result<Option<Range<BlockNo>>> {
        let (groups, most) = (self.groups_for_inodes(), self.allowance(most)?);
        for group in (groups.start.0..groups.end.0).map(Group) {
            if let Some(run) = self.find_run_in(group, 1, most)? {
                return self.take(run).map(Some);
            }
        }
        Ok(None)
    }

    fn zone(&self, group: Group, zone: Zone) -> Range<BlockNo> {
        let area = self.layout.file_area(group);
        let sixteenth = |index: u64| area.start + (area.end - area.start) * index / 16;
        sixteenth(zone as u64)..sixteenth(zone as u64 + 1)
    }

    /// Takes a block in a zone of a group, if that has one free.
    pub(super) fn allocate_in_zone(&mut self, group: Group, zone: Zone) -> Result<Option<BlockNo>> {
        self.allowance(1)?;
        let run = self.find_run_within(group, self.zone(group, zone), 1, 1)?;
        run.map(|run| Ok(self.take(run)?.start)).transpose()
    }

    /// Takes a block for a tree node. A large file may have run through the zone of its owner's group.
    pub(super) fn allocate_node(&mut self, near: Group) -> Result<BlockNo> {
        let mut groups_left = MAX_GROUPS_APART;
        let found = self.search_groups(near, |store, group, free_blocks, _| {
            if free_blocks == 0 {
                return Ok(None);
            }
            groups_left -= 1;
            let address = store.allocate_in_zone(group, Zone::Nodes)?;
            Ok((address.is_some() || groups_left == 0).then_some(address))
        });
        found?.flatten().map_or_else(|| self.allocate_one(near), Ok)
    }

    /// Allocates from one to `request.blocks` consecutive blocks, in as good a run as can be found.
    pub(super) fn allocate(&mut self, mut request: Allocation) -> Result<Range<BlockNo>> {
        self.transaction.check_writable()?;
        let wanted_blocks = self.allowance(request.blocks)?;
        if let Some(neighbours) = request.neighbours {
            if let Some(run) = self.find_run_beside(neighbours, wanted_blocks)? {
                return self.take(run);
            }
            request.room_blocks = request.room_blocks.max(OVERFLOW_BLOCKS);
        }
        // A gap is left only where there is plenty, since it cuts a run in two.
        let (near, gap) = (request.near, request.gap_blocks);
        if gap > 0
            && self.longest_run_blocks >= LONG_RUN_BLOCKS
            && let Some(run) = self.find_run(near, 2 * gap + LONG_RUN_BLOCKS, 2 * gap + LONG_RUN_BLOCKS)?
        {
            return self.take(run.start + gap..run.end.min(run.start + gap + wanted_blocks));
        }
        // Look for a run that takes the whole request, and settle for a shorter one each time that fails.
        let ideal_blocks = wanted_blocks.max(request.room_blocks.min(MAX_ROOM_BLOCKS));
        let mut enough = ideal_blocks.min(LONG_RUN_BLOCKS).min(self.longest_run_blocks.max(1));
        while enough > 0 {
            if let Some(run) = self.find_run(near, enough, enough.max(wanted_blocks))? {
                return self.take(run.start..run.end.min(run.start + wanted_blocks));
            }
            enough = (enough * 3 / 4).max(if enough > wanted_blocks { wanted_blocks } else { 0 });
            self.longest_run_blocks = enough;
        }
        if let Some(run) = self.allocate_in_groups_for_inodes(wanted_blocks)? {
            return Ok(run);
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
        if group.0 >= self.layout.group_count() || self.groups_for_inodes().contains(&group) {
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

    /// A free run of exactly `blocks` that starts close to `neighbours`, which is a block of some file.
    fn find_run_beside(&mut self, neighbours: BlockNo, blocks: u64) -> Result<Option<Range<BlockNo>>> {
        let group = self.layout.group_of(neighbours);
        let area = self.layout.file_area(group);
        let zones = self.zone(group, Zone::Nodes).start;
        let limit = if neighbours < zones { zones } else { area.end };
        for reach in NEIGHBOURHOOD_BLOCKS {
            let start = BlockNo(neighbours.0.saturating_sub(reach)).max(area.start);
            let end = limit.min(neighbours + reach + blocks);
            if let Some(run) = self.find_run_within(group, start..end, blocks, blocks)? {
                return Ok(Some(run));
            }
        }
        Ok(None)
    }

    /// The first free run of `least` blocks or more, cut to `most`. One that starts among metadata comes last.
    fn find_run(&mut self, near: Group, least: u64, most: u64) -> Result<Option<Range<BlockNo>>> {
        let (mut tried, mut among_metadata, for_inodes) = (0, Vec::new(), self.groups_for_inodes());
        let found = self.search_groups(near, |store, group, free_blocks, _| {
            let area = store.layout.file_area(group);
            // The used blocks cut the free ones into at most one run more than their number.
            let is_certain = || free_blocks.div_ceil(area.end - area.start - free_blocks + 1) >= least;
            if free_blocks < least
                || for_inodes.contains(&group)
                || (tried >= MAX_GROUPS_TRIED && !is_certain())
            {
                return Ok(None);
            }
            tried += 1;
            match store.find_run_in(group, least, most)? {
                Some(run) if run.start >= store.zone(group, Zone::Nodes).start => {
                    among_metadata.push(run);
                    Ok((among_metadata.len() == MAX_GROUPS_APART).then(|| among_metadata[0].clone()))
                }
                run => Ok(run),
            }
        });
        Ok(found?.or(among_metadata.into_iter().next()))
    }

    /// Searches a group from where the last search for such a run ended.
    fn find_run_in(&mut self, group: Group, least: u64, most: u64) -> Result<Option<Range<BlockNo>>> {
        let (area, releases) = (self.layout.file_area(group), self.transaction.releases());
        let start = self.space.bookmarks.start(group, least, releases).unwrap_or(area.start);
        if start == area.end {
            return Ok(None);
        }
        let run = self.find_run_within(group, start..area.end, least, most)?;
        let from = run.as_ref().map_or(area.end, |run| run.start);
        // A bitmap that has failed may be readable next time.
        if from > start && !self.space.bad_groups.contains(&group) {
            let awaits_release = self.transaction.first_reusable(area.clone()) != Some(area);
            self.space.bookmarks.set(group, Bookmark { least, from }, awaits_release.then_some(releases));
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
        assert!((1..=most).contains(&least), "no run has from {least} to {most} blocks");
        let Some(bits) = self.searchable_bits(group, Bitmap::Used)? else { return Ok(None) };
        while let Some(start) = bits.find(false, rest.clone()).filter(|&start| start + least <= rest.end) {
            #[cfg(test)]
            super::tests::count_probe();
            // No run that is long enough can start before the last used block in its way.
            if let Some(used) = bits.find_last_set(start..start + least) {
                rest.start = used + 1;
                continue;
            }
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
}
