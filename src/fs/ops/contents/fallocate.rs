//! fallocate: changing which blocks a file has, without writing data.

use std::ops::Range;

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileBlock, InodeNo, MAX_FILE_BYTES};
use crate::fs::ops::at_once::Job;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::edges::Edges;
use crate::fs::ops::contents::read::open_file;
use crate::fs::ops::inode::flags;
use crate::fs::ops::{Access, Caller, FileSystem, FsEvent};
use crate::fs::store::{File, Progress, Spacing, Store};
use crate::fs::wait::Wait;

/// What fallocate is to do with a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FallocateMode {
    Allocate { keep_size: bool },
    PunchHole,
    ZeroRange { keep_size: bool },
}

impl FileSystem {
    /// fallocate. Returns whether that cleared a setuid or setgid bit.
    pub fn fallocate(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        how: FallocateMode,
        offset: u64,
        length: u64,
    ) -> Result<bool> {
        if length == 0 {
            return Err(Error::Invalid("the length is 0"));
        }
        let end =
            offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Error::FileTooLarge)?;
        let active = self.active.enter(inode);
        self.decide(caller, &active, Job::Change(length))?;
        let mode_changed = {
            let _writer = active.writer.lock();
            // From here on the extents alone say what the file holds.
            self.write_back_unasked(&active);
            let mode_changed =
                self.with_room(Wait::Allowed, || self.fallocate_locked(caller, &active, how, offset..end))?;
            if !matches!(how, FallocateMode::Allocate { .. }) {
                self.update_waiting(&active, |waiting| waiting.zero(offset..end, self.block_size()));
            }
            mode_changed
        };
        self.finish_operation(caller, &FsEvent::Fallocated { inode, how, offset, length })?;
        Ok(mode_changed)
    }

    fn fallocate_locked(
        &self,
        caller: &dyn Caller,
        active: &Active,
        how: FallocateMode,
        bytes: Range<u64>,
    ) -> Result<bool> {
        let _no_write_back = active.write_back.lock();
        let plan = self.plan_fallocate(active, how, bytes)?;
        let _no_readers = active.exclude_readers();
        let (mut rest, mut is_first, mut mode_changed) = (plan.stages.clone(), true, false);
        while is_first || !rest.is_empty() {
            (rest, mode_changed) = self.update(|store| {
                let mut file = open_file(store, caller, active.inode, Access::WRITE)?;
                if !matches!(how, FallocateMode::Allocate { .. }) {
                    flags::check_rewrite(caller, &file)?;
                }
                let mode_changed = self.stamp_write(store, caller, &mut file)? || mode_changed;
                if is_first {
                    // A range that cannot possibly fit is refused before it fills the disk.
                    let needed_blocks = plan.allocated_blocks.saturating_sub(file.content_blocks.get());
                    if needed_blocks > store.free_blocks()? {
                        return Err(Error::NoSpace);
                    }
                }
                let rest = run_stages(store, &mut file, &rest)?;
                // A punch of a few extents is whole after its first step. Later ones only remove sums.
                let has_edges = if how == FallocateMode::PunchHole { is_first } else { rest.is_empty() };
                if has_edges {
                    plan.edges.log(store, &mut file)?;
                }
                if rest.is_empty() {
                    file.size = plan.size.into();
                    store.make_room_to_append(&mut file)?;
                    if let Some((_, blocks)) = plan.stages.first() {
                        store.make_room_for_sums(&mut file, blocks.clone())?;
                    }
                }
                store.save(&file)?;
                Ok((rest, mode_changed))
            })?;
            is_first = false;
        }
        Ok(mode_changed)
    }

    fn plan_fallocate(
        &self,
        active: &Active,
        how: FallocateMode,
        mut bytes: Range<u64>,
    ) -> Result<FallocatePlan> {
        let (block_size, old_size) = (self.block_size(), self.stored_size(active.inode)?);
        let padded_size = old_size.next_multiple_of(block_size as u64);
        let size = match how {
            FallocateMode::Allocate { keep_size: false } | FallocateMode::ZeroRange { keep_size: false } => {
                old_size.max(bytes.end)
            }
            _ => old_size,
        };
        // Like ext4, punch no further than the file's last block.
        if how == FallocateMode::PunchHole && bytes.end > old_size {
            bytes = if bytes.start < old_size { bytes.start..padded_size } else { 0..0 };
        }
        let touched = block_size.blocks_touching(bytes.clone());
        let covered = block_size.end_block(bytes.start)..block_size.block_at(bytes.end);
        let stages = match how {
            FallocateMode::Allocate { .. } => vec![(FallocateStage::Allocate, touched.clone())],
            FallocateMode::PunchHole => vec![(FallocateStage::Free, covered.clone())],
            FallocateMode::ZeroRange { .. } => {
                vec![
                    (FallocateStage::Allocate, touched.clone()),
                    (FallocateStage::MarkUnwritten, covered.clone()),
                ]
            }
        };

        let mut to_zero = Vec::new();
        if !matches!(how, FallocateMode::Allocate { .. }) {
            let head_end = bytes.end.min(block_size.offset_of(covered.start));
            to_zero
                .extend([bytes.start..head_end, head_end.max(block_size.offset_of(covered.end))..bytes.end]);
        }
        if size > old_size {
            to_zero.push(old_size..padded_size);
        }
        let allocated_blocks = if how == FallocateMode::PunchHole { 0 } else { touched.end - touched.start };
        Ok(FallocatePlan { stages, edges: self.zeroed_edges(active.inode, to_zero)?, size, allocated_blocks })
    }
}

#[derive(Clone, Copy)]
enum FallocateStage {
    Allocate,
    MarkUnwritten,
    Free,
}

type Stages = Vec<(FallocateStage, Range<FileBlock>)>;

/// What one fallocate has to do. The size comes in its last transaction.
struct FallocatePlan {
    stages: Stages,
    edges: Edges,
    size: u64,
    /// The file will have at least this many blocks.
    allocated_blocks: u64,
}

/// Runs stages until the step is full, and returns what is left of them.
fn run_stages(store: &mut Store, file: &mut File, stages: &Stages) -> Result<Stages> {
    for (index, (stage, blocks)) in stages.iter().enumerate() {
        let progress = match stage {
            FallocateStage::Allocate => store.allocate_range(file, blocks.clone(), Spacing::Packed)?,
            FallocateStage::MarkUnwritten => store.mark_range(file, blocks.clone(), false)?,
            FallocateStage::Free => store.free_range(file, blocks.clone())?,
        };
        if let Progress::StoppedAt(reached) = progress {
            let mut rest = stages[index..].to_vec();
            rest[0].1.start = reached;
            return Ok(rest);
        }
    }
    Ok(Vec::new())
}
