//! Reading ahead for a scan, which meets inode blocks and small files mostly in the order of their addresses.

use std::ops::Range;

use crate::disk::{Content, Disk, Tag};
use crate::fs::format::{BlockNo, Layout};

const MAX_WINDOW_BLOCKS: u64 = 64;
/// A shorter streak may be chance.
const MIN_STREAK_BLOCKS: u64 = 8;

#[derive(Default)]
pub struct Window {
    /// The blocks that the last reads have asked for, each after the one before.
    streak: Range<BlockNo>,
    held: Range<BlockNo>,
    bytes: Vec<u8>,
}

impl Window {
    /// `None` means that the caller is to read the blocks itself. It then also meets any error.
    pub fn read(
        &mut self,
        disk: &dyn Disk,
        layout: &Layout,
        blocks: Range<BlockNo>,
        content: Content,
    ) -> Option<&[u8]> {
        let offset = |from: BlockNo, block: BlockNo| (block - from) as usize * layout.block_size().bytes();
        if blocks.start < self.held.start || blocks.end > self.held.end {
            let streak_blocks =
                if self.streak.end == blocks.start { blocks.start - self.streak.start } else { 0 };
            self.streak = BlockNo(blocks.start.0 - streak_blocks)..blocks.end;
            let end =
                (blocks.start + streak_blocks.min(MAX_WINDOW_BLOCKS)).min(BlockNo(layout.total_blocks()));
            if streak_blocks < MIN_STREAK_BLOCKS || end <= blocks.end {
                return None;
            }
            self.bytes.resize(offset(blocks.start, end), 0);
            self.held = blocks.start..end;
            if disk.read(layout.sector_of(blocks.start), &mut self.bytes, Tag::of(content)).is_err() {
                *self = Self::default();
                return None;
            }
            self.streak.end = end;
        }
        Some(&self.bytes[offset(self.held.start, blocks.start)..offset(self.held.start, blocks.end)])
    }
}
