//! Writing to a file.
//!
//! A write is first cut into whole blocks. Usually those become dirty pages, with space reserved for
//! them, and are written back later. A large write to a disk as quick as memory goes there at once, and so
//! does a write that cannot reserve its space, so that it is the write that reports a full disk.
//!
//! Bytes past the size in a file's last block mean nothing: a crash can leave some there. So whatever
//! makes a file longer zeroes them first.

use std::borrow::Cow;
use std::ops::{AddAssign, Range};

use crate::cache::Block;
use crate::disk::Operation;
use crate::error::{Error, Result};
use crate::format::{FileBlock, InodeNo, MAX_FILE_BYTES};
use crate::fs::contents::active::Active;
use crate::fs::contents::read::{check_regular, open_file};
use crate::fs::inode::access;
use crate::fs::write_back::write_out::Segment;
use crate::fs::{Access, Caller, FileSystem, FsEvent};
use crate::journal::Route;
use crate::nowait;
use crate::store::{Budget, File, Store};

/// From this size on, gathering a write with others is not worth a copy.
const DIRECT_FROM_BYTES: usize = 256 << 10;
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
        if data.len() > CHUNK_BYTES {
            // A second attempt would append the first chunk again.
            nowait::may_wait()?;
        }
        self.write_at(caller, inode, data, || Ok(self.metadata(inode)?.size))
    }

    fn write_at(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        data: &[u8],
        offset: impl Fn() -> Result<u64>,
    ) -> Result<Written> {
        self.begin_operation()?;
        let active = self.active.enter(inode);
        let writer = nowait::lock(&active.writer)?;
        let offset = offset()?;
        // A mapping never lengthens a file. If it reaches past the end, the file has just been cut.
        let room_bytes = if caller.writes_mapping() {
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
        let data = &data[..(MAX_FILE_BYTES - offset).min(data.len() as u64) as usize];
        active.write_back_error.move_on();
        let written = self.write_locked(caller, &active, offset, data)?;
        drop(writer);
        self.finish_operation(caller, &FsEvent::Wrote { inode, offset, data: &data[..written.bytes] })?;
        let bytes = written.bytes + if written.bytes == data.len() { cut_off.len() } else { 0 };
        Ok(Written { bytes, ..written })
    }

    pub(in crate::fs) fn write_locked(
        &self,
        caller: &dyn Caller,
        active: &Active,
        offset: u64,
        data: &[u8],
    ) -> Result<Written> {
        let mut total = Written::default();
        for chunk in data.chunks(CHUNK_BYTES) {
            match self.write_chunk(caller, active, offset + total.bytes as u64, chunk) {
                Ok(written) => {
                    total += written;
                    if written.bytes < chunk.len() {
                        break;
                    }
                }
                Err(Error::NoSpace) if total.bytes > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(total)
    }

    fn write_chunk(
        &self,
        caller: &dyn Caller,
        active: &Active,
        offset: u64,
        mut data: &[u8],
    ) -> Result<Written> {
        let is_direct = data.len() >= DIRECT_FROM_BYTES && self.is_quick_as_memory();
        if is_direct {
            self.check_nowait_write()?;
            self.write_back(active, Route::Home)?;
        } else {
            self.make_room_for_pages(active)?;
        }
        let mut segments = self.cut_into_blocks(active, offset, data)?;
        let blocks = self.block_size().blocks_touching(offset..offset + data.len() as u64);
        // Write-back would meet the same damage again, and lose this write too.
        let may_delay = !is_direct && !active.write_back_error.is_from_damage();
        let (is_reserved, mode_changed) = self.update(|store| {
            let mut file = open_file(store, caller, active.inode, Access::WRITE)?;
            let mode_changed = self.stamp_write(store, caller, &mut file)?;
            store.save(&file)?;
            let is_reserved = may_delay && store.reserve(&file, blocks.clone())?;
            if !is_direct && !is_reserved {
                // Finding the last free blocks may take a commit.
                nowait::may_wait()?;
            }
            Ok((is_reserved, mode_changed))
        })?;
        if is_reserved {
            self.add_pages(active, &segments, offset + data.len() as u64);
            return Ok(Written { bytes: data.len(), mode_changed });
        }
        // From here on a second attempt would find the mode changed already, and not say so.
        nowait::allow_waiting(|| {
            let route = self.unsynced_route();
            self.write_back(active, route)?;
            let end = self.block_size().offset_of(self.allocate_what_fits(active, blocks)?);
            if end < offset + data.len() as u64 {
                data = &data[..(end - offset) as usize];
                segments = self.cut_into_blocks(active, offset, data)?;
            }
            self.write_through(active, segments, offset + data.len() as u64, route)?;
            Ok(Written { bytes: data.len(), mode_changed })
        })
    }

    fn is_quick_as_memory(&self) -> bool {
        let hints = self.journal().cache().disk().hints();
        !self.options.volatile && !hints.rewards_batching && !hints.would_wait(Operation::Write)
    }

    /// Sets the times, and drops the privileges, of a file whose contents change. Returns whether its mode did.
    pub(in crate::fs) fn stamp_write(
        &self,
        store: &mut Store,
        caller: &dyn Caller,
        file: &mut File,
    ) -> Result<bool> {
        let (mode, now) = (file.mode, self.now());
        access::drop_privileges_on_write(store, caller, file)?;
        (file.modified, file.changed) = (now, now);
        Ok(file.mode != mode)
    }

    /// Cuts a write into runs of whole blocks. A block that it covers only in part is completed with what
    /// the file has there.
    pub(in crate::fs) fn cut_into_blocks<'d>(
        &self,
        active: &Active,
        offset: u64,
        data: &'d [u8],
    ) -> Result<Vec<Segment<'d>>> {
        let size = self.block_size();
        let (head, rest) =
            data.split_at(data.len().min((offset.next_multiple_of(size as u64) - offset) as usize));
        let (middle, tail) = rest.split_at(rest.len() - rest.len() % size.bytes());
        let end_offset = offset + data.len() as u64;
        let file_bytes = self.metadata(active.inode)?.size;

        let mut segments = Vec::new();
        let old_last = size.block_at(file_bytes);
        if old_last < size.block_at(offset) && size.within_block(file_bytes) > 0 {
            let cleaned = self.current_block(active, old_last)?;
            segments.extend(cleaned.map(|bytes| Segment { first: old_last, bytes: bytes.into() }));
        }
        let complete = |part: &[u8], at: u64| -> Result<Segment> {
            let first = size.block_at(at);
            let mut bytes = self.current_block(active, first)?.unwrap_or_else(|| vec![0; size.bytes()]);
            bytes[size.within_block(at)..][..part.len()].copy_from_slice(part);
            Ok(Segment { first, bytes: bytes.into() })
        };
        if !head.is_empty() {
            segments.push(complete(head, offset)?);
        }
        if !middle.is_empty() {
            segments.push(Segment { first: size.end_block(offset), bytes: Cow::Borrowed(middle) });
        }
        if !tail.is_empty() {
            segments.push(complete(tail, end_offset - tail.len() as u64)?);
        }
        Ok(segments)
    }

    /// One block as the file has it now, with zeros past the file's end. `None` if it is stored nowhere.
    pub(in crate::fs) fn current_block(&self, active: &Active, index: FileBlock) -> Result<Option<Vec<u8>>> {
        let found = self.volume.transact(|store| {
            let file = store.file(active.inode)?;
            check_regular(&file)?;
            let meaningful_bytes = self.size_of(&file).saturating_sub(self.block_size().offset_of(index));
            let sources =
                (meaningful_bytes > 0).then(|| self.sources(store, active, &file, index..index + 1));
            Ok(sources.transpose()?.filter(|sources| !sources.is_empty()).zip(Some(meaningful_bytes)))
        })?;
        let Some((sources, meaningful_bytes)) = found else { return Ok(None) };
        let mut bytes = self.gather(active.inode, &sources)?;
        bytes.truncate(meaningful_bytes as usize);
        bytes.resize(self.block_size().bytes(), 0);
        Ok(Some(bytes))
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

    /// Allocates `blocks` now, or as many of the first as fit. Returns where they end.
    fn allocate_what_fits(&self, active: &Active, blocks: Range<FileBlock>) -> Result<FileBlock> {
        let (mut reached, mut stride) = (blocks.start, blocks.end - blocks.start);
        while reached < blocks.end && stride > 0 {
            let next = blocks.end.min(reached + stride);
            match self.with_room(|| self.allocate(active.inode, reached..next, Budget::Available)) {
                Ok(()) => reached = next,
                Err(Error::NoSpace) => stride /= 2,
                Err(error) => return Err(error),
            }
        }
        if reached > blocks.start { Ok(reached) } else { Err(Error::NoSpace) }
    }
}
