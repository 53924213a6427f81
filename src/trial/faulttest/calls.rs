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
    Rename,
    /// unlink or rmdir.
    Remove,
    Link,
    Truncate,
    Fallocate,
    /// Of a file that has been written.
    Close,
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
            Self::Rename => "rename",
            Self::Remove => "remove",
            Self::Link => "link",
            Self::Truncate => "truncate",
            Self::Fallocate => "fallocate",
            Self::Close => "close",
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
pub const FAULTS: [(CallKind, CallError, &str); 16] = [
    (CallKind::Read, CallError::Io, "reads with EIO"),
    (CallKind::Write, CallError::Io, "writes with EIO"),
    (CallKind::Write, CallError::NoSpace, "writes with ENOSPC"),
    (CallKind::Write, CallError::Short, "short writes"),
    (CallKind::Fsync, CallError::Io, "fsyncs of files with EIO"),
    (CallKind::DirectoryFsync, CallError::Io, "fsyncs of directories with EIO"),
    (CallKind::Create, CallError::NoSpace, "creates with ENOSPC"),
    (CallKind::Mkdir, CallError::NoSpace, "mkdirs with ENOSPC"),
    (CallKind::Rename, CallError::Io, "renames with EIO"),
    (CallKind::Rename, CallError::NoSpace, "renames with ENOSPC"),
    (CallKind::Remove, CallError::Io, "removals with EIO"),
    (CallKind::Link, CallError::Io, "links with EIO"),
    (CallKind::Link, CallError::NoSpace, "links with ENOSPC"),
    (CallKind::Truncate, CallError::Io, "truncations with EIO"),
    (CallKind::Fallocate, CallError::NoSpace, "fallocates with ENOSPC"),
    (CallKind::Close, CallError::Io, "closes with EIO"),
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
    /// Whether the disk stays full, or stays failed.
    pub lasts: bool,
}

impl Injection {
    /// Few programs treat a call's ENOSPC differently from its EIO.
    pub fn is_second_error(self) -> bool {
        self.error == CallError::NoSpace
            && matches!(self.call.kind, CallKind::Write | CallKind::Rename | CallKind::Link)
    }

    /// A directory's fsync is a commit of the journal. When that fails, ext4 becomes read-only.
    pub fn fails_journal(self) -> bool {
        self.call.kind == CallKind::DirectoryFsync
    }

    /// What has become of the disk, if the fault lasts.
    pub fn state_of_disk(self) -> Option<&'static str> {
        let lasting = if self.error == CallError::Io { "failed" } else { "full" };
        self.lasts.then_some(if self.fails_journal() { "read-only" } else { lasting })
    }
}

/// A call that could fail.
#[derive(Clone)]
pub struct WatchedStep {
    /// Its place in the run, from 0.
    pub index: usize,
    pub call: CallNumber,
    /// How it has failed, if it has.
    pub error: Option<&'static str>,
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
        let call = self.call;
        let durations: &[bool] = match call.kind {
            CallKind::DirectoryFsync => &[true],
            CallKind::Close => &[false],
            _ => &[false, true],
        };
        // Half of one byte is none, which a write never returns.
        let errors =
            FAULTS.iter().filter(move |it| it.0 == call.kind && (it.1 != CallError::Short || self.bytes > 1));
        errors.flat_map(move |&(_, error, _)| {
            durations.iter().map(move |&lasts| Injection { call, error, lasts })
        })
    }
}
