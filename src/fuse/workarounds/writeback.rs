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
//! - The mtime that stat shows of a closed file is the one that is stored.

use std::time::{Duration, UNIX_EPOCH};

use fuser::{FileHandle, FopenFlags};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags::NoFollowSymlink, utimensat};
use nix::sys::time::TimeSpec;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::calls::SystemCall;
use super::timeouts::CACHE_TIMEOUT;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeFlags, InodeNo};
use crate::fs::{Metadata, NameAt, Restorer, SetMetadata, SetTime};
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
    /// Its writes pass the cache by. The kernel neither dates nor syncs those.
    is_uncached: bool,
    /// The kernel has yet to hear the time of such a write.
    has_untold_time: bool,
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

    pub fn is_uncached(&self, inode: InodeNo, handle: FileHandle) -> bool {
        self.update(inode, handle, |writer| writer.is_uncached).unwrap_or(false)
    }

    pub fn has_open(&self, inode: InodeNo) -> bool {
        self.any(inode, |_| true)
    }

    pub fn open_files(&self) -> Vec<InodeNo> {
        self.0.lock().files.keys().copied().collect()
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
    /// The reply to an open, with the flags of open(2), of a file that has the chattr flags `set`.
    pub fn add_open(&self, inode: InodeNo, set: InodeFlags, flags: i32) -> (FileHandle, FopenFlags) {
        if !self.files.kernel_caches_writes() {
            return (NO_WRITER, FopenFlags::FOPEN_KEEP_CACHE);
        }
        // A page would rewrite the bytes before an append, and would come too late for `chattr +S`.
        let is_uncached = set.intersects(InodeFlags::APPEND | InodeFlags::SYNC);
        let may_read = flags & libc::O_ACCMODE != libc::O_WRONLY;
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
        let mut how = FopenFlags::empty();
        // Linux 6.1 leaves cached pages as they are when a write passes them by, so each open drops them.
        how.set(FopenFlags::FOPEN_KEEP_CACHE, !is_uncached);
        how.set(FopenFlags::FOPEN_DIRECT_IO, is_uncached && writes);
        if !writes {
            return (NO_WRITER, how);
        }
        let mut table = self.writers.0.lock();
        table.last_handle += 1;
        let handle = FileHandle(table.last_handle);
        table
            .files
            .entry(inode)
            .or_default()
            .insert(handle, Writer { may_read, is_uncached, ..Writer::default() });
        (handle, how)
    }

    /// A WRITE through an open that passes the cache by. `flags` are the call's own, so `RWF_DSYNC` shows too.
    pub fn write_uncached(
        &self,
        caller: &Requester,
        (inode, handle): (InodeNo, FileHandle),
        flags: i32,
        write: impl FnOnce() -> Result<usize>,
    ) -> Result<usize> {
        let is_synchronous = flags & libc::O_DSYNC != 0;
        if is_synchronous {
            caller.leave_reader()?;
        }
        let count = write()?;
        self.writers.update(inode, handle, |writer| writer.has_untold_time = true);
        if is_synchronous {
            self.files.fsync(caller, inode)?;
        }
        Ok(count)
    }

    /// GETATTR. With a handle it precedes a read, a write or a seek, which fails if this does.
    pub fn getattr(
        &self,
        caller: &Requester,
        inode: InodeNo,
        handle: Option<FileHandle>,
    ) -> Result<Metadata> {
        let file = self.stat(caller, inode, handle.is_some())?;
        if handle.is_none() {
            self.guard(caller, &file)?;
        }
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
    pub fn close(&self, caller: &Requester, inode: InodeNo, handle: FileHandle) -> Result<()> {
        if self.writers.update(inode, handle, |writer| writer.has_untold_time) == Some(true) {
            caller.leave_reader()?;
            self.writers.update(inode, handle, |writer| writer.has_untold_time = false);
            self.tell_time(inode)?;
        }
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

    /// Gives the kernel the stored mtime. It takes none from a reply, so the daemon sets it through the mount.
    fn tell_time(&self, inode: InodeNo) -> Result<()> {
        let modified = self.files.metadata(inode)?.modified.duration_since(UNIX_EPOCH).unwrap_or_default();
        let set = |path: &std::path::Path| {
            Ok(utimensat(AT_FDCWD, path, &TimeSpec::UTIME_OMIT, &modified.into(), NoFollowSymlink)?)
        };
        if let Err(error) = self.own_calls.make(inode, set) {
            log::warn!("inode {inode} shows an old mtime until the next mount: {error}");
        }
        Ok(())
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

    /// Stores the mtimes of the files that are being written. The kernel would send them only at close.
    pub fn date_open_files(&self) -> Result<()> {
        let inodes = std::mem::take(&mut self.writers.0.lock().undated);
        inodes.into_iter().try_for_each(|inode| {
            let shown = self.own_calls.make(inode, |path| path.symlink_metadata()?.modified());
            let modified = Some(shown.map_or(SetTime::Now, SetTime::To));
            let set = SetMetadata { modified, ..SetMetadata::default() };
            self.files.set_metadata(&Restorer, inode, &set).map(drop)
        })
    }
}
