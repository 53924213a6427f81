//! Stores through mappings that find the disk full.
//!
//! A write(2) can be refused. A store cannot: it has happened long before the kernel hands its page over. So stores
//! have a reserve of blocks ([`Budget::Stores`]), and the pages that do not fit even there *wait* in memory.
//!
//! Invariants:
//! - A waiting page is part of its file: reads, seeks and stat see it, and later changes replace it.
//! - It has reserved nothing. An fsync, a sync and the commit timer each try to find it a place.
//! - While a file has one, its fsync fails, and it cannot be renamed over another.

use std::ops::{Range, RangeBounds};

use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockSize, FileBlock, InodeNo};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::write::CHUNK_BYTES;
use crate::fs::ops::write_back::dirty::DirtyPages;
use crate::fs::store::Budget;
use crate::fs::wait::Wait;

/// The memory for the waiting pages of all files. Stores beyond it are lost.
const MAX_WAITING_BYTES: usize = 1 << 30;

#[derive(Default)]
pub struct WaitingPages {
    pub pages: DirtyPages,
    /// A program has heard that they are not on the disk, so a sync and an unmount need not fail for them.
    pub was_reported: bool,
}

impl WaitingPages {
    /// Makes `bytes` read as zeros, as far as these pages hold them.
    pub fn zero(&mut self, bytes: Range<u64>, size: BlockSize) {
        if bytes.is_empty() {
            return;
        }
        for (index, mut page) in self.pages.snapshot(size.blocks_touching(bytes.clone())) {
            let start = size.offset_of(index);
            let part =
                bytes.start.saturating_sub(start) as usize..(bytes.end - start).min(size as u64) as usize;
            if part.len() == size.bytes() {
                self.pages.remove(index..index + 1);
            } else {
                page.bytes_mut()[part].fill(0);
                self.pages.add(vec![(index, page)], 0);
            }
        }
    }

    /// Fails if there are any that no program has heard of.
    pub fn check_unreported(&self) -> Result<()> {
        if self.pages.is_empty() || self.was_reported { Ok(()) } else { Err(Error::NoSpace) }
    }

    pub fn truncate(&mut self, end: u64, size: BlockSize) {
        self.pages.truncate(end, size);
        self.zero(end..end.next_multiple_of(size as u64), size);
    }

    /// The first consecutive pages within `blocks`, up to `limit` of them.
    fn first_run(&self, blocks: impl RangeBounds<FileBlock>, limit: usize) -> Vec<(FileBlock, Block)> {
        let mut run: Vec<(FileBlock, Block)> = Vec::new();
        for (index, page) in self.pages.range(blocks).take(limit) {
            if run.last().is_some_and(|&(last, _)| last + 1 != index) {
                break;
            }
            run.push((index, page.clone()));
        }
        run
    }
}

impl FileSystem {
    /// Takes stores for which no space could be reserved. The caller has the file's `writer` lock.
    pub(in crate::fs::ops) fn keep_stores(
        &self,
        active: &Active,
        pages: Vec<(FileBlock, Block)>,
        end_offset: u64,
    ) -> Result<()> {
        let (Some(&(first, _)), Some(&(last, _))) = (pages.first(), pages.last()) else { return Ok(()) };
        // A dirty page counts as newer than a waiting one.
        self.write_back_unasked(active);
        self.update_waiting(active, |waiting| {
            waiting.pages.add(pages.clone(), end_offset);
            waiting.was_reported = false;
        });
        let kept = self.place(active, first..last + 1).and_then(|()| {
            let waiting_bytes = self.active.waiting_pages() * self.block_size().bytes();
            if waiting_bytes > MAX_WAITING_BYTES { Err(Error::NoSpace) } else { Ok(()) }
        });
        kept.inspect_err(|_| self.update_waiting(active, |waiting| waiting.pages.retire(&pages)))
    }

    /// How many of the file's blocks are only in memory, for lack of space.
    pub fn waiting_blocks(&self, inode: InodeNo) -> u64 {
        if self.active.waiting_pages() == 0 {
            return 0;
        }
        self.active.find(inode).map_or(0, |active| active.waiting.lock().pages.len() as u64)
    }

    /// For the commit timer, which passes over a file that is being changed, and over all while the disk is full.
    pub(super) fn place_waiting_behind(&self) {
        let has_room =
            || self.volume.transact(|store| store.blocks_within(Budget::Stores)).is_ok_and(|it| it > 0);
        for active in self.active.all().iter().filter(|active| active.has_waiting_pages() && has_room()) {
            if let Some(_writer) = active.writer.try_lock() {
                self.place_all_waiting(active);
            }
        }
    }

    /// Writes out the waiting pages that fit now.
    pub(in crate::fs::ops) fn place_waiting(&self, wait: Wait, active: &Active) -> Result<()> {
        if active.has_waiting_pages() {
            wait.check()?;
            let _writer = active.writer.lock();
            self.place_all_waiting(active);
        }
        Ok(())
    }

    /// The caller has the file's `writer` lock. After a failure the pages go on waiting.
    pub(in crate::fs::ops) fn place_all_waiting(&self, active: &Active) {
        if !self.is_read_only()
            && let Err(error) = self.place(active, FileBlock(0)..FileBlock(u64::MAX))
        {
            log::error!("cannot write the stores to inode {} that waited for space: {error}", active.inode);
        }
    }

    fn place(&self, active: &Active, mut blocks: Range<FileBlock>) -> Result<()> {
        let (size, mut is_full) = (self.block_size(), false);
        loop {
            let limit = if is_full { 1 } else { CHUNK_BYTES / size.bytes() };
            let run = active.waiting.lock().first_run(blocks.clone(), limit);
            let Some(&(first, _)) = run.first() else { return Ok(()) };
            // Each refusal comes after a search for space, so one is enough. A page may have its block already.
            let placed = if is_full && !self.has_block(active.inode, first)? {
                0
            } else {
                self.place_run(active, &run)?
            };
            self.update_waiting(active, |waiting| waiting.pages.retire(&run[..placed]));
            is_full |= placed < run.len();
            blocks.start = first + run.len().min(placed + 1) as u64;
        }
    }

    /// Returns how many of the first pages found a place.
    fn place_run(&self, active: &Active, run: &[(FileBlock, Block)]) -> Result<usize> {
        let offset = self.block_size().offset_of(run[0].0);
        let mut bytes = Vec::from_iter(run.iter().map(|(_, page)| &page[..])).concat();
        bytes.truncate((self.metadata(active.inode)?.size - offset) as usize);
        match self.write_through(active, offset, &bytes, Budget::Stores) {
            Err(Error::NoSpace) => Ok(0),
            written => Ok(written?.div_ceil(self.block_size().bytes())),
        }
    }

    fn has_block(&self, inode: InodeNo, index: FileBlock) -> Result<bool> {
        self.volume.transact(|store| Ok(!store.extents(&store.file(inode)?, index..index + 1)?.is_empty()))
    }
}
