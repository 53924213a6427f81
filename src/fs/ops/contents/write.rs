//! write: from a program's bytes to the way that they will take to the disk.
//!
//! One transaction *admits* a write: it sets the file's times, and reserves the space that the data will need.
//! - With that space the write is *delayed*. Its data stays in memory as dirty pages, and
//!   [`write_back`](crate::fs::ops::write_back) takes them to the disk later.
//! - Without it the write goes *through* to the disk. Only that can tell whether it fits, and write(2) must say so.
//! - A store through a mapping is past refusing. It may [wait](crate::fs::ops::write_back::waiting) for space.
//!
//! Invariant: a write that has returned success never lacks space afterwards.

use std::cell::Cell;
use std::ops::{AddAssign, Range};

use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileBlock, InodeNo, MAX_FILE_BYTES};
use crate::fs::journal::Route;
use crate::fs::ops::at_once::Job;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::read::open_file;
use crate::fs::ops::inode::{access, flags};
use crate::fs::ops::write_back::write_out::Segment;
use crate::fs::ops::{Access, Caller, FileSystem, FsCall, FsEvent};
use crate::fs::store::{Budget, File, Store};
use crate::fs::wait::Wait;

/// From this size on, gathering a write with others is not worth a copy.
const LARGE_WRITE_BYTES: usize = 256 << 10;
/// How much is copied, or taken into the cache, at a time.
pub const CHUNK_BYTES: usize = 1 << 20;

/// What a write did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Written {
    /// Fewer than asked only if the disk filled up or the file reached its largest size.
    pub bytes: usize,
    /// A setuid or setgid bit was cleared.
    pub mode_changed: bool,
}

impl AddAssign for Written {
    fn add_assign(&mut self, next: Self) {
        self.bytes += next.bytes;
        self.mode_changed |= next.mode_changed;
    }
}

/// The two ways of a write that has been admitted.
enum Way {
    Delayed,
    Through,
}

impl FileSystem {
    pub fn write(&self, caller: &dyn Caller, inode: InodeNo, offset: u64, data: &[u8]) -> Result<Written> {
        self.write_at(caller, inode, data, || Ok(offset))
    }

    /// Writes where the file ends, with no other writer in between.
    pub fn write_at_end(&self, caller: &dyn Caller, inode: InodeNo, data: &[u8]) -> Result<Written> {
        self.write_at(caller, inode, data, || Ok(self.stat(caller, inode)?.size))
    }

    fn write_at(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        data: &[u8],
        offset: impl Fn() -> Result<u64>,
    ) -> Result<Written> {
        let active = self.active.enter(inode);
        if data.len() > CHUNK_BYTES || self.is_due_at_once(caller, &active, data.len()) {
            self.decide(caller, &active, Job::Change(data.len() as u64))?;
        }
        let writer = caller.wait().lock(&active.writer)?;
        // Under the lock, so that no other writer moves the end of the file before an append.
        let offset = offset()?;
        // A page of a mapping never lengthens a file. If it reaches past the end, the file has just been
        // truncated, and those bytes count as written. Under `-o writeback` appends come as pages too.
        let room_bytes = if caller.writes_mapping() && !self.kernel_caches_writes() {
            self.stat(caller, inode)?.size.saturating_sub(offset)
        } else {
            u64::MAX
        };
        let (data, cut_off) = data.split_at(room_bytes.min(data.len() as u64) as usize);
        if data.is_empty() {
            return Ok(Written { bytes: cut_off.len(), mode_changed: false });
        }
        if offset >= MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        }
        let length = Cell::new((MAX_FILE_BYTES - offset).min(data.len() as u64) as usize);
        self.begin_call(caller, &FsCall::Write { inode, offset, length: &length })?;
        let data = &data[..length.get()];
        active.write_back_error.clear_if_reported();
        let written = self.write_locked(caller, &active, offset, data)?;
        drop(writer);
        self.finish_operation(caller, &FsEvent::Wrote { inode, offset, data: &data[..written.bytes] })?;
        let bytes = written.bytes + if written.bytes == data.len() { cut_off.len() } else { 0 };
        Ok(Written { bytes, ..written })
    }

    /// The caller has the file's `writer` lock. A disk that fills part of the way makes this a short write.
    pub(in crate::fs::ops) fn write_locked(
        &self,
        caller: &dyn Caller,
        active: &Active,
        offset: u64,
        data: &[u8],
    ) -> Result<Written> {
        let mut total = Written::default();
        for chunk in data.chunks(CHUNK_BYTES) {
            let written = match self.write_chunk(caller, active, offset + total.bytes as u64, chunk) {
                Err(Error::NoSpace) if total.bytes > 0 => break,
                written => written?,
            };
            total += written;
            if written.bytes < chunk.len() {
                break;
            }
        }
        Ok(total)
    }

    fn write_chunk(&self, caller: &dyn Caller, active: &Active, offset: u64, data: &[u8]) -> Result<Written> {
        self.make_room_for_pages(caller.wait(), active)?;
        let segments = self.cut_into_blocks(caller.wait(), active, offset, data)?;
        let bytes = offset..offset + data.len() as u64;
        let (way, mode_changed) =
            self.update_for(caller, |store| self.admit(store, caller, active, &bytes))?;
        let bytes = match way {
            Way::Delayed => self.write_delayed(caller, active, segments, bytes)?,
            Way::Through if caller.writes_mapping() => {
                self.keep_stores(active, self.pages_of(&segments), bytes.end)?;
                return Ok(Written { bytes: data.len(), mode_changed });
            }
            Way::Through => self.write_through(active, offset, data, Budget::Available)?,
        };
        let blocks = self.block_size().blocks_touching(offset..offset + bytes as u64);
        self.update_waiting(active, |waiting| waiting.pages.remove(blocks));
        Ok(Written { bytes, mode_changed })
    }

    /// A write's first effect. Also returns whether the file's mode has changed.
    fn admit(
        &self,
        store: &mut Store,
        caller: &dyn Caller,
        active: &Active,
        bytes: &Range<u64>,
    ) -> Result<(Way, bool)> {
        let mut file = open_file(store, caller, active.inode, Access::WRITE)?;
        if !file.flags().is_empty() && (!caller.may_append() || bytes.start != self.size_of(&file)) {
            flags::check_rewrite(caller, &file)?;
        }
        let mode_changed = self.stamp_write(store, caller, &mut file)?;
        store.save(&file)?;
        // After damage has failed one write-back, the next would meet it again and lose this write too.
        let blocks = self.block_size().blocks_touching(bytes.clone());
        if !active.write_back_error.is_from_damage() && store.reserve(&file, blocks)? {
            return Ok((Way::Delayed, mode_changed));
        }
        caller.wait().check().map(|()| (Way::Through, mode_changed))
    }

    /// Leaves the data to write-back. If that is due at once, it works from the caller's bytes. But an overwrite that
    /// takes a commit waits, to share that with the next ones.
    fn write_delayed(
        &self,
        caller: &dyn Caller,
        active: &Active,
        segments: Vec<Segment>,
        bytes: Range<u64>,
    ) -> Result<usize> {
        let length = (bytes.end - bytes.start) as usize;
        if caller.wait() == Wait::Allowed
            && self.is_due_at_once(caller, active, length)
            && !self.would_mark(active.inode, self.block_size().blocks_touching(bytes.clone()))?
        {
            self.write_back(active, Route::Home);
            self.write_out(active, segments, bytes.end, Budget::Reserved, Route::Home)?;
        } else {
            self.add_pages(active, &segments, bytes.end);
        }
        Ok(length)
    }

    /// Allocates what fits, and writes that. Returns how many bytes it is.
    pub(in crate::fs::ops) fn write_through(
        &self,
        active: &Active,
        offset: u64,
        data: &[u8],
        budget: Budget,
    ) -> Result<usize> {
        self.write_back_unasked(active);
        let blocks = self.block_size().blocks_touching(offset..offset + data.len() as u64);
        let allocated_end = self.allocate_what_fits(active.inode, blocks.clone(), budget)?;
        let fitting = &data[..data.len().min((self.block_size().offset_of(allocated_end) - offset) as usize)];
        let segments = self.cut_into_blocks(Wait::Allowed, active, offset, fitting)?;
        let route = self.journal().route_unasked((allocated_end - blocks.start) as usize);
        self.write_out(active, segments, offset + fitting.len() as u64, budget, route)?;
        Ok(fitting.len())
    }

    /// Whether a large write to a disk as quick as memory goes there at once. It does if no other thread would write it
    /// behind while the caller goes on, or if the caller is to hear of a failure from the write itself.
    fn is_due_at_once(&self, caller: &dyn Caller, active: &Active, bytes: usize) -> bool {
        let is_urgent = || {
            !self.options.background_work || caller.writes_directly() || !active.write_back_error.is_clear()
        };
        bytes >= LARGE_WRITE_BYTES && !self.options.volatile && is_urgent() && {
            let hints = self.journal().cache().disk().hints();
            !hints.rewards_batching && !hints.transfers_wait
        }
    }

    /// Sets the times, and drops the privileges, of a file whose contents change. Returns whether its mode did.
    pub(in crate::fs::ops) fn stamp_write(
        &self,
        store: &mut Store,
        caller: &dyn Caller,
        file: &mut File,
    ) -> Result<bool> {
        let (mode, now) = (file.mode, self.now());
        access::drop_privileges_on_write(store, caller, file)?;
        if !caller.has_dated_change() {
            (file.modified, file.changed) = (now, now);
        }
        Ok(file.mode != mode)
    }

    fn pages_of(&self, segments: &[Segment]) -> Vec<(FileBlock, Block)> {
        let pages = segments.iter().flat_map(|segment| {
            (segment.first.0..)
                .map(FileBlock)
                .zip(segment.bytes.chunks(self.block_size().bytes()).map(Block::raw))
        });
        pages.collect()
    }

    fn add_pages(&self, active: &Active, segments: &[Segment], end_offset: u64) {
        let pages = self.pages_of(segments);
        self.update_pages(active, |dirty| dirty.add(pages, end_offset));
        self.schedule_background_work();
    }

    /// Allocates as many of the first `blocks` as fit, and returns where they end.
    fn allocate_what_fits(
        &self,
        inode: InodeNo,
        blocks: Range<FileBlock>,
        budget: Budget,
    ) -> Result<FileBlock> {
        let mut reached = blocks.start;
        while reached < blocks.end {
            let step = |store: &mut Store| {
                store.budget = budget;
                // Half of what is left, so that the other half is there for the tree's nodes.
                let stride = (store.blocks_within(budget)? / 2).max(1);
                Ok(self.allocate_step(store, inode, reached..blocks.end.min(reached + stride))?.0)
            };
            reached = match self.with_room(Wait::Allowed, || self.update(step)) {
                Err(Error::NoSpace) if reached > blocks.start => break,
                end => end?,
            };
        }
        Ok(reached)
    }
}
