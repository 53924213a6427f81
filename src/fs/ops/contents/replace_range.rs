//! Replacing part of a file with other bytes, all or nothing, and reading a file as it was at one moment.
//!
//! An append and a cut at the end are atomic as they are. Anything else builds the new contents in a
//! file with no name, and one transaction then swaps the two files' extent trees.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, Inode, InodeNo, MAX_FILE_BYTES};
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::read::open_file;
use crate::fs::ops::contents::truncate::InodeUpdate;
use crate::fs::ops::contents::write::CHUNK_BYTES;
use crate::fs::ops::inode::flags;
use crate::fs::ops::{Access, Caller, FileSystem, FsEvent, InodeRef, Seek, User};
use crate::fs::store::{Budget, File, Store};
use crate::fs::wait::Wait;

/// A file's contents, which `replace_range` does not change. Plain writes and truncation still show.
pub struct Snapshot<'a> {
    file_system: &'a FileSystem,
    /// The file itself, until `replace_range` moves the old contents to another inode.
    source: Arc<Mutex<InodeRef>>,
    size: u64,
    _registered: Active<'a>,
}

impl Snapshot<'_> {
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Reads `length` bytes, or fewer at the end.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let length = self.size.saturating_sub(offset).min(length as u64) as usize;
        loop {
            let source = self.source.lock().clone();
            let bytes = self.file_system.read(&User::ROOT, source.inode(), offset, length)?;
            // If the contents were swapped meanwhile, these may be the new bytes.
            if self.source.lock().inode() == source.inode() {
                return Ok(bytes);
            }
        }
    }
}

impl FileSystem {
    pub fn snapshot(&self, caller: &dyn Caller, inode: InodeNo) -> Result<Snapshot<'_>> {
        self.flush_mapped_pages(inode);
        let active = self.active.enter(inode);
        let source = Arc::new(Mutex::new(self.reference(inode)));
        let size = {
            let mut snapshots = active.snapshots.lock();
            snapshots.retain(|snapshot| snapshot.strong_count() > 0);
            snapshots.push(Arc::downgrade(&source));
            self.volume.transact(|store| Ok(self.size_of(&open_file(store, caller, inode, Access::READ)?)))?
        };
        Ok(Snapshot { file_system: self, source, size, _registered: active })
    }

    /// Puts `data` in place of the `removed_bytes` at `offset`. Both numbers are cut to the file's size.
    /// Readers and crashes see the old file or the new one. It always waits, and it does not sync.
    pub fn replace_range(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        offset: u64,
        removed_bytes: u64,
        data: &[u8],
    ) -> Result<()> {
        self.flush_mapped_pages(inode);
        let active = self.active.enter(inode);
        let writer = active.writer.lock();
        self.journal().check_writable()?;
        let (file, size) = self.volume.transact(|store| {
            open_file(store, caller, inode, Access::WRITE).map(|file| (file.clone(), self.size_of(&file)))
        })?;
        let (offset, kept_from) = (offset.min(size), offset.saturating_add(removed_bytes).min(size));
        let check_flags = if offset == size { flags::check_change } else { flags::check_rewrite };
        // Now, before a draft is made in vain, and again with the change, since a chattr may come between.
        check_flags(caller, &file)?;
        let stamp = |store: &mut Store, file: &mut File| {
            check_flags(caller, file)?;
            self.stamp_write(store, caller, file).map(drop)
        };
        if size - (kept_from - offset) + data.len() as u64 > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        }
        self.write_back_intact(&active)?;
        if offset == size && !data.is_empty() {
            self.append(&active, size, data, &stamp)?;
        } else if offset == kept_from && data.is_empty() {
            return Ok(());
        } else {
            let is_cut_at_end = kept_from == size && data.is_empty();
            let was_cut = is_cut_at_end && self.truncate_unless_snapshot(&active, offset, &stamp)?;
            if !was_cut {
                let draft = self.draft(inode, offset, data, kept_from..size)?;
                self.swap_contents(&active, &draft, &stamp)?;
            }
        }
        drop(writer);
        self.finish_operation(caller, &FsEvent::RangeReplaced { inode })
    }

    /// Gives a file the contents of `draft`, a file with no name that only the caller writes to.
    pub fn replace_contents(&self, caller: &dyn Caller, inode: InodeNo, draft: &InodeRef) -> Result<()> {
        self.flush_mapped_pages(inode);
        let active = self.active.enter(inode);
        let writer = active.writer.lock();
        self.volume.transact(|store| open_file(store, caller, inode, Access::WRITE))?;
        self.write_back_intact(&self.active.enter(draft.inode()))?;
        self.write_back_intact(&active)?;
        self.swap_contents(&active, draft, &|store, file| {
            flags::check_rewrite(caller, file)?;
            self.stamp_write(store, caller, file).map(drop)
        })?;
        drop(writer);
        self.finish_operation(caller, &FsEvent::RangeReplaced { inode })
    }

    /// Writes a file back, and fails if it has lost data that no fsync has reported, or has stores that do not fit.
    fn write_back_intact(&self, active: &Active) -> Result<()> {
        self.write_back_unasked(active);
        self.place_all_waiting(active);
        if active.has_waiting_pages() {
            return Err(Error::NoSpace);
        }
        active.write_back_error.check_unreported()?;
        active.write_back_error.clear_if_reported();
        Ok(())
    }

    /// All the blocks are allocated before any is written, so that a full disk leaves the file as it was.
    fn append(&self, active: &Active, size: u64, data: &[u8], stamp: InodeUpdate) -> Result<()> {
        let end_offset = size + data.len() as u64;
        let blocks = self.block_size().blocks_touching(size..end_offset);
        let route = self.journal().route_before_commit((blocks.end - blocks.start) as usize);
        let appended = self
            .with_room(Wait::Allowed, || self.allocate(active.inode, blocks.clone(), Budget::Available))
            .and_then(|_| {
                let segments = self.cut_into_blocks(Wait::Allowed, active, size, data)?;
                self.update(|store| {
                    let mut file = store.file(active.inode)?;
                    stamp(store, &mut file)?;
                    store.save(&file)
                })?;
                self.write_out(active, segments, end_offset, Budget::Available, route)
            });
        // Give back what was allocated in vain.
        appended.inspect_err(|_| drop(self.truncate_locked(active, size, &|_, _| Ok(()))))
    }

    /// Truncating needs no space, so it works on a full disk; but it would cut a snapshot short.
    fn truncate_unless_snapshot(&self, active: &Active, size: u64, stamp: InodeUpdate) -> Result<bool> {
        // A snapshot begins under this lock, so none can begin meanwhile.
        let snapshots = active.snapshots.lock();
        if snapshots.iter().any(|snapshot| snapshot.strong_count() > 0) {
            return Ok(false);
        }
        self.truncate_locked(active, size, stamp)?;
        Ok(true)
    }

    /// A new file with no name that holds the original up to `offset`, then `data`, then the part `kept`.
    fn draft(&self, original: InodeNo, offset: u64, data: &[u8], kept: Range<u64>) -> Result<InodeRef> {
        let new = |store: &mut Store| {
            let file = store.allocate_inode(original, Inode::new(FileKind::File, 0o600, self.now()))?;
            self.adopt_as_orphan(store, &file)
        };
        let reference = self.with_room(Wait::Allowed, || self.update(new))?.reference;
        let draft = self.active.enter(reference.inode());
        let kept_offset = offset + data.len() as u64;
        self.copy_data(original, 0..offset, &draft, 0)?;
        self.write_whole(&draft, offset, data)?;
        self.copy_data(original, kept.clone(), &draft, kept_offset)?;
        let route = self.journal().route_before_commit(draft.pages.lock().len());
        self.write_back(&draft, route);
        let size = kept_offset + (kept.end - kept.start);
        if self.metadata(draft.inode)?.size < size {
            self.truncate_locked(&draft, size, &|_, _| Ok(()))?;
        }
        draft.write_back_error.report()?;
        Ok(reference)
    }

    /// Copies part of a file into a draft, leaving its holes out.
    fn copy_data(&self, original: InodeNo, part: Range<u64>, draft: &Active, to_offset: u64) -> Result<()> {
        let mut next = part.start;
        loop {
            next = match self.seek(&User::ROOT, original, next, Seek::Data) {
                Ok(data) if data < part.end => data,
                Ok(_) | Err(Error::PastTheEnd) => return Ok(()),
                Err(error) => return Err(error),
            };
            let data_end = self.seek(&User::ROOT, original, next, Seek::Hole)?.min(part.end);
            while next < data_end {
                let length = (data_end - next).min(CHUNK_BYTES as u64);
                let bytes = self.read(&User::ROOT, original, next, length as usize)?;
                self.write_whole(draft, to_offset + (next - part.start), &bytes)?;
                next += length;
            }
        }
    }

    fn write_whole(&self, draft: &Active, offset: u64, data: &[u8]) -> Result<()> {
        let written = self.write_locked(&User::ROOT, draft, offset, data)?;
        if written.bytes == data.len() { Ok(()) } else { Err(Error::NoSpace) }
    }

    fn swap_contents(&self, active: &Active, draft: &InodeRef, stamp: InodeUpdate) -> Result<()> {
        let mut snapshots = active.snapshots.lock();
        let _no_write_back = active.write_back.lock();
        let _no_readers = active.exclude_readers();
        self.update(|store| {
            let (mut file, mut other) = (store.file(active.inode)?, store.file(draft.inode())?);
            file.swap_contents(&mut other);
            stamp(store, &mut file)?;
            store.save(&file)?;
            store.save(&other)
        })?;
        // The draft now has the old contents, which the snapshots are to go on reading.
        for snapshot in snapshots.drain(..).filter_map(|weak| weak.upgrade()) {
            *snapshot.lock() = draft.clone();
        }
        Ok(())
    }
}
