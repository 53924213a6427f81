//! truncate and fallocate: changing which blocks a file has, without writing data.
//!
//! Where part of a block must become zeros, the block goes through the journal with the change itself.
//! So the two are atomic, and no later write to the block can reach the disk before the change does.

use std::ops::Range;

use super::active::Active;
use super::read::{check_regular, open_file};
use super::write_back::save_with_orphan_state;
use super::{Access, Caller, Change, FileSystem, Metadata};
use crate::cache::{Block, patience};
use crate::error::{Error, Result};
use crate::format::{BlockNo, FileBlock, InodeNo, MAX_FILE_BYTES};
use crate::store::{File, Progress, Spacing, Store};

/// What fallocate is to do with a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reshape {
    Allocate { keep_size: bool },
    PunchHole,
    ZeroRange { keep_size: bool },
}

/// A written block with part of it zeroed, ready to be logged.
type Edge = (BlockNo, Block);

impl FileSystem {
    /// Sets a file's size, in one transaction with `also`.
    pub(super) fn truncate(
        &self,
        inode: InodeNo,
        size: u64,
        also: impl Fn(&mut Store, &mut File) -> Result<()>,
    ) -> Result<Metadata> {
        self.begin_operation()?;
        let active = self.active.enter(inode);
        let _writer = patience::lock(&active.writer)?;
        self.truncate_locked(&active, size, also)
    }

    pub(super) fn truncate_locked(
        &self,
        active: &Active,
        size: u64,
        also: impl Fn(&mut Store, &mut File) -> Result<()>,
    ) -> Result<Metadata> {
        if size > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        }
        // The new size is stored at once, so the data below it must go first.
        if size > self.stored_size(active.inode)? {
            self.write_back(active, self.unsynced_route())?;
        }
        let _no_write_back = patience::lock(&active.write_back)?;
        let stored_size = self.stored_size(active.inode)?;
        let edge = self.zeroed_to_block_end(active, size.min(stored_size))?;
        let _no_readers = active
            .mapping
            .try_write()
            .map_or_else(|| patience::may_wait().map(|()| active.mapping.write()), Ok)?;
        let step = |store: &mut Store, file: &mut File| {
            // As on ext4, growing keeps what was preallocated past the end, and shrinking does not.
            let progress =
                if size <= stored_size { self.free_past_end(store, file)? } else { Progress::Done };
            save_with_orphan_state(store, file, progress != Progress::Done).map(|()| progress)
        };
        let mut progress = self.change(|store| {
            let mut file = store.file(active.inode)?;
            also(store, &mut file)?;
            log_edges(store, edge.iter())?;
            file.size = size.into();
            let progress = step(store, &mut file)?;
            if progress != Progress::Done {
                patience::may_wait()?;
            }
            self.update_pages(active, |pages| pages.truncate(size, self.block_size()));
            Ok(progress)
        })?;
        patience::to_the_end(|| {
            while progress != Progress::Done {
                let next = self.change(|store| step(store, &mut store.file(active.inode)?));
                progress = next.inspect_err(|error| self.fail_if(true, error))?;
            }
            self.metadata(active.inode)
        })
    }

    /// The size in the inode, without what is still in memory.
    fn stored_size(&self, inode: InodeNo) -> Result<u64> {
        self.volume.transact(|store| {
            let file = store.file(inode)?;
            check_regular(&file).map(|()| file.size.get())
        })
    }

    fn zeroed_to_block_end(&self, active: &Active, offset: u64) -> Result<Option<Edge>> {
        self.zeroed(active, offset..offset.next_multiple_of(self.block_size() as u64))
    }

    /// The stored block that holds `bytes`, with those zeroed. `None` if it reads as zeros anyway.
    fn zeroed(&self, active: &Active, bytes: Range<u64>) -> Result<Option<Edge>> {
        if bytes.is_empty() {
            return Ok(None);
        }
        let blocks = self.block_size().blocks_touching(bytes.clone());
        let extents =
            self.volume.transact(|store| store.extents(&store.file(active.inode)?, blocks.clone()))?;
        let Some(extent) = extents.first().filter(|extent| extent.written) else { return Ok(None) };
        let mut block = Block::zeros(self.block_size());
        self.journal().read_data(extent.address, block.bytes_mut(), super::read::data_tag(active.inode))?;
        block.bytes_mut()[self.block_size().within_block(bytes.start)..]
            [..(bytes.end - bytes.start) as usize]
            .fill(0);
        Ok(Some((extent.address, block)))
    }

    /// fallocate. Returns whether that cleared a setuid or setgid bit.
    pub fn reshape(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        how: Reshape,
        offset: u64,
        length: u64,
    ) -> Result<bool> {
        if length == 0 {
            return Err(Error::Invalid("the length is 0"));
        }
        let end =
            offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)?;
        self.begin_operation()?;
        let active = self.active.enter(inode);
        let mode_changed = {
            let _writer = patience::lock(&active.writer)?;
            self.write_back(&active, self.unsynced_route())?;
            self.with_room(|| self.reshape_locked(caller, &active, how, offset..end))?
        };
        self.announce(caller, &Change::Reshaped { inode, how, offset, length })?;
        Ok(mode_changed)
    }

    fn reshape_locked(
        &self,
        caller: &dyn Caller,
        active: &Active,
        how: Reshape,
        bytes: Range<u64>,
    ) -> Result<bool> {
        let _no_write_back = patience::lock(&active.write_back)?;
        let plan = self.plan_reshape(active, how, bytes)?;
        let _no_readers = active
            .mapping
            .try_write()
            .map_or_else(|| patience::may_wait().map(|()| active.mapping.write()), Ok)?;
        let (mut rest, mut is_first, mut mode_changed) = (plan.stages.clone(), true, false);
        while is_first || !rest.is_empty() {
            (rest, mode_changed) = self.change(|store| {
                let mut file = open_file(store, caller, active.inode, Access::WRITE)?;
                let mode_changed = self.stamp_write(store, caller, &mut file)? || mode_changed;
                if is_first {
                    let needed_blocks = plan.allocated_blocks.saturating_sub(file.content_blocks.get());
                    (needed_blocks <= store.free_blocks()?).then_some(()).ok_or(Error::NoSpace)?;
                }
                let rest = run_stages(store, &mut file, &rest)?;
                if rest.is_empty() {
                    log_edges(store, plan.edges.iter())?;
                    file.size = plan.size.into();
                } else {
                    patience::may_wait()?;
                }
                store.save(&file).map(|()| (rest, mode_changed))
            })?;
            is_first = false;
        }
        Ok(mode_changed)
    }

    fn plan_reshape(&self, active: &Active, how: Reshape, mut bytes: Range<u64>) -> Result<Plan> {
        let (block_size, old_size) = (self.block_size(), self.stored_size(active.inode)?);
        let padded_size = old_size.next_multiple_of(block_size as u64);
        let size = match how {
            Reshape::Allocate { keep_size: false } | Reshape::ZeroRange { keep_size: false } => {
                old_size.max(bytes.end)
            }
            _ => old_size,
        };
        // Like ext4, punch no further than the file's last block.
        if how == Reshape::PunchHole && bytes.end > old_size {
            bytes = if bytes.start < old_size { bytes.start..padded_size } else { 0..0 };
        }
        let touched = block_size.blocks_touching(bytes.clone());
        let covered = block_size.end_block(bytes.start)..block_size.block_at(bytes.end);
        let stages = match how {
            Reshape::Allocate { .. } => vec![(Stage::Allocate, touched.clone())],
            Reshape::PunchHole => vec![(Stage::Free, covered)],
            Reshape::ZeroRange { .. } => {
                vec![(Stage::Allocate, touched.clone()), (Stage::MarkUnwritten, covered)]
            }
        };

        let mut to_zero = rangemap::RangeSet::new();
        if !matches!(how, Reshape::Allocate { .. }) {
            let head_end = bytes.end.min(bytes.start.next_multiple_of(block_size as u64));
            let tail_start = head_end.max(block_size.offset_of(block_size.block_at(bytes.end)));
            to_zero.extend(
                [bytes.start..head_end, tail_start..bytes.end].into_iter().filter(|part| !part.is_empty()),
            );
        }
        if size > old_size && old_size < padded_size {
            to_zero.insert(old_size..padded_size);
        }
        let allocated_blocks = if how == Reshape::PunchHole { 0 } else { touched.end - touched.start };
        Ok(Plan { stages, edges: self.zeroed_parts(active, &to_zero)?, size, allocated_blocks })
    }

    /// The written blocks that `parts` touch, with those parts zeroed.
    fn zeroed_parts(&self, active: &Active, parts: &rangemap::RangeSet<u64>) -> Result<Vec<Edge>> {
        let size = self.block_size();
        let mut blocks: Vec<_> =
            parts.iter().flat_map(|part| [part.start, part.end - 1]).map(|at| size.block_at(at)).collect();
        blocks.dedup();
        let mut edges = Vec::new();
        for start in blocks.into_iter().map(|block| size.offset_of(block)) {
            let within = start..start + size as u64;
            let mut clipped =
                parts.overlapping(&within).map(|part| part.start.max(start)..part.end.min(within.end));
            let Some((address, mut block)) = self.zeroed(active, clipped.next().unwrap_or_default())? else {
                continue;
            };
            clipped.for_each(|part| {
                block.bytes_mut()[(part.start - start) as usize..(part.end - start) as usize].fill(0)
            });
            edges.push((address, block));
        }
        Ok(edges)
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Allocate,
    MarkUnwritten,
    Free,
}

type Stages = Vec<(Stage, Range<FileBlock>)>;

/// What one fallocate has to do. The edges and the size come in its last transaction.
struct Plan {
    stages: Stages,
    edges: Vec<Edge>,
    size: u64,
    /// The file will have at least this many blocks.
    allocated_blocks: u64,
}

/// Runs stages until the step is full, and returns what is left of them.
fn run_stages(store: &mut Store, file: &mut File, stages: &Stages) -> Result<Stages> {
    for (index, (stage, blocks)) in stages.iter().enumerate() {
        let progress = match stage {
            Stage::Allocate => store.allocate_range(file, blocks.clone(), Spacing::Packed)?,
            Stage::MarkUnwritten => store.mark_range(file, blocks.clone(), false)?,
            Stage::Free => store.free_range(file, blocks.clone())?,
        };
        if let Progress::StoppedAt(reached) = progress {
            let mut rest = stages[index..].to_vec();
            rest[0].1.start = reached;
            return Ok(rest);
        }
    }
    Ok(Vec::new())
}

fn log_edges<'a>(store: &mut Store, mut edges: impl Iterator<Item = &'a Edge>) -> Result<()> {
    edges.try_for_each(|(address, block)| store.transaction.put_data(*address, block.clone()))
}
