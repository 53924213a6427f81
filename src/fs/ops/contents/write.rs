//! write: from a program's bytes to dirty pages, or straight to the disk.
//!
//! The usual write is *delayed*. It reserves the space that it will need, leaves its data in memory as dirty
//! pages, and returns; [`write_back`](crate::fs::ops::write_back) takes them to the disk later. A write goes
//! *through* to the disk at once in two cases:
//! - It is large and the disk is as quick as memory, so that a copy in the cache would only cost time.
//! - It cannot reserve its space. Only the attempt can then tell whether it fits, and write(2) must say so.
//!
//! Invariant: a write that has returned success never lacks space afterwards.

use std::cell::Cell;
use std::ops::{AddAssign, Range};

use crate::disk::Operation;
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileBlock, InodeNo, MAX_FILE_BYTES};
use crate::fs::journal::Route;
use crate::fs::nowait;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::read::open_file;
use crate::fs::ops::inode::{access, flags};
use crate::fs::ops::write_back::write_out::Segment;
use crate::fs::ops::{Access, Caller, FileSystem, FsCall, FsEvent};
use crate::fs::store::{Budget, File, Store};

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

impl FileSystem {
    pub fn write(&self, caller: &dyn Caller, inode: InodeNo, offset: u64, data: &[u8]) -> Result<Written> {
        self.write_at(caller, inode, data, || Ok(offset))
    }

    /// Writes where the file ends, with no other writer in between.
    pub fn write_at_end(&self, caller: &dyn Caller, inode: InodeNo, data: &[u8]) -> Result<Written> {
        self.write_at(caller, inode, data, || Ok(self.metadata(inode)?.size))
    }

    fn write_at(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        data: &[u8],
        offset: impl Fn() -> Result<u64>,
    ) -> Result<Written> {
        if data.len() > CHUNK_BYTES {
            // A second attempt would write the first chunk again, which is wrong if this is an append.
            nowait::may_wait()?;
        }
        self.begin_operation()?;
        let active = self.active.enter(inode);
        let writer = nowait::lock(&active.writer)?;
        // Under the lock, so that no other writer moves the end of the file before an append.
        let offset = offset()?;
        // A page of a mapping never lengthens a file. If it reaches past the end, the file has just been
        // truncated, and those bytes count as written. Under `-o writeback` appends come as pages too.
        let room_bytes = if caller.writes_mapping() && !self.kernel_caches_writes() {
            self.metadata(inode)?.size.saturating_sub(offset)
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

    /// Decides between a delayed write and one that goes through, and carries it out.
    fn write_chunk(&self, caller: &dyn Caller, active: &Active, offset: u64, data: &[u8]) -> Result<Written> {
        let is_large = data.len() >= LARGE_WRITE_BYTES && self.is_quick_as_memory();
        if is_large {
            self.check_nowait_write()?;
            // Done while the request can still start again, since another thread may be writing the file back.
            self.write_back(active, Route::Home)?;
        } else {
            self.make_room_for_pages(active)?;
        }
        let segments = self.cut_into_blocks(active, offset, data)?;
        let end_offset = offset + data.len() as u64;
        let blocks = self.block_size().blocks_touching(offset..end_offset);
        // After damage has failed one write-back, the next would meet it again and lose this write too.
        let may_delay = !is_large && !active.write_back_error.is_from_damage();
        let (is_delayed, mode_changed) = self.update(|store| {
            let mut file = open_file(store, caller, active.inode, Access::WRITE)?;
            if !file.flags().is_empty() && (!caller.may_append() || offset != self.size_of(&file)) {
                flags::check_rewrite(caller, &file)?;
            }
            let mode_changed = self.stamp_write(store, caller, &mut file)?;
            store.save(&file)?;
            let is_delayed = may_delay && store.reserve(&file, blocks.clone())?;
            let has_plenty =
                is_large && store.blocks_within(Budget::Available)? > 2 * (blocks.end - blocks.start);
            if !is_delayed && !has_plenty {
                // Finding the last free blocks may take a commit, or a wait for the kernel.
                nowait::may_wait()?;
            }
            Ok((is_delayed, mode_changed))
        })?;
        // This is the point of no return: a second run would find the mode changed already, and not say so.
        if is_delayed {
            self.add_pages(active, &segments, end_offset);
            return Ok(Written { bytes: data.len(), mode_changed });
        }
        nowait::allow_waiting(|| {
            // Older pages go first, or their write-back would later overwrite this data.
            let route = self.unsynced_route();
            self.write_back(active, route)?;
            let allocated_end = self.block_size().offset_of(self.allocate_what_fits(active.inode, blocks)?);
            let fitting = &data[..(allocated_end.min(end_offset) - offset) as usize];
            let segments = if allocated_end < end_offset {
                self.cut_into_blocks(active, offset, fitting)?
            } else {
                segments
            };
            self.write_through(active, segments, offset + fitting.len() as u64, route)?;
            Ok(Written { bytes: fitting.len(), mode_changed })
        })
    }

    fn is_quick_as_memory(&self) -> bool {
        let hints = self.journal().cache().disk().hints();
        !self.options.volatile && !hints.rewards_batching && !hints.would_wait(Operation::Write)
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
        // A kernel that caches writes has dated them already, and sends those times in a request of its own.
        if !(caller.writes_mapping() && self.kernel_caches_writes()) {
            (file.modified, file.changed) = (now, now);
        }
        Ok(file.mode != mode)
    }

    fn add_pages(&self, active: &Active, segments: &[Segment], end_offset: u64) {
        let pages = segments.iter().flat_map(|segment| {
            (segment.first.0..)
                .map(FileBlock)
                .zip(segment.bytes.chunks(self.block_size().bytes()).map(Block::raw))
        });
        let pages = pages.collect();
        self.update_pages(active, |dirty| dirty.add(pages, end_offset));
        self.schedule_background_work();
    }

    /// Allocates as many of the first `blocks` as fit, and returns where they end.
    fn allocate_what_fits(&self, inode: InodeNo, blocks: Range<FileBlock>) -> Result<FileBlock> {
        let mut reached = blocks.start;
        while reached < blocks.end {
            let step = |store: &mut Store| {
                // Half of what is left, so that the other half is there for the tree's nodes.
                let stride = (store.blocks_within(Budget::Available)? / 2).max(1);
                self.allocate_step(store, inode, reached..blocks.end.min(reached + stride))
            };
            reached = match self.with_room(|| self.update(step)) {
                Err(Error::NoSpace) if reached > blocks.start => break,
                end => end?,
            };
        }
        Ok(reached)
    }
}
