//! A write-out takes one file's data to the disk, in three steps. A crash after any of them is safe.
//!
//! 1. **Allocate** unwritten extents. They read as zeros, so the file never shows what the blocks held before.
//! 2. **Write** the data: to its home, or into the running transactions. Its sums go with it ([`in_place`](super::in_place)).
//! 3. **Publish** it: mark the extents written and set the size. The commit that makes this durable flushes
//!    the data first (see `journal/commit.rs`).
//!
//! The caller has the file's `write_back` lock, so no block leaves the file between the steps.

use std::borrow::Cow;
use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::cache::BlockRun;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, Corruption, Extent, FileBlock, InodeNo};
use crate::fs::journal::{DataRun, Route};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::read::data_tag;
use crate::fs::ops::contents::write::CHUNK_BYTES;
use crate::fs::ops::inode::reclaim::save_with_orphan_state;
use crate::fs::store::{Budget, File, Progress, Spacing, Store};

/// Consecutive whole blocks of a file.
pub struct Segment<'d> {
    pub first: FileBlock,
    pub bytes: Cow<'d, [u8]>,
}

pub struct WriteOut<'a> {
    fs: &'a FileSystem,
    inode: InodeNo,
    /// In order.
    segments: Vec<Segment<'a>>,
    /// The blocks that the segments cover, with neighbours joined.
    ranges: Vec<Range<FileBlock>>,
    /// The file is at least this long once they are published.
    end_offset: u64,
    /// [`Budget::Reserved`] for dirty pages, whose writes have reserved all that the write-out needs.
    budget: Budget,
}

impl<'a> WriteOut<'a> {
    pub fn new(
        fs: &'a FileSystem,
        inode: InodeNo,
        segments: Vec<Segment<'a>>,
        end_offset: u64,
        budget: Budget,
    ) -> Self {
        let mut ranges: Vec<Range<FileBlock>> = Vec::new();
        for segment in &segments {
            let end = segment.first + (segment.bytes.len() / fs.block_size().bytes()) as u64;
            match ranges.last_mut() {
                Some(last) if last.end == segment.first => last.end = end,
                _ => ranges.push(segment.first..end),
            }
        }
        Self { fs, inode, segments, ranges, end_offset, budget }
    }

    /// Returns where the segments went. Their reservations end, whatever the outcome.
    pub fn run(&self, route: Route) -> Result<Vec<DataRun<'_>>> {
        let steps = || {
            let runs = self.locate(&self.allocate()?)?;
            self.fs.write_runs(self.inode, &runs, route, self.budget)?;
            self.publish().map(|()| runs)
        };
        let release = |store: &mut Store| {
            self.ranges.iter().for_each(|blocks| store.release_reservation(self.inode, blocks.clone()));
            Ok(())
        };
        steps().inspect_err(|_| drop(self.fs.volume.transact(release)))
    }

    /// Returns the extents that hold the write-out's blocks.
    fn allocate(&self) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        for blocks in &self.ranges {
            extents.extend(self.fs.allocate(self.inode, blocks.clone(), self.budget)?);
        }
        Ok(extents)
    }

    /// Pairs the segments with their addresses.
    fn locate(&self, extents: &[Extent]) -> Result<Vec<DataRun<'_>>> {
        let block_bytes = self.fs.block_size().bytes();
        let (mut extents, mut overwrites) = (extents.iter(), false);
        let (mut runs, mut room) = (Vec::with_capacity(self.segments.len()), BlockNo(0)..BlockNo(0));
        for (mut first, mut rest) in self.segments.iter().map(|segment| (segment.first, &*segment.bytes)) {
            while !rest.is_empty() {
                if room.is_empty() {
                    let extent = extents.next().ok_or(Error::damaged(room.end, Corruption::Extent))?;
                    (room, overwrites) = (extent.addresses(), extent.written);
                }
                let (bytes, later) =
                    rest.split_at(rest.len().min((room.end - room.start) as usize * block_bytes));
                runs.push(DataRun {
                    first,
                    run: BlockRun { address: room.start, bytes, tag: data_tag(self.inode) },
                    overwrites,
                });
                let blocks = (bytes.len() / block_bytes) as u64;
                (first, room.start, rest) = (first + blocks, room.start + blocks, later);
            }
        }
        Ok(runs)
    }

    /// The size grows in the last step only, so a crash shows all of an append or none of it.
    fn publish(&self) -> Result<()> {
        let mut step = self.publish_from(FileBlock(0))?;
        while let Progress::StoppedAt(reached) = step {
            // A failure between steps leaves work that only recovery can finish.
            step = self.publish_from(reached).inspect_err(|error| self.fs.journal().fail(error))?;
        }
        Ok(())
    }

    fn publish_from(&self, from: FileBlock) -> Result<Progress> {
        match self.fs.update(|store| self.mark_written(store, from)) {
            Err(Error::NoSpace) => self.publish_whole_extent(from),
            step => step,
        }
    }

    /// The write-out's blocks from `from` on.
    fn ranges_from(&self, from: FileBlock) -> impl Iterator<Item = Range<FileBlock>> {
        let later = &self.ranges[self.ranges.partition_point(|blocks| blocks.end <= from)..];
        later.iter().map(move |blocks| blocks.start.max(from)..blocks.end)
    }

    fn mark_written(&self, store: &mut Store, from: FileBlock) -> Result<Progress> {
        let mut file = store.file(self.inode)?;
        let old_root = file.content_root;
        store.budget = self.budget;
        for (index, blocks) in self.ranges_from(from).enumerate() {
            if index > 0 && store.transaction.is_step_full() {
                return self.end_step(store, file, from, Progress::StoppedAt(blocks.start));
            }
            let progress = store.mark_range(&mut file, blocks, true)?;
            if progress != Progress::Done {
                return self.end_step(store, file, from, progress);
            }
        }
        // An overwrite changes no extent, and has reserved no node.
        if file.content_root != old_root {
            store.keep_room_for_sums(&mut file)?;
        }
        self.end_step(store, file, from, Progress::Done)
    }

    fn end_step(
        &self,
        store: &mut Store,
        mut file: File,
        from: FileBlock,
        progress: Progress,
    ) -> Result<Progress> {
        // Only the first step can refuse the write. The last may need a node, to split an extent at the file's end.
        let is_first_of_several = from == FileBlock(0) && progress != Progress::Done;
        let is_unreserved_append = self.budget != Budget::Reserved && self.end_offset > file.size.get();
        if is_first_of_several && is_unreserved_append && store.blocks_within(Budget::Emergency)? == 0 {
            return Err(Error::NoSpace);
        }
        let has_blocks_past_end = match progress {
            Progress::StoppedAt(reached) => reached > self.fs.block_size().end_block(file.size.get()),
            Progress::Done => {
                file.size = file.size.get().max(self.end_offset).into();
                false
            }
        };
        save_with_orphan_state(store, &file, has_blocks_past_end)?;
        Ok(progress)
    }

    /// On a full disk there may be no room to split a preallocated extent. So this writes zeros to the rest
    /// of it, as far as the file goes, and publishes that whole.
    fn publish_whole_extent(&self, from: FileBlock) -> Result<Progress> {
        let extent = self.fs.volume.transact(|store| {
            let file = store.file(self.inode)?;
            let within_file =
                FileBlock(0)..self.fs.block_size().end_block(file.size.get().max(self.end_offset));
            let first = self.ranges_from(from).next().map_or(from, |blocks| blocks.start);
            store
                .next_extent(&file, first)?
                .and_then(|extent| extent.clipped(&within_file))
                .ok_or(Error::NoSpace)
        })?;
        let whole = extent.first..extent.end();
        if !extent.written {
            let written: RangeSet<_> =
                self.ranges_from(whole.start).take_while(|blocks| blocks.start < whole.end).collect();
            written
                .gaps(&whole)
                .filter_map(|gap| extent.clipped(&gap))
                .try_for_each(|gap| self.write_zeros(gap))?;
        }
        let progress =
            self.ranges_from(whole.end).next().map_or(Progress::Done, |_| Progress::StoppedAt(whole.end));
        self.fs.update(|store| {
            let may_refuse = from == FileBlock(0) && self.budget != Budget::Reserved;
            store.budget = if may_refuse { Budget::Emergency } else { Budget::Reserved };
            let mut file = store.file(self.inode)?;
            let _one_extent_is_one_step = store.mark_range(&mut file, whole.clone(), true)?;
            self.end_step(store, file, from, progress)
        })
    }

    fn write_zeros(&self, extent: Extent) -> Result<()> {
        let block_bytes = self.fs.block_size().bytes();
        let zeros = vec![0; CHUNK_BYTES.min(extent.length as usize * block_bytes)];
        for done_blocks in (0..extent.length).step_by(zeros.len() / block_bytes) {
            let bytes = &zeros[..zeros.len().min((extent.length - done_blocks) as usize * block_bytes)];
            let run = BlockRun { address: extent.address + done_blocks, bytes, tag: data_tag(self.inode) };
            let zeros = DataRun { first: extent.first + done_blocks, run, overwrites: false };
            self.fs.write_runs(self.inode, &[zeros], Route::Home, self.budget)?;
        }
        Ok(())
    }
}

impl FileSystem {
    /// Gives the holes in `blocks` unwritten extents, in as many transactions as that takes. Returns all their extents.
    pub(in crate::fs::ops) fn allocate(
        &self,
        inode: InodeNo,
        mut blocks: Range<FileBlock>,
        budget: Budget,
    ) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        while !blocks.is_empty() {
            let (reached, found) = self.update(|store| {
                store.budget = budget;
                let (reached, file) = self.allocate_step(store, inode, blocks.clone())?;
                Ok((reached, store.extents(&file, blocks.start..reached)?))
            })?;
            blocks.start = reached;
            extents.extend(found);
        }
        Ok(extents)
    }

    /// Allocates as much of `blocks` as one transaction may. Returns how far it got, and the file.
    pub(in crate::fs::ops) fn allocate_step(
        &self,
        store: &mut Store,
        inode: InodeNo,
        blocks: Range<FileBlock>,
    ) -> Result<(FileBlock, File)> {
        // A gap lets a file grow in place, but skipping it costs a seek. So only a disk with free seeks gets gaps.
        let has_seeks = self.journal().cache().disk().hints().rewards_batching;
        let spacing = if has_seeks { Spacing::Packed } else { Spacing::Spread };
        let mut file = store.file(inode)?;
        let progress = store.allocate_range(&mut file, blocks.clone(), spacing)?;
        store.save(&file)?;
        Ok((if let Progress::StoppedAt(reached) = progress { reached } else { blocks.end }, file))
    }
}
