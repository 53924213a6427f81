//! `-o writeback`, under which write(2) only dirties the kernel's pages, and the kernel owns sizes and times.
//!
//! Limit: the daemon hears of a write when its page is written back, after write(2) has returned. And the kernel
//! reports a failed write-back to whichever process next closes the file, even a reader, and then to no other.
//! So in this mode the daemon serves OPEN, and keeps a [`Writer`] for each open that may write.
//!
//! The pages arrive as stores through a mapping do: see [`mapped`](super::mapped). The one request that comes
//! before a write is a GETATTR with the writer's handle, and only if the kernel's attributes have expired.
//!
//! Invariants:
//! - A page that cannot be kept fails each writer's next write, and its every close until it has called fsync.
//! - A file whose only data is in the kernel does not show an `st_blocks` of 0, which `tar` takes for one hole.
//! - A seek, and a rename over another file, see all that was written before them.

use std::time::Duration;

use fuser::{FileHandle, FopenFlags};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::procfs::SystemCall;
use super::timeouts::CACHE_TIMEOUT;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeFlags, InodeNo};
use crate::fs::{Metadata, NameAt, SetMetadata, SetTime, User};
use crate::fuse::{Bridge, Requester};

/// The handle of every open that is not a [`Writer`].
const NO_WRITER: FileHandle = FileHandle(0);

/// The opens that may have left dirty pages in the kernel. Without `-o writeback` there are none.
#[derive(Default)]
pub struct Writers(Mutex<WriterTable>);

#[derive(Default)]
struct WriterTable {
    files: FxHashMap<InodeNo, FxHashMap<FileHandle, Writer>>,
    last_handle: u64,
    /// The open files whose pages have come since their times last did.
    undated: FxHashSet<InodeNo>,
}

/// One open of a file for writing, which all its duplicated and inherited descriptors share.
#[derive(Default)]
struct Writer {
    may_read: bool,
    /// It has announced a write since a descriptor of it was last closed.
    is_writing: bool,
    /// Why pages of the file were lost since it was opened or last synced.
    loss: Option<Error>,
    /// No write has failed for `loss` yet. Without that, `cat /dev/zero >file` would never end.
    must_refuse: bool,
}

impl Writers {
    fn update<T>(
        &self,
        inode: InodeNo,
        handle: FileHandle,
        work: impl FnOnce(&mut Writer) -> T,
    ) -> Option<T> {
        self.0.lock().files.get_mut(&inode)?.get_mut(&handle).map(work)
    }

    fn any(&self, inode: InodeNo, test: impl FnMut(&Writer) -> bool) -> bool {
        self.0.lock().files.get(&inode).is_some_and(|writers| writers.values().any(test))
    }

    pub fn has_open(&self, inode: InodeNo) -> bool {
        self.any(inode, |_| true)
    }

    pub fn is_writing(&self, inode: InodeNo) -> bool {
        self.any(inode, |writer| writer.is_writing)
    }

    /// RELEASE, which follows the last close and the last munmap.
    pub fn release(&self, inode: InodeNo, handle: FileHandle) {
        let mut table = self.0.lock();
        if let Some(writers) = table.files.get_mut(&inode) {
            writers.remove(&handle);
            if writers.is_empty() {
                table.files.remove(&inode);
                table.undated.remove(&inode);
            }
        }
    }

    pub fn note_times(&self, inode: InodeNo) {
        self.0.lock().undated.remove(&inode);
    }
}

impl Bridge {
    /// OPEN, with the flags of open(2). A write that chattr forbids would fail too late, so the open is refused.
    pub fn open(&self, caller: &Requester, inode: InodeNo, flags: i32) -> Result<(FileHandle, FopenFlags)> {
        let set = self.files.stat(caller, inode)?.flags;
        // Linux 6.1 leaves cached pages as they are when a write passes them by, so each open drops them.
        let is_uncached = set.intersects(InodeFlags::APPEND | InodeFlags::SYNC);
        let keeps_pages = if is_uncached { FopenFlags::empty() } else { FopenFlags::FOPEN_KEEP_CACHE };
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return Ok((NO_WRITER, keeps_pages));
        }
        let how = match set {
            set if set.contains(InodeFlags::IMMUTABLE) => return Err(Error::Protected("immutable")),
            set if set.contains(InodeFlags::APPEND) && flags & libc::O_APPEND == 0 => {
                return Err(Error::Protected("append-only"));
            }
            // These writes pass the cache by. A page would rewrite the bytes before an append, and would come too
            // late for `chattr +S`.
            _ if is_uncached => FopenFlags::FOPEN_DIRECT_IO,
            _ => FopenFlags::empty(),
        };
        Ok((self.add_writer(inode, flags), how | keeps_pages))
    }

    /// The handle for an open that may write.
    pub fn add_writer(&self, inode: InodeNo, flags: i32) -> FileHandle {
        if !self.files.kernel_caches_writes() {
            return NO_WRITER;
        }
        let mut table = self.writers.0.lock();
        table.last_handle += 1;
        let handle = FileHandle(table.last_handle);
        let writer = Writer { may_read: flags & libc::O_ACCMODE == libc::O_RDWR, ..Writer::default() };
        table.files.entry(inode).or_default().insert(handle, writer);
        handle
    }

    /// GETATTR. With a handle it precedes a read, a write or a seek, which fails if this does.
    pub fn getattr(
        &self,
        caller: &Requester,
        inode: InodeNo,
        handle: Option<FileHandle>,
    ) -> Result<Metadata> {
        let file = self.stat(caller, inode, handle.is_some())?;
        let state =
            |writer: &mut Writer| (writer.may_read, writer.loss.clone().filter(|_| writer.must_refuse));
        let handle = handle.unwrap_or(NO_WRITER);
        let Some((may_read, loss)) = self.writers.update(inode, handle, state) else { return Ok(file) };
        let refusal = match loss {
            None if self.files.is_read_only() => Some(Error::ReadOnly),
            // A shell script ignores the result of close, so what is sure to be lost is refused now.
            None if file.allocated_bytes == 0 && self.is_disk_full(caller)? => Some(Error::NoSpace),
            loss => loss,
        };
        if let Some(refusal) = refusal
            && let call = caller.system_call()?
            && (call == Some(SystemCall::Write) || (!may_read && call != Some(SystemCall::Seek)))
        {
            self.writers.update(inode, handle, |writer| writer.must_refuse = false);
            return Err(refusal);
        }
        self.writers.update(inode, handle, |writer| writer.is_writing = true);
        Ok(file)
    }

    fn is_disk_full(&self, caller: &Requester) -> Result<bool> {
        if self.files.is_full(caller)? {
            caller.leave_reader()?;
            self.files.reclaim_deleted();
        }
        self.files.is_full(caller)
    }

    /// How long the kernel may cache a file's attributes, where this mode decides that.
    pub fn writeback_timeout(&self, file: &Metadata) -> Option<Duration> {
        if !self.files.kernel_caches_writes() || file.kind != FileKind::File {
            None
        } else if self.writers.any(file.inode, |writer| writer.must_refuse) {
            Some(Duration::ZERO)
        } else if self.writers.is_writing(file.inode) {
            // Otherwise each write would wait for a GETATTR.
            Some(CACHE_TIMEOUT)
        } else {
            // The first write has to announce itself.
            (file.allocated_bytes == 0).then_some(Duration::ZERO)
        }
    }

    /// Called after each WRITE of dirty pages, with the reason if they could not all be kept.
    pub fn tell_writers(&self, inode: InodeNo, loss: Option<Error>) {
        let mut table = self.writers.0.lock();
        let Some(writers) = table.files.get_mut(&inode) else { return };
        if loss.is_some() {
            writers.values_mut().for_each(|writer| (writer.loss, writer.must_refuse) = (loss.clone(), true));
            // This makes the next write ask.
            self.drop_attributes(inode);
        }
        table.undated.insert(inode);
    }

    /// FLUSH, which each close sends once the file's dirty pages have been written back.
    pub fn close(&self, inode: InodeNo, handle: FileHandle) -> Result<()> {
        let end = |writer: &mut Writer| (std::mem::take(&mut writer.is_writing), writer.loss.clone());
        let Some((was_writing, loss)) = self.writers.update(inode, handle, end) else { return Ok(()) };
        if was_writing {
            // Another descriptor of the same open may go on writing, and has to announce that again.
            self.drop_attributes(inode);
        }
        let Some(loss) = loss else { return Ok(()) };
        self.files.note_write_error_reported(inode);
        Err(loss)
    }

    /// Ends an FSYNC. The file forgets an error that another program has heard of, but each writer remembers its own.
    pub fn finish_fsync(&self, inode: InodeNo, handle: FileHandle, synced: Result<()>) -> Result<()> {
        if matches!(synced, Err(Error::WouldBlock)) {
            return synced;
        }
        if self.writers.has_open(inode) {
            // The kernel fetches `st_blocks` again after a close, but not after an fsync.
            self.drop_attributes(inode);
        }
        let take_loss = |writer: &mut Writer| {
            writer.must_refuse = false;
            writer.loss.take()
        };
        self.writers.update(inode, handle, take_loss).flatten().map_or(synced, Err)
    }

    /// Before a rename: a file that replaces another must have its data written first, even if it is still open.
    pub fn collect_replacement(&self, caller: &Requester, from: NameAt, to: NameAt) -> Result<()> {
        if self.writers.0.lock().files.is_empty() {
            return Ok(());
        }
        let find = |(parent, name): NameAt| match self.files.lookup(caller, parent, name) {
            Err(Error::NotFound) => Ok(None),
            found => found.map(Some),
        };
        match (find(from)?, find(to)?) {
            (Some(source), Some(_)) => self.collect_writes(caller, source.metadata.inode),
            _ => Ok(()),
        }
    }

    /// Dates the files that are being written as the mount ends. The kernel would send their times only at close.
    pub fn date_open_files(&self) -> Result<()> {
        let inodes = std::mem::take(&mut self.writers.0.lock().undated);
        let touch = SetMetadata { modified: Some(SetTime::Now), ..SetMetadata::default() };
        inodes.into_iter().try_for_each(|inode| self.files.set_metadata(&User::ROOT, inode, &touch).map(drop))
    }
}
