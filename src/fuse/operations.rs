//! The requests that take more than one call to translate, because of what the kernel leaves unsaid.

use std::sync::atomic::Ordering::SeqCst;

use fuser::{Errno, RenameFlags};
use rustix::thread::CapabilitySet;

use super::bridge::Bridge;
use super::caller::{CHOWN_CALLS, Process, RESHAPE_CALLS, WRITE_CALLS};
use super::dispatch::Failure;
use crate::error::{Error, Result};
use crate::format::{FileKind, InodeNo};
use crate::fs::{
    Caller, Contents, Entry, FallocateMode, Listed, Metadata, NewFile, RenameMode, Seek, SetMetadata,
    SetTime, Written, XattrMode,
};

/// What an entry with a name of up to eight bytes takes in a listing.
const MIN_LISTED_BYTES: usize = 160;

impl Bridge {
    pub fn lookup(&self, caller: &Process, parent: InodeNo, name: &[u8]) -> Result<Option<Entry>> {
        match self.files.lookup(caller, parent, name) {
            Err(Error::NotFound) => Ok(None),
            found => found.inspect(|entry| self.note_name(entry.metadata.inode, parent, name)).map(Some),
        }
    }

    /// A name that is too long can only be one that the daemon has lent to a file.
    pub fn lookup_lent(&self, caller: &Process, parent: InodeNo, name: &[u8]) -> Result<Entry> {
        match self.own_calls.file_of(caller) {
            Some(inode) => {
                Ok(Entry { metadata: self.files.metadata(inode)?, reference: self.files.reference(inode) })
            }
            None => self.files.lookup(caller, parent, name),
        }
    }

    pub fn create(
        &self,
        caller: &Process,
        parent: InodeNo,
        name: &[u8],
        new: &NewFile,
    ) -> Result<Option<Entry>, Failure> {
        match self.files.create(caller, parent, name, new) {
            // This may be an open that is content with the file that a visitor made just now.
            Err(Error::Exists) if new.kind == FileKind::File => {
                Err(Failure::Protocol(Errno::ESTALE, "the kernel is to look the name up again"))
            }
            created => Ok(Some(created?)),
        }
    }

    pub fn list(
        &self,
        caller: &Process,
        inode: InodeNo,
        after: u64,
        room_bytes: usize,
    ) -> Result<Vec<(Listed, Option<Entry>)>> {
        let listing =
            self.files.list_entries(caller, inode, after, (room_bytes / MIN_LISTED_BYTES).max(1))?;
        for (listed, _) in listing.iter().filter(|(listed, _)| !matches!(&listed.name[..], b"." | b"..")) {
            self.note_name(listed.inode, inode, &listed.name);
        }
        Ok(listing)
    }

    /// ext4 puts a whiteout in place before it finds that the target is not empty, so the old parent's times move.
    pub fn rename(
        &self,
        caller: &Process,
        from: (InodeNo, &[u8]),
        to: (InodeNo, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        let renamed = self.files.rename(caller, from, to, mode);
        if let (Err(Error::NotEmpty), RenameMode::Whiteout { .. }) = (&renamed, mode) {
            let touch = SetMetadata { modified: Some(SetTime::Now), ..SetMetadata::default() };
            self.files.set_metadata(caller, from.0, &touch)?;
            self.drop_attributes(from.0);
        }
        renamed
    }

    /// A setattr that sets nothing is `chown(-1, -1)`, or comes before a write to a privileged program.
    /// That write will drop what it must by itself.
    pub fn set_metadata(&self, caller: &Process, inode: InodeNo, set: &SetMetadata) -> Result<Metadata> {
        if let Some(size) = set.size
            && self.has_refused_write.load(SeqCst)
            && let file = self.files.metadata(inode)?
            && file.size == size
            && caller.system_call()?.is_some_and(|call| WRITE_CALLS.contains(&call))
        {
            // After a failed O_DIRECT write the kernel truncates to the old size, which is to change nothing.
            return Ok(file);
        }
        if *set != SetMetadata::default() {
            return self.files.set_metadata(caller, inode, set);
        }
        let file = self.files.metadata(inode)?;
        if self.own_calls.file_of(caller).is_some() {
            return Ok(file);
        }
        let is_allowed =
            !loses_set_id(caller, &file) || file.uid == caller.uid() || caller.has(CapabilitySet::FOWNER);
        match caller.is_in_chown()? {
            Some(true) | None if is_allowed => {
                self.files.set_metadata(caller, inode, &SetMetadata { drop_set_id: true, ..*set })
            }
            Some(true) => Err(Error::NotPermitted),
            _ => Ok(file),
        }
    }

    /// The kernel removes a program's capabilities before a write or a chown, even one that is then refused.
    /// That is left to the change itself, which drops them in its own transaction.
    pub fn remove_attribute(&self, caller: &Process, inode: InodeNo, name: &[u8]) -> Result<()> {
        let is_change =
            |call| [WRITE_CALLS, RESHAPE_CALLS, CHOWN_CALLS].iter().any(|calls| calls.contains(&call));
        if name == b"security.capability"
            && (self.own_calls.file_of(caller).is_some() || caller.system_call()?.is_some_and(is_change))
        {
            return Ok(());
        }
        self.files.set_xattr(caller, inode, name, None, XattrMode::Replace)
    }

    pub fn read(&self, caller: &Process, inode: InodeNo, offset: u64, length: usize) -> Result<Contents<'_>> {
        let contents = self.files.lend(caller, inode, offset, length)?;
        self.note_cached_holes(inode, &contents.holes);
        Ok(contents)
    }

    pub fn fallocate(
        &self,
        caller: &Process,
        inode: InodeNo,
        how: FallocateMode,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let mode_changed = self.files.fallocate(caller, inode, how, offset, length)?;
        if !matches!(how, FallocateMode::Allocate { .. }) {
            // The kernel keeps the pages that the hole covers only in part.
            self.note_cached_holes(inode, &[offset, offset + length - 1].map(|edge| edge..edge + 1));
        }
        self.finish_write(inode, Written { bytes: 0, mode_changed });
        Ok(())
    }

    /// The kernel has just written the source's dirty pages back. If that failed, only it has their bytes.
    pub fn copy_range(
        &self,
        caller: &Process,
        from: (InodeNo, u64),
        to: (InodeNo, u64),
        length: usize,
    ) -> Result<usize, Failure> {
        if self.files.has_write_error(from.0) {
            return Err(Failure::Protocol(Errno::EXDEV, "the kernel is to copy from its own pages"));
        }
        Ok(self.finish_write(to.0, self.files.copy_range(caller, from, to, length)?))
    }

    pub fn write(&self, caller: &Process, inode: InodeNo, offset: u64, data: &[u8]) -> Result<usize> {
        let note_refusal = |error: &Error| {
            self.has_refused_write.fetch_or(matches!(error, Error::FileTooLarge | Error::NoSpace), SeqCst);
        };
        let written = self.files.write(caller, inode, offset, data).inspect_err(note_refusal)?;
        Ok(self.finish_write(inode, written))
    }

    /// The kernel appends where it last saw the file end. A visitor may have changed that, and be about to
    /// say so, which will also drop the pages where the kernel has put these bytes.
    pub fn append(&self, caller: &Process, inode: InodeNo, offset: u64, data: &[u8]) -> Result<usize> {
        if self.connection.visitors.load(SeqCst) == 0 && !self.has_untold_size.load(SeqCst) {
            return self.write(caller, inode, offset, data);
        }
        let written = self.files.write_at_end(caller, inode, data)?;
        Ok(self.finish_write(inode, written))
    }

    /// The kernel expects a write to change the size and the times, but not the mode.
    pub fn finish_write(&self, inode: InodeNo, written: Written) -> usize {
        if written.mode_changed {
            self.page_cache.note_stale_mode(inode);
            self.drop_attributes(inode);
        }
        written.bytes
    }
}

/// Whether a chown would change the file's mode.
fn loses_set_id(caller: &Process, file: &Metadata) -> bool {
    let has = |bits| u32::from(file.permissions) & bits != 0;
    let keeps_set_gid = || !has(libc::S_IXGRP) && (caller.is_in_group(file.gid) || caller.is_privileged());
    file.kind != FileKind::Directory && (has(libc::S_ISUID) || (has(libc::S_ISGID) && !keeps_set_gid()))
}

pub fn new_file(mode: u32, umask: u32, device: u32) -> Result<NewFile<'static>> {
    let kind = FileKind::from_code((mode >> 12) as u8).ok_or(Error::Invalid("not a type of file"))?;
    Ok(NewFile { umask: permissions(umask), device, ..NewFile::of(kind, permissions(mode)) })
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        bits if bits & !libc::RENAME_NOREPLACE == libc::RENAME_WHITEOUT => {
            Ok(RenameMode::Whiteout { may_replace: bits & libc::RENAME_NOREPLACE == 0 })
        }
        _ => Err(Error::Invalid("these flags are not supported")),
    }
}

pub fn fallocate(mode: i32) -> Result<FallocateMode> {
    let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(FallocateMode::Allocate { keep_size }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(FallocateMode::ZeroRange { keep_size }),
        libc::FALLOC_FL_PUNCH_HOLE if keep_size => Ok(FallocateMode::PunchHole),
        _ => Err(Error::Unsupported),
    }
}

pub fn seek(whence: i32) -> Result<Seek> {
    match whence {
        libc::SEEK_DATA => Ok(Seek::Data),
        libc::SEEK_HOLE => Ok(Seek::Hole),
        _ => Err(Error::Invalid("not a place to seek from")),
    }
}

/// With both flags, an attribute is refused whether it exists or not.
pub fn attribute_mode(flags: i32, exists: impl FnOnce() -> Result<Vec<u8>>) -> Result<XattrMode> {
    match (flags & libc::XATTR_CREATE != 0, flags & libc::XATTR_REPLACE != 0) {
        (false, false) => Ok(XattrMode::CreateOrReplace),
        (true, false) => Ok(XattrMode::Create),
        (false, true) => Ok(XattrMode::Replace),
        (true, true) => exists().and(Err(Error::Exists)),
    }
}
