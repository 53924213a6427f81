//! Telling the kernel a file's size, after a shell has changed it.
//!
//! Limit: no notification does that. The kernel goes on appending, and ending reads, at the size that it last saw.
//! It takes a new one from a reply, but disregards most replies if the file changes meanwhile. A setattr is
//! the exception, because the kernel locks the file for it.
//!
//! So the daemon makes a call of its own through the mount: `chown(-1, -1)`, which asks for no change. It
//! does not know the file's path, and lends the file a name that is too long for any real one. The name
//! is valid for one thread only, and the kernel may not remember it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use uuid::Uuid;

use super::calls::Call;
use crate::fs::Entry;
use crate::fs::error::{Error, Result};
use crate::fs::format::{InodeNo, MAX_NAME_BYTES};
use crate::fuse::control_socket::MountPoint;
use crate::fuse::{Bridge, Requester};

/// The daemon's calls through its own mount.
pub struct OwnCalls {
    point: MountPoint,
    /// The file that each call is about, by the thread that makes it. `None` while it takes the name back.
    files: Mutex<FxHashMap<u32, Option<InodeNo>>>,
}

impl OwnCalls {
    pub fn through(point: MountPoint) -> Self {
        Self { point, files: Mutex::default() }
    }

    /// The file that `caller` is asking about, if the caller is a thread of [`OwnCalls::make`].
    pub fn file_of(&self, caller: &Requester) -> Option<InodeNo> {
        self.files.lock().get(&caller.thread_id).copied().flatten()
    }

    /// Where the daemon has the mount now.
    pub fn roots(&self) -> io::Result<Vec<PathBuf>> {
        self.point.present_directories()
    }

    pub fn tell_size(&self, inode: InodeNo) -> io::Result<()> {
        self.make(inode, |path| std::os::unix::fs::lchown(path, None, None))
    }

    /// Runs `call` with a path to the file. The caller has a reference to the file, and must not be answering a
    /// request for which the kernel locks it.
    pub fn make<T: Send>(
        &self,
        inode: InodeNo,
        call: impl Fn(&Path) -> io::Result<T> + Sync,
    ) -> io::Result<T> {
        let name = format!("{:.<1$}", Uuid::new_v4().to_string(), MAX_NAME_BYTES + 1);
        let mut outcome = Err(io::Error::new(ErrorKind::NotFound, "the mount has left the tree"));
        for directory in self.roots()? {
            outcome = outcome.or_else(|_| apart(|| self.lend(&directory.join(&name), inode, &call)));
        }
        outcome
    }

    fn lend<T>(&self, path: &Path, inode: InodeNo, call: impl Fn(&Path) -> T) -> T {
        let thread_id = nix::unistd::gettid().as_raw() as u32;
        self.files.lock().insert(thread_id, Some(inode));
        let outcome = call(path);
        // The daemon now denies the name, so the kernel drops it. INVAL_ENTRY would lock the directory.
        self.files.lock().insert(thread_id, None);
        fs::symlink_metadata(path).ok();
        self.files.lock().remove(&thread_id);
        outcome
    }
}

impl Bridge {
    /// LOOKUP of a name longer than `NAME_MAX`. It finds a file only for the thread that has lent the name.
    pub fn lookup_lent(&self, caller: &Requester, parent: InodeNo, name: &[u8]) -> Result<Entry> {
        let lent = self.own_calls.files.lock().get(&caller.thread_id).copied();
        match lent {
            Some(Some(inode)) => Ok(Entry {
                metadata: self.files.stat(caller, inode)?,
                reference: self.files.reference(inode),
            }),
            // After any other error the kernel keeps the name, and with it the file's space once that is deleted.
            // It then asks again, and would remember a second ENOENT.
            Some(None) => {
                self.own_calls.files.lock().remove(&caller.thread_id);
                Err(Error::NotFound)
            }
            None => self.files.lookup(caller, parent, name),
        }
    }

    /// WRITE with `O_APPEND`. `offset` is where the kernel last saw the file end, and a shell may have moved the
    /// end since. The shell's notification, still to come, drops the pages where the kernel put these bytes.
    pub fn append(&self, caller: &Requester, inode: InodeNo, offset: u64, data: &[u8]) -> Result<usize> {
        let may_have_moved = self.connection.has_shells() || self.has_untold_size.load(SeqCst);
        // The request has `O_APPEND` even if the call has set that aside.
        let is_positioned = |call: Call| {
            call.number == libc::SYS_pwritev2 && call.arguments[5] as i32 & libc::RWF_NOAPPEND != 0
        };
        if !may_have_moved
            || (self.files.stat(caller, inode)?.size != offset && caller.call()?.is_some_and(is_positioned))
        {
            return self.write(caller, inode, offset, data);
        }
        self.page_cache.note_pages(inode);
        let written = self.files.write_at_end(caller, inode, data)?;
        Ok(self.finish_write(inode, written))
    }
}

/// Runs `call` on a thread that has closed its descriptors. If the daemon were killed during the call, the
/// thread's /dev/fuse descriptor would keep the connection open, and the thread would wait for ever for a reply.
fn apart<T: Send>(call: impl FnOnce() -> io::Result<T> + Send) -> io::Result<T> {
    let without_descriptors = || {
        // SAFETY: with this flag the other threads keep theirs, and this one uses none before it ends.
        // Where a sandbox refuses, the call is still worth making.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        call()
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, without_descriptors)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
