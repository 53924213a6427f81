//! Where a regular file's blocks are.
//!
//! A block starts as a hole, is allocated as unwritten, and is marked written only after its data is on
//! the way to the disk. So no file ever shows what a block held before.
//!
//! A change to a range may be too large for one transaction. It then stops, consistent, and says where.

use std::ops::Range;

use super::placement::Allocation;
use super::space::Budget;
use super::tree::Tree;
use super::{File, Store};
use crate::fs::error::{Error, Result};
use crate::fs::format::{
    Bitmap, BlockNo, Corruption, Extent, FIRST_SUMS_KEY, FileBlock, FileKind, Inode, Node, Sums,
};

/// A step ends after this many extents, so that other transactions get a turn.
const MAX_EXTENTS_PER_STEP: usize = 512;
/// A file of this many blocks is likely to go on growing.
const GROWING_FROM_BLOCKS: u64 = 256;
const MAX_GAP_BLOCKS: u64 = 4096;
/// A file's neighbours are the files this many inode slots to either side.
const NEIGHBOUR_SLOTS: usize = 4;
/// How many extents' bitmaps are loaded for one restart.
const LOOK_AHEAD_EXTENTS: usize = 64;

/// How far a change to a range got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    Done,
    StoppedAt(FileBlock),
}

/// Where a large file continues when another file has taken the block after its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spacing {
    /// It goes on right behind the other, so that the head writes without a seek.
    Packed,
    /// It leaves the other room to grow, so that files written a little at a time do not interleave.
    Spread,
}

impl Store<'_, '_> {
    /// Shows `visit` the extents that end after `from`, in order, until it returns something.
    pub fn scan_extents<T>(
        &self,
        file: &File,
        from: FileBlock,
        mut visit: impl FnMut(Extent) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut previous_end = FileBlock(0);
        self.scan(file, Tree::Content, from.0..=FIRST_SUMS_KEY - 1, |key, value| {
            let extent = Extent::parse(key, value, self.layout)?;
            if extent.first < std::mem::replace(&mut previous_end, extent.end()) {
                return Err(Corruption::Extent);
            }
            Ok(visit(extent))
        })
    }

    /// The extent that holds `from`, or else the next one.
    pub fn next_extent(&self, file: &File, from: FileBlock) -> Result<Option<Extent>> {
        self.scan_extents(file, from, Some)
    }

    /// The extents that hold any of `blocks`.
    pub fn whole_extents(&self, file: &File, blocks: Range<FileBlock>) -> Result<Vec<Extent>> {
        let mut found = Vec::new();
        self.scan_extents(file, blocks.start, |extent| {
            found.extend(extent.clipped(&blocks).and(Some(extent)));
            (extent.end() >= blocks.end).then_some(())
        })?;
        Ok(found)
    }

    /// The parts of the extents that lie within `blocks`.
    pub fn extents(&self, file: &File, blocks: Range<FileBlock>) -> Result<Vec<Extent>> {
        let extents = self.whole_extents(file, blocks.clone())?;
        Ok(extents.into_iter().filter_map(|whole| whole.clipped(&blocks)).collect())
    }

    /// Fills the holes in `blocks` with unwritten extents.
    pub fn allocate_range(
        &mut self,
        file: &mut File,
        blocks: Range<FileBlock>,
        spacing: Spacing,
    ) -> Result<Progress> {
        self.in_steps(file, blocks, |store, file, rest| {
            let hole_end = match store.next_extent(file, rest.start)? {
                Some(extent) if extent.first <= rest.start => return Ok(extent.end()),
                Some(extent) => extent.first.min(rest.end),
                None => rest.end,
            };
            let run = store.place(file, rest.start..hole_end, spacing)?;
            assert!(
                (1..=hole_end - rest.start).contains(&(run.end - run.start)),
                "{run:?} does not fit its hole"
            );
            let extent =
                Extent { first: rest.start, length: run.end - run.start, address: run.start, written: false };
            Tree::Content.count_blocks(file, extent.length as i64);
            store.add_extent(file, extent)?;
            store.note_allocated(file.number, extent.first..extent.end());
            Ok(extent.end())
        })
    }

    /// Finds blocks for the start of a hole: straight after the file's block before it, if they are free.
    fn place(&mut self, file: &File, hole: Range<FileBlock>, spacing: Spacing) -> Result<Range<BlockNo>> {
        let wanted_blocks = hole.end - hole.start;
        let Some(previous) = self.extent_ending_at(file, hole.start)? else {
            let neighbours = if file.content_blocks == 0 { self.data_of_neighbours(file)? } else { None };
            let near = self.group_of_inode(file.number);
            return self.allocate(Allocation { neighbours, ..Allocation::plain(near, wanted_blocks) });
        };
        if let Some(run) = self.allocate_at(previous.addresses().end, wanted_blocks)? {
            return Ok(run);
        }
        let mut request = Allocation::plain(self.layout.group_of(previous.address), wanted_blocks);
        if file.content_blocks >= GROWING_FROM_BLOCKS {
            // Expect it to double.
            request.room_blocks = file.content_blocks.get();
            if spacing == Spacing::Spread {
                request.gap_blocks = request.room_blocks.min(MAX_GAP_BLOCKS);
            }
        }
        self.allocate(request)
    }

    /// Where the data of the files beside this one lies. A directory's inodes lie together, so these are mostly
    /// its siblings. It takes their median, so that a file which had to go elsewhere does not draw others after it.
    fn data_of_neighbours(&self, file: &File) -> Result<Option<BlockNo>> {
        let first_block = |inode: &Inode| {
            let root = Node::checked_before(&inode.content_root);
            let (key, value) =
                root.items().next().filter(|_| root.is_leaf() && inode.kind() == FileKind::File)?;
            Some(Extent::parse(key, value, self.layout).ok()?.address)
        };
        let mut addresses: Vec<_> =
            self.inodes_beside(file.number, NEIGHBOUR_SLOTS)?.iter().filter_map(first_block).collect();
        addresses.sort_unstable();
        Ok(addresses.get(addresses.len().saturating_sub(1) / 2).copied())
    }

    /// Marks the allocated blocks in `blocks` as written, or as unwritten.
    pub fn mark_range(
        &mut self,
        file: &mut File,
        blocks: Range<FileBlock>,
        written: bool,
    ) -> Result<Progress> {
        self.each_extent(file, blocks, |store, file, whole, part| {
            if whole.written != written {
                store.cut(file, whole, part)?;
                store.add_extent(file, Extent { written, ..part })?;
                if !written {
                    store.transaction.note_unwritten(part.addresses());
                }
            }
            if written {
                store.release_reservation(file.number, part.first..part.end());
            }
            Ok(())
        })
    }

    /// Moves a full root into a block while there is still space for one. A write to preallocated space adds sums, and an
    /// append splits the last extent. They must not fail for want of a node if the disk has filled up by then.
    pub fn make_room_to_append(&mut self, file: &mut File) -> Result<()> {
        let root = Node::checked_before(&file.content_root);
        if root.used_bytes() + self.bytes_to_append(file, root) <= file.content_root.len()
            || self.available_blocks()? == 0
        {
            return Ok(());
        }
        self.move_leaf_out_of_inode(file)
    }

    /// Follows a split of preallocated space, which must not take the room that the sums of the rest need in the inode.
    /// What a full disk keeps back for sums is far from a node for each small file.
    pub fn keep_room_for_sums(&mut self, file: &mut File) -> Result<()> {
        let root = Node::checked_before(&file.content_root);
        if root.used_bytes() + self.bytes_of_sums_to_come(root) <= file.content_root.len() {
            return Ok(());
        }
        self.move_leaf_out_of_inode(file)
    }

    fn move_leaf_out_of_inode(&mut self, file: &mut File) -> Result<()> {
        let root = file.content_root;
        self.push_root_down(file, Tree::Content, 0, &Node::checked_before(&root).items().collect::<Vec<_>>())
    }

    /// The room that the only leaf of a file's content tree should keep free: that for the sums of its preallocated
    /// blocks, and one item if some of those lie past the file's end.
    pub(super) fn bytes_to_append(&self, file: &File, node: Node) -> usize {
        if !node.is_leaf() || file.kind() != FileKind::File {
            return 0;
        }
        let file_end = self.block_size().end_block(file.size.get());
        let past_end = self.extents_in(node).last().filter(|last| !last.written && last.end() > file_end);
        past_end.map_or(0, |last| Node::item_bytes(&last.value())) + self.bytes_of_sums_to_come(node)
    }

    /// How much the only leaf of a file's content tree grows by the sums of its preallocated blocks.
    fn bytes_of_sums_to_come(&self, node: Node) -> usize {
        if !self.has_sums() || !node.is_leaf() || self.extents_in(node).all(|extent| extent.written) {
            return 0;
        }
        let stored = node.items().filter(|&(key, _)| key >= FIRST_SUMS_KEY);
        Sums::bytes_for_runs(self.extents_in(node).map(|extent| extent.first..extent.end()))
            .saturating_sub(stored.map(|(_, value)| Node::item_bytes(value)).sum())
    }

    fn extents_in(&self, leaf: Node) -> impl Iterator<Item = Extent> {
        let items = leaf.items().take_while(|&(key, _)| key < FIRST_SUMS_KEY);
        items.filter_map(|(key, value)| Extent::parse(key, value, self.layout).ok())
    }

    /// Makes `blocks` a hole.
    pub fn free_range(&mut self, file: &mut File, blocks: Range<FileBlock>) -> Result<Progress> {
        // Punching the middle of an extent adds an item, so freeing may need a node even on a full disk.
        self.budget = Budget::Reserved;
        self.release_reservation(file.number, blocks.clone());
        let progress = self.each_extent(file, blocks.clone(), |store, file, whole, part| {
            store.cut(file, whole, part)?;
            Tree::Content.count_blocks(file, -(part.length as i64));
            store.free(part.addresses()).inspect_err(|error| {
                if matches!(error, Error::Uncached(..)) {
                    store.ask_for_bitmaps(file, part.end()..blocks.end);
                }
            })
        })?;
        if progress == Progress::Done && self.free_sums(file, &blocks)? {
            self.shorten(file, Tree::Content)?;
            return Ok(Progress::Done);
        }
        // The sums go last, so the next step has all of the range to do. What is free by now costs it nothing.
        Ok(Progress::StoppedAt(blocks.start))
    }

    /// Tries the bitmaps of the next extents, so that those which are missing are loaded before the transaction
    /// starts again. One restart for each would repeat all the work before it.
    fn ask_for_bitmaps(&self, file: &File, blocks: Range<FileBlock>) {
        let mut left = LOOK_AHEAD_EXTENTS;
        let ask = |extent: Extent| {
            if left == 0 || extent.first >= blocks.end {
                return Some(());
            }
            left -= 1;
            self.bits(self.layout.group_of(extent.address), Bitmap::Used).ok();
            None
        };
        self.scan_extents(file, blocks.start, ask).ok();
    }

    /// Calls `change` with each extent that overlaps `blocks`, and the part of it that does.
    fn each_extent(
        &mut self,
        file: &mut File,
        blocks: Range<FileBlock>,
        mut change: impl FnMut(&mut Self, &mut File, Extent, Extent) -> Result<()>,
    ) -> Result<Progress> {
        self.in_steps(file, blocks, |store, file, rest| {
            let whole = store.next_extent(file, rest.start)?;
            let Some((whole, part)) = whole.and_then(|whole| Some((whole, whole.clipped(&rest)?))) else {
                return Ok(rest.end);
            };
            change(store, file, whole, part)?;
            Ok(part.end())
        })
    }

    /// Lets `advance` work through `blocks`, until they end or the step is full.
    fn in_steps(
        &mut self,
        file: &mut File,
        mut blocks: Range<FileBlock>,
        mut advance: impl FnMut(&mut Self, &mut File, Range<FileBlock>) -> Result<FileBlock>,
    ) -> Result<Progress> {
        for count in 0..MAX_EXTENTS_PER_STEP {
            if blocks.is_empty() || (count > 0 && self.transaction.is_step_full()) {
                break;
            }
            let reached = advance(self, file, blocks.clone())?;
            assert!(reached > blocks.start, "a step makes no progress");
            blocks.start = reached;
        }
        self.shorten(file, Tree::Content)?;
        Ok(if blocks.is_empty() { Progress::Done } else { Progress::StoppedAt(blocks.start) })
    }

    fn extent_ending_at(&self, file: &File, end: FileBlock) -> Result<Option<Extent>> {
        let Some(last) = end.0.checked_sub(1) else { return Ok(None) };
        Ok(self.next_extent(file, FileBlock(last))?.filter(|extent| extent.end() == end))
    }

    /// Puts an extent into a hole, as one with its neighbours where they continue it.
    fn add_extent(&mut self, file: &mut File, mut extent: Extent) -> Result<()> {
        let previous = self.extent_ending_at(file, extent.first)?;
        if let Some(previous) = previous.filter(|previous| previous.is_continued_by(&extent)) {
            self.remove(file, Tree::Content, previous.key())?;
            extent = Extent { length: previous.length + extent.length, ..previous };
        }
        if let Some(next) = self.next_extent(file, extent.end())?.filter(|next| extent.is_continued_by(next))
        {
            // An extent's key is its last block, so the `put` below replaces `next`.
            extent.length += next.length;
        }
        self.put(file, Tree::Content, extent.key(), &extent.value())
    }

    /// Takes `part` out of the extent `whole`, leaving what is before and after it.
    fn cut(&mut self, file: &mut File, whole: Extent, part: Extent) -> Result<()> {
        assert_eq!(whole.clipped(&(part.first..part.end())), Some(part), "the part lies outside its extent");
        match whole.clipped(&(part.end()..whole.end())) {
            Some(after) => self.put(file, Tree::Content, after.key(), &after.value())?,
            None => self.remove(file, Tree::Content, whole.key())?,
        }
        match whole.clipped(&(whole.first..part.first)) {
            Some(before) => self.put(file, Tree::Content, before.key(), &before.value()),
            None => Ok(()),
        }
    }
}
