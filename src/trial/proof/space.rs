//! When a step may be refused for lack of space: only if fewer blocks are free than it could need.

use super::Proved;
use super::guarantees::CrashModel;
use super::step::FsStep;
use crate::fs::{FallocateMode, Usage};

/// A block of inodes, and the nodes that one change adds to trees as shallow as the workloads'.
const METADATA_BLOCKS: u64 = 4;
/// Scattered data needs a node for this many blocks, at worst.
const BLOCKS_PER_NODE: u64 = 16;

/// `model` and `usage` are as the refusal, or the short write, left them.
pub fn check_refusal(step: &FsStep, model: &CrashModel, usage: &Usage) -> Proved {
    let (needed, free) = (most_blocks_needed(step, model, usage.block_bytes as usize), usage.free_blocks);
    let complaint = || format!("{step:?} found no space with {free} blocks free, and needs at most {needed}");
    if free < needed { Ok(()) } else { Err(complaint()) }
}

fn most_blocks_needed(step: &FsStep, model: &CrashModel, block_bytes: usize) -> u64 {
    let data = |bytes: usize| {
        // A range that is not aligned touches one block more.
        let blocks = bytes.div_ceil(block_bytes) as u64 + 1;
        blocks + blocks / BLOCKS_PER_NODE + METADATA_BLOCKS
    };
    match *step {
        // A write takes what fits, so it stops only where one more block does not.
        FsStep::Write(..) | FsStep::Append(..) | FsStep::Fill(..) => METADATA_BLOCKS,
        FsStep::Create(_)
        | FsStep::Mkdir(_)
        | FsStep::OpenTemporary
        | FsStep::Link(..)
        | FsStep::Rename(..) => METADATA_BLOCKS,
        FsStep::Fallocate(_, FallocateMode::PunchHole, _) => METADATA_BLOCKS,
        FsStep::Fallocate(_, _, ref range) => data(range.len()),
        // These lie in tree nodes, which may be half empty.
        FsStep::Symlink(_, length) | FsStep::Xattr(_, Some(length)) => data(2 * length),
        FsStep::Replace(path, ref range, length) => {
            let size = model.file(path).map_or(0, |file| file.data.now().len());
            match (range.start.min(size), range.end.min(size)) {
                (_, end) if end == size && length == 0 => 0,
                (start, _) if start == size => data(length),
                // The new contents are built beside the old.
                (start, end) => data(size - (end - start) + length),
            }
        }
        FsStep::Unlink(_)
        | FsStep::Store(..)
        | FsStep::Rmdir(_)
        | FsStep::Exchange(..)
        | FsStep::Chmod(..)
        | FsStep::Chown(..)
        | FsStep::Xattr(_, None)
        | FsStep::Truncate(..)
        | FsStep::Open(_)
        | FsStep::Close
        | FsStep::Fsync(_)
        | FsStep::Sync => 0,
    }
}
