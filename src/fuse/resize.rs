//! Telling the kernel a file's size, after a visitor has changed it.
//!
//! No notification does that. The kernel goes on appending, and ending reads, at the size that it last saw.
//! It takes a new one from a reply, but disregards most replies if the file changes meanwhile. A setattr is
//! the exception, because the kernel locks the file for it.
//!
//! So the daemon makes a call of its own through the mount: `chown(-1, -1)`, which asks for no change. It
//! does not know the file's path, and lends the file a secret name, too long for any real one.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::thread;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use uuid::Uuid;

use super::bridge::Bridge;
use super::caller::Process;
use crate::format::{InodeNo, MAX_NAME_BYTES};

/// The daemon's calls through its own mount.
pub struct OwnCalls {
    directory: PathBuf,
    /// The file that each call is about, by the thread that makes it.
    files: Mutex<FxHashMap<u32, InodeNo>>,
}

impl OwnCalls {
    pub fn through(directory: PathBuf) -> Self {
        Self { directory, files: Mutex::default() }
    }

    /// The file that `caller` is asking about, if it is one of ours.
    pub fn file_of(&self, caller: &Process) -> Option<InodeNo> {
        self.files.lock().get(&caller.thread_id).copied()
    }

    /// Needs a thread to itself.
    fn touch(&self, inode: InodeNo, name: &str) -> io::Result<()> {
        close_descriptors()?;
        let thread_id = nix::unistd::gettid().as_raw() as u32;
        self.files.lock().insert(thread_id, inode);
        let outcome = std::os::unix::fs::lchown(self.directory.join(name), None, None);
        self.files.lock().remove(&thread_id);
        outcome
    }
}

/// Closes every descriptor for this thread alone. Were the daemon killed while the thread waits for it, a
/// descriptor of the FUSE device would keep the connection open, and the thread waiting for ever.
fn close_descriptors() -> io::Result<()> {
    // SAFETY: with this flag the other threads keep theirs, and this one uses none before it ends.
    let status = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

impl Bridge {
    /// The caller holds the file, and is not answering a request.
    pub fn tell_size(&self, inode: InodeNo) -> io::Result<()> {
        let name = format!("{:.<1$}", Uuid::new_v4().to_string(), MAX_NAME_BYTES + 1);
        let touched = thread::scope(|scope| {
            let call = thread::Builder::new().spawn_scoped(scope, || self.own_calls.touch(inode, &name))?;
            call.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        });
        // While the kernel has the name, it keeps the file from being freed.
        touched.and(self.notifier.inval_entry(fuser::INodeNo::ROOT, OsStr::from_bytes(name.as_bytes())))
    }
}
