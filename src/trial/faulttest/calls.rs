//! The calls of a run, and the ways in which each can fail.

use std::fmt;

use crate::trial::rig::actors::Actor;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CallKind {
    Read,
    Write,
    Fsync,
    DirectoryFsync,
    /// Of anything but a directory.
    Create,
    Mkdir,
}

impl CallKind {
    pub fn is_fsync(self) -> bool {
        matches!(self, Self::Fsync | Self::DirectoryFsync)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Fsync | Self::DirectoryFsync => "fsync",
            Self::Create => "create",
            Self::Mkdir => "mkdir",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum CallError {
    Io,
    NoSpace,
    /// The write stores the first half of its bytes, and says so.
    Short,
}

impl CallError {
    pub fn label(self) -> &'static str {
        match self {
            Self::Io => "EIO",
            Self::NoSpace => "ENOSPC",
            Self::Short => "SHORT",
        }
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Short {
            f.write_str("was short")
        } else {
            write!(f, "failed with {}", self.label())
        }
    }
}

/// Every fault that is tried, with its name in the report's coverage.
pub const FAULTS: [(CallKind, CallError, &str); 8] = [
    (CallKind::Read, CallError::Io, "reads with EIO"),
    (CallKind::Write, CallError::Io, "writes with EIO"),
    (CallKind::Write, CallError::NoSpace, "writes with ENOSPC"),
    (CallKind::Write, CallError::Short, "short writes"),
    (CallKind::Fsync, CallError::Io, "fsyncs of files with EIO"),
    (CallKind::DirectoryFsync, CallError::Io, "fsyncs of directories with EIO"),
    (CallKind::Create, CallError::NoSpace, "creates with ENOSPC"),
    (CallKind::Mkdir, CallError::NoSpace, "mkdirs with ENOSPC"),
];

/// Finds a call again in another run. It goes by no path, since temporary names differ from run to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallNumber {
    pub kind: CallKind,
    /// How many calls of this kind came before it.
    pub earlier: usize,
}

/// The one thing that goes wrong in a run.
#[derive(Clone, Copy, Debug)]
pub struct Injection {
    pub call: CallNumber,
    pub error: CallError,
}

impl Injection {
    /// Few programs treat a write's ENOSPC differently from its EIO.
    pub fn is_second_error(self) -> bool {
        (self.call.kind, self.error) == (CallKind::Write, CallError::NoSpace)
    }
}

/// A call that could fail, or a change of names that helps to tell the story.
#[derive(Clone)]
pub struct WatchedStep {
    /// Its place in the run, from 0.
    pub index: usize,
    pub call: Option<CallNumber>,
    /// In words, and safe to print.
    pub action: String,
    pub path: Vec<u8>,
    /// The size of a read or a write.
    pub bytes: usize,
    pub actor: Actor,
}

impl WatchedStep {
    /// The ways in which this step can fail.
    pub fn injections(&self) -> impl Iterator<Item = Injection> {
        FAULTS.iter().filter_map(|&(kind, error, _)| {
            let call = self.call.filter(|call| call.kind == kind)?;
            // Half of one byte is none, which a write never returns.
            (error != CallError::Short || self.bytes > 1).then_some(Injection { call, error })
        })
    }
}
