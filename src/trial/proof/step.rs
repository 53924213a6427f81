//! The operations that workloads are made of.

use std::ops::Range;

use crate::fs::FallocateMode;

/// Relative to the root, which is the empty path.
pub type StepPath = &'static str;

/// Stands for the file that the workload keeps open, whether or not that has a name.
pub const OPEN: StepPath = "(open)";

/// The one extended attribute that workloads use.
pub const XATTR: &[u8] = b"user.proof";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FsStep {
    Create(StepPath),
    Mkdir(StepPath),
    /// With a target of this many bytes.
    Symlink(StepPath, usize),
    Link(StepPath, StepPath),
    Unlink(StepPath),
    Rmdir(StepPath),
    Rename(StepPath, StepPath),
    Exchange(StepPath, StepPath),
    Chmod(StepPath, u16),
    /// Changes both the user and the group: see [`uid`].
    Chown(StepPath, u8),
    /// Sets an extended attribute of this many bytes, or removes it.
    Xattr(StepPath, Option<usize>),
    Write(StepPath, Range<usize>),
    Append(StepPath, usize),
    /// Stores through a shared mapping, to the part of the range that the file has. Only a mount can.
    Store(StepPath, Range<usize>),
    Truncate(StepPath, usize),
    Fallocate(StepPath, FallocateMode, Range<usize>),
    /// Replaces a range with this many bytes.
    Replace(StepPath, Range<usize>, usize),
    /// Closes the open file, and opens this one.
    Open(StepPath),
    /// Closes the open file, and opens a new one with no name.
    OpenTemporary,
    Close,
    Fsync(StepPath),
    Sync,
    /// Appends to a file until only this many blocks are free.
    Fill(StepPath, u64),
}

impl FsStep {
    /// The existing file whose contents or attributes the step is about.
    pub fn subject(&self) -> Option<StepPath> {
        match *self {
            Self::Chmod(path, _)
            | Self::Chown(path, _)
            | Self::Xattr(path, _)
            | Self::Write(path, _)
            | Self::Append(path, _)
            | Self::Store(path, _)
            | Self::Truncate(path, _)
            | Self::Fallocate(path, ..)
            | Self::Replace(path, ..)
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
