//! What a fault leaves behind once its call has failed: which later calls fail too.

use std::ops::Range;

use super::calls::{CallError, CallKind, Injection};
use crate::fs::FileSystem;
use crate::fs::error::Error;
use crate::fs::format::InodeNo;

/// A call, with its file or directory, and the bytes that it reads or writes.
#[derive(Clone)]
pub struct Request {
    pub kind: CallKind,
    pub inode: InodeNo,
    pub bytes: Range<u64>,
}

#[derive(Default)]
pub enum Aftereffect {
    #[default]
    None,
    /// The kernel hides a failed read-ahead, and asks again for the page that the program wants.
    Unreadable {
        inode: InodeNo,
        bytes: Range<u64>,
        retries: usize,
    },
    /// A close reports a failed write-back, and leaves it for the file's next fsync to report too.
    Unreported(InodeNo),
    /// Whatever needs a block fails, and so do calls of the kind that failed first. What the program frees, others take.
    Full(CallKind),
    Failed,
    ReadOnly,
}

pub fn io_error() -> Error {
    std::io::Error::other("injected fault").into()
}

impl Aftereffect {
    pub fn of(injection: Injection, Request { kind, inode, bytes }: Request) -> Self {
        match (kind, injection.error) {
            _ if injection.fails_journal() => Self::ReadOnly,
            (_, CallError::Io) if injection.lasts => Self::Failed,
            _ if injection.lasts => Self::Full(kind),
            // A read(2) that starts at the bad page fails at the kernel's first retry. One that starts earlier retries
            // twice and returns a short count, and only the next read(2) fails. No read starts before offset 0.
            (CallKind::Read, _) => {
                Self::Unreadable { inode, retries: if bytes.start == 0 { 1 } else { 3 }, bytes }
            }
            (CallKind::Close, _) => Self::Unreported(inode),
            _ => Self::None,
        }
    }

    /// Whether a read is one of the kernel's retries, which fails too and is no call of the program's.
    pub fn fails_retry(&mut self, request: &Request) -> bool {
        let Self::Unreadable { inode, bytes, retries } = self else { return false };
        let overlap = bytes.start.max(request.bytes.start)..bytes.end.min(request.bytes.end);
        if (request.kind, request.inode) != (CallKind::Read, *inode) || overlap.is_empty() || *retries == 0 {
            return false;
        }
        (*bytes, *retries) = (overlap, *retries - 1);
        true
    }

    pub fn error_for(&mut self, live: &FileSystem, request: &Request) -> Option<Error> {
        let grows = || {
            live.metadata(request.inode)
                .is_ok_and(|it| request.bytes.end > it.size || it.allocated_bytes < it.size)
        };
        match (&*self, request.kind) {
            (_, CallKind::Close) | (Self::ReadOnly, CallKind::Read) => None,
            (&Self::Unreported(inode), CallKind::Fsync) if inode == request.inode => {
                *self = Self::None;
                Some(io_error())
            }
            (Self::Full(_), CallKind::Write) => grows().then_some(Error::NoSpace),
            (&Self::Full(first), kind) => (kind == first
                || matches!(kind, CallKind::Mkdir | CallKind::Fallocate))
            .then_some(Error::NoSpace),
            (Self::ReadOnly, _) => Some(Error::ReadOnly),
            (Self::Failed, _) => Some(io_error()),
            _ => None,
        }
    }
}
