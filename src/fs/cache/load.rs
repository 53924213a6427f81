//! Bringing blocks in from the disk.
//!
//! A read runs without the lock and is listed as a [`Load`] meanwhile. So a second miss on the same
//! block waits for the first, and a write can tell a read that what it brings back is out of date.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::MutexGuard;

use super::{Block, Cache, CacheState};
use crate::disk::Tag;
use crate::fs::error::Result;
use crate::fs::format::BlockNo;
use crate::fs::wait::Wait;

/// A read this long needs no read-ahead, and bypasses the cache if its file would not fit there.
const STREAMED_FROM_BYTES: usize = 256 << 10;

/// Read-ahead in a file this large stays within the extent. In a smaller file it takes in neighbouring files.
const LARGE_FILE_BYTES: u64 = 1 << 20;

/// What is being read.
#[derive(Clone)]
pub struct Reading {
    pub tag: Tag,
    pub file_bytes: u64,
    /// The extent that the blocks are part of.
    pub extent: Range<BlockNo>,
    pub wait: Wait,
}

/// A read under way. No two overlap.
pub struct Load {
    pub span: Range<BlockNo>,
    /// What was written since it began.
    pub overtaken: Vec<Range<BlockNo>>,
}

impl CacheState {
    fn is_loading(&self, address: BlockNo) -> bool {
        self.loads.iter().any(|load| load.span.contains(&address))
    }

    /// Returns the first block to read directly from the disk, skipping leading blocks that are cached or
    /// loading. Returns `blocks.end` if a direct read would leave a gap behind a read-ahead stream: the cached
    /// path fills that gap without a seek.
    fn start_of_streamed(&mut self, blocks: &Range<BlockNo>, bounds: &Range<BlockNo>) -> BlockNo {
        let is_unknown = |&address: &BlockNo| !self.resident.contains(address) && !self.is_loading(address);
        let start = (blocks.start.0..blocks.end.0).map(BlockNo).find(is_unknown);
        start
            .filter(|&start| self.read_ahead.note_direct_read(&(start..blocks.end), bounds))
            .unwrap_or(blocks.end)
    }

    /// Narrows `span` around `needed`, so that it overlaps no load and neither of its ends is cached.
    fn trim(&self, mut span: Range<BlockNo>, needed: BlockNo) -> Range<BlockNo> {
        for load in &self.loads {
            if load.span.start > needed {
                span.end = span.end.min(load.span.start);
            } else {
                span.start = span.start.max(load.span.end);
            }
        }
        while self.resident.contains(span.start) {
            span.start.0 += 1;
        }
        while self.resident.contains(BlockNo(span.end.0 - 1)) {
            span.end.0 -= 1;
        }
        span
    }
}

impl Cache {
    /// Whether a file fits the cache. A larger one would evict everything else and then its own start.
    pub fn can_fit(&self, file_bytes: u64) -> bool {
        file_bytes <= (self.size_blocks * self.block_bytes()) as u64
    }

    /// Fills `buffer` with consecutive blocks of a file. A disk as quick as memory is read directly.
    pub fn read_data(&self, first: BlockNo, buffer: &mut [u8], reading: &Reading) -> Result<()> {
        let (wanted, tag) = (first..first + (buffer.len() / self.block_bytes()) as u64, reading.tag);
        let bounds =
            if reading.file_bytes < LARGE_FILE_BYTES { self.whole_disk() } else { reading.extent.clone() };
        let is_streamed = buffer.len() >= STREAMED_FROM_BYTES && !self.can_fit(reading.file_bytes);
        // Blocks before `cached_end` go through the cache, and the rest straight into `buffer`.
        let cached_end = if !self.holds_data() {
            first
        } else if is_streamed && self.check_read(reading.wait).is_ok() {
            self.state.lock().start_of_streamed(&wanted, &bounds)
        } else {
            wanted.end
        };
        let (cached, direct) = buffer.split_at_mut((cached_end - first) as usize * self.block_bytes());
        if !cached.is_empty() {
            let blocks = self.load_within(first..cached_end, &bounds, tag, reading.wait)?;
            for (to, from) in cached.chunks_mut(self.block_bytes()).zip(blocks) {
                to.copy_from_slice(&from);
            }
            self.trim();
        }
        if !direct.is_empty() {
            self.check_read(reading.wait)?;
            self.misses.fetch_add(wanted.end - cached_end, Relaxed);
            self.disk.read(self.layout.sector_of(cached_end), direct, tag)?;
        }
        Ok(())
    }

    /// Reads from the disk itself, for a check of what that holds.
    pub fn read_past(&self, first: BlockNo, buffer: &mut [u8], tag: Tag) -> Result<()> {
        Ok(self.disk.read(self.layout.sector_of(first), buffer, tag)?)
    }

    /// Comes before a read of the disk. A disk that is as quick as memory makes nobody wait.
    pub fn check_read(&self, wait: Wait) -> Result<()> {
        if self.disk.hints().transfers_wait { wait.check() } else { Ok(()) }
    }

    fn whole_disk(&self) -> Range<BlockNo> {
        BlockNo(0)..BlockNo(self.layout.total_blocks())
    }

    /// Brings a metadata block in, and checks it. It stays in the cache while the result lives.
    pub fn load(&self, address: BlockNo, tag: Tag, wait: Wait) -> Result<Block> {
        let loaded = self.load_within(address..address + 1, &self.whole_disk(), tag, wait)?.pop();
        self.metadata(address)?;
        Ok(loaded.expect("one block was asked for"))
    }

    /// Returns the blocks, reading those that are missing, and reading ahead within `bounds`.
    fn load_within(
        &self,
        wanted: Range<BlockNo>,
        bounds: &Range<BlockNo>,
        tag: Tag,
        wait: Wait,
    ) -> Result<Vec<Block>> {
        let mut blocks = Vec::with_capacity((wanted.end - wanted.start) as usize);
        let mut next = wanted.start;
        let mut read_until = wanted.start;
        let mut state = self.state.lock();
        while next < wanted.end {
            if let Some(block) = state.resident.get_data(next) {
                blocks.push(block);
                next.0 += 1;
            } else if state.is_loading(next) {
                wait.check()?;
                self.transfer_ended.wait(&mut state);
            } else {
                self.check_read(wait)?;
                self.count_hits_between(read_until, next, tag);
                read_until = self.read_around(&mut state, next..wanted.end, bounds, tag)?.min(wanted.end);
                self.misses.fetch_add(read_until - next, Relaxed);
            }
        }
        self.count_hits_between(read_until, wanted.end, tag);
        // A small cache is trimmed once the caller lets go of the blocks, which could not be evicted now.
        if !self.is_small() {
            self.evict(&mut state);
        }
        Ok(blocks)
    }

    fn count_hits_between(&self, start: BlockNo, end: BlockNo, tag: Tag) {
        if start < end {
            self.count_hits(start, (end - start) as usize, tag);
        }
    }

    /// Reads the first of `wanted` and what is worth taking along. Returns where the read ended.
    fn read_around(
        &self,
        state: &mut MutexGuard<CacheState>,
        wanted: Range<BlockNo>,
        bounds: &Range<BlockNo>,
        tag: Tag,
    ) -> Result<BlockNo> {
        if self.reads_ahead() {
            let span = state.read_ahead.plan(&wanted, bounds, *bounds == self.whole_disk());
            let span = state.trim(span, wanted.start);
            let only_wanted = span.start == wanted.start && span.end <= wanted.end;
            match self.read_span(state, span, &wanted, tag) {
                // A bad sector among the neighbours is no reason to fail.
                Err(_) if !only_wanted => {}
                result => return result,
            }
        }
        // A failed read-ahead released the lock, so another thread may have fetched the block meanwhile.
        if state.resident.contains(wanted.start) || state.is_loading(wanted.start) {
            return Ok(wanted.start);
        }
        let span = state.trim(wanted.clone(), wanted.start);
        self.read_span(state, span, &wanted, tag)
    }

    fn read_span(
        &self,
        state: &mut MutexGuard<CacheState>,
        span: Range<BlockNo>,
        wanted: &Range<BlockNo>,
        tag: Tag,
    ) -> Result<BlockNo> {
        debug_assert!(
            state.loads.iter().all(|load| load.span.end <= span.start || span.end <= load.span.start),
            "two loads overlap"
        );
        state.loads.push(Load { span: span.clone(), overtaken: Vec::new() });
        let blocks = MutexGuard::unlocked(state, || {
            let mut bytes = vec![0; (span.end - span.start) as usize * self.block_bytes()];
            let read = self.disk.read(self.layout.sector_of(span.start), &mut bytes, tag);
            read.map(|()| bytes.chunks(self.block_bytes()).map(Block::raw).collect::<Vec<_>>())
        });
        let index = state
            .loads
            .iter()
            .position(|load| load.span == span)
            .expect("a load is removed only by its reader");
        let load = state.loads.swap_remove(index);
        self.transfer_ended.notify_all();
        for (address, block) in (span.start.0..).map(BlockNo).zip(blocks?) {
            let is_current = !load.overtaken.iter().any(|written| written.contains(&address));
            if is_current && !state.resident.contains(address) {
                state.resident.insert_as(address, block, !wanted.contains(&address));
            }
        }
        Ok(span.end)
    }
}
