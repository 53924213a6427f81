//! The operations that workloads are made of.

use std::ops::Range;

use crate::fs::FallocateMode;

/// Relative to the root, which is the empty path.
pub type Path = &'static str;

/// Stands for the file that the workload keeps open, whether or not that has a name.
pub const OPEN: Path = "(open)";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Create(Path),
    Mkdir(Path),
    /// With a target of this many bytes.
    Symlink(Path, usize),
    Link(Path, Path),
    Unlink(Path),
    Rmdir(Path),
    Rename(Path, Path),
    Exchange(Path, Path),
    Chmod(Path, u16),
    /// Changes both the user and the group: see [`uid`].
    Chown(Path, u8),
    /// Sets an extended attribute of this many bytes, or removes it.
    Attribute(Path, Option<usize>),
    Write(Path, Range<usize>),
    Append(Path, usize),
    /// Stores through a shared mapping, to the part of the range that the file has. Only a mount can.
    Store(Path, Range<usize>),
    Truncate(Path, usize),
    Fallocate(Path, FallocateMode, Range<usize>),
    /// Replaces a range with this many bytes.
    Splice(Path, Range<usize>, usize),
    /// Closes the open file, and opens this one.
    Open(Path),
    /// Closes the open file, and opens a new one with no name.
    OpenTemporary,
    Close,
    Fsync(Path),
    Sync,
    /// Appends to a file until only this many blocks are free.
    Fill(Path, u64),
}

impl Step {
    /// The existing file whose contents or attributes the step is about.
    pub fn subject(&self) -> Option<Path> {
        match *self {
            Self::Chmod(path, _)
            | Self::Chown(path, _)
            | Self::Attribute(path, _)
            | Self::Write(path, _)
            | Self::Append(path, _)
            | Self::Store(path, _)
            | Self::Truncate(path, _)
            | Self::Fallocate(path, ..)
            | Self::Splice(path, ..)
            | Self::Link(path, _)
            | Self::Open(path)
            | Self::Fsync(path)
            | Self::Fill(path, _) => Some(path),
            _ => None,
        }
    }
}

/// The bytes that the step with this number writes: never zeros, and unlike any other step's.
pub fn bytes(number: u32, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(number.into()).fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte |= 1);
    bytes
}

/// A uid's low bits tell which file this is. Only those above them are for a chown to change.
pub const FILE_ID_BITS: u32 = 24;

pub fn uid(file: u32, owner: u8) -> u32 {
    u32::from(owner) << FILE_ID_BITS | file
}

/// A path's directory and last name.
pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}
