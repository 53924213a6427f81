//! The directories from the top of a tree down to the current one, with few of them open however deep it is.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use nix::dir::{Dir, Entry};
use nix::fcntl::{OFlag, openat};
use nix::sys::stat::Mode;

use crate::proc;

const MAX_OPEN: usize = 32;

pub struct Descent(Vec<Option<Arc<File>>>);

impl Descent {
    pub fn new(top: Arc<File>) -> Self {
        Self(vec![Some(top)])
    }

    pub fn current(&self) -> &Arc<File> {
        self.0.last().and_then(Option::as_ref).expect("the current directory is open")
    }

    pub fn enter(&mut self, directory: File) {
        self.0.push(Some(directory.into()));
        if let Some(far_above) = self.0.len().checked_sub(MAX_OPEN) {
            self.0[far_above] = None;
        }
    }

    /// Goes up, and returns the directory that it has left.
    pub fn leave(&mut self) -> io::Result<Arc<File>> {
        let left = Arc::clone(self.current());
        if let [.., parent @ None, _] = &mut self.0[..] {
            *parent = Some(open(&left, b"..", OFlag::O_DIRECTORY)?.into());
        }
        self.0.pop();
        Ok(left)
    }
}

/// Opens one name, which is not followed if it is a link. A new file is its owner's alone.
pub fn open(directory: &File, name: &[u8], flags: OFlag) -> nix::Result<File> {
    let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    openat(directory, name, flags, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
}

/// A short path to one name, for the calls that take no directory.
pub fn path_to(directory: &File, name: &[u8]) -> PathBuf {
    proc::path_of(directory).join(super::os(name))
}

/// The entries of a directory, without `.` and `..`.
pub fn entries(directory: &File) -> io::Result<impl Iterator<Item = nix::Result<Entry>>> {
    let is_dots = |entry: &Entry| matches!(entry.file_name().to_bytes(), b"." | b"..");
    Ok(Dir::from_fd(directory.try_clone()?.into())?
        .into_iter()
        .filter(move |entry| !entry.as_ref().is_ok_and(is_dots)))
}
