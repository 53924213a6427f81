//! Erasing file data and xattrs from records that no longer count.
//!
//! A checkpoint only voids the records. Their copy of a block would outlive an overwrite of the block itself, and so
//! defeat shred(1). An unmount and a trim therefore write zeros over them.

use std::ops::Range;

use super::Journal;
use super::commit::{Log, MARK_BLOCKS};
use crate::disk::{Content, Tag};
use crate::fs::cache::BlockRun;
use crate::fs::error::Result;

const BATCH_BLOCKS: u64 = 256;

/// Where in the journal file data may lie.
#[derive(Clone, Default, PartialEq, Eq)]
pub enum Residue {
    #[default]
    Nowhere,
    Within(Range<u64>),
    /// After a crash, a repair, or a program that does not wipe.
    Anywhere,
}

impl Residue {
    pub fn add(&mut self, record: Range<u64>) {
        match self {
            Self::Nowhere => *self = Self::Within(record),
            Self::Within(span) => *span = span.start.min(record.start)..span.end.max(record.end),
            Self::Anywhere => {}
        }
    }
}

impl Journal {
    /// Empties the journal, and erases the file data that it held.
    pub fn wipe_now(&self) -> Result<()> {
        let mut log = self.log.lock();
        self.check_writable()?;
        self.checkpoint(&mut log, true)
            .and_then(|()| self.wipe(&log))
            .inspect_err(|error| self.fail(error))
            .map(drop)
    }

    /// Comes after a checkpoint. Returns whether there was residue, and all of it is now durably gone.
    pub(super) fn wipe(&self, log: &Log) -> Result<bool> {
        let (layout, residue) = (&self.superblock.layout, self.state.lock().residue.clone());
        let span = match &residue {
            Residue::Nowhere => return Ok(false),
            Residue::Within(span) => span.clone(),
            Residue::Anywhere => 0..layout.journal_blocks(),
        };
        // Stranded blocks still need their record.
        let live_end = if log.end == 0 { 0 } else { log.mark() + MARK_BLOCKS };
        let (block_bytes, mut is_whole) = (layout.block_size().bytes(), live_end == 0);
        let zeros = vec![0; BATCH_BLOCKS as usize * block_bytes];
        for start in (span.start.max(live_end)..span.end).step_by(BATCH_BLOCKS as usize) {
            let (address, bytes) = (
                layout.journal().start + start,
                &zeros[..BATCH_BLOCKS.min(span.end - start) as usize * block_bytes],
            );
            // Most of a large journal may never have been used, and is a hole in its image.
            let mut found = if residue == Residue::Anywhere { bytes.to_vec() } else { Vec::new() };
            if !found.is_empty()
                && self.cache.read_past(address, &mut found, Tag::of(Content::Journal)).is_ok()
                && found == bytes
            {
                continue;
            }
            if let Err(error) = self.cache.write(BlockRun::new(address, bytes, Content::Journal)) {
                log::warn!("old file data may remain in the journal, from block {address} on: {error}");
                is_whole = false;
            }
        }
        self.flush()?;
        if is_whole {
            self.state.lock().residue = Residue::Nowhere;
        }
        Ok(is_whole)
    }
}
