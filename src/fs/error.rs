//! What can go wrong in the file system, and the errno that ext4 would give for each.

use std::io;
use std::sync::Arc;

use crate::fs::format::{BlockNo, Corruption, SuperblockError};

/// The result of an operation on a file system.
pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name is taken")]
    Exists,
    #[error("not a directory")]
    NotADirectory,
    #[error("is a directory")]
    IsADirectory,
    #[error("directory not empty")]
    NotEmpty,
    #[error("name too long")]
    NameTooLong,
    #[error("too many levels of symbolic links")]
    SymlinkLoop,
    #[error("too many links")]
    TooManyLinks,
    #[error("file too large")]
    FileTooLarge,
    #[error("no space left on the disk")]
    NoSpace,
    #[error("the checksums need {kibibytes} KiB more than is free; delete some files, or grow the disk")]
    NoRoomForSums { kibibytes: u64 },
    #[error("permission denied")]
    AccessDenied,
    #[error("operation not permitted")]
    NotPermitted,
    /// By a flag of chattr's, which is named.
    #[error("operation not permitted: the file or its directory is {0}")]
    Protected(&'static str),
    #[error("the file system is read-only")]
    ReadOnly,
    #[error("no such attribute")]
    NoAttribute,
    #[error("nothing at or after that offset")]
    PastTheEnd,
    #[error("operation not supported")]
    Unsupported,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{0}")]
    Superblock(SuperblockError),
    #[error("block {block} is damaged: {cause}; `platterfs fsck -y` repairs it")]
    Damaged { block: BlockNo, cause: Corruption },
    #[error("the block at offset {offset} does not match its checksum; writing over it cures that")]
    BadData { offset: u64 },
    #[error("the disk failed: {0}")]
    Disk(Arc<io::Error>),
    /// Only for a caller that refuses to wait. The operation has had no effect.
    #[error("the operation would wait for the disk")]
    WouldBlock,
    /// Never leaves the journal: a transaction needs this block read in, and then starts again.
    #[error("block {0} is not in memory")]
    Uncached(BlockNo, crate::disk::Tag),
    /// Never leaves the journal: a transaction needs what a commit frees, and then starts again.
    #[error("the running transactions fill a journal record")]
    CommitFirst,
}

impl Error {
    /// Names the block in which `cause` was found.
    pub fn damaged(block: BlockNo, cause: Corruption) -> Self {
        Self::Damaged { block, cause }
    }

    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotADirectory => libc::ENOTDIR,
            Self::IsADirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::SymlinkLoop => libc::ELOOP,
            Self::TooManyLinks => libc::EMLINK,
            Self::FileTooLarge => libc::EFBIG,
            Self::NoSpace | Self::NoRoomForSums { .. } => libc::ENOSPC,
            Self::AccessDenied => libc::EACCES,
            Self::NotPermitted | Self::Protected(_) => libc::EPERM,
            Self::ReadOnly => libc::EROFS,
            Self::NoAttribute => libc::ENODATA,
            Self::PastTheEnd => libc::ENXIO,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::Invalid(_) | Self::Superblock(_) => libc::EINVAL,
            Self::Damaged { .. }
            | Self::BadData { .. }
            | Self::Disk(_)
            | Self::Uncached(..)
            | Self::CommitFirst => libc::EIO,
            Self::WouldBlock => libc::EAGAIN,
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Disk(Arc::new(error))
    }
}

impl From<Error> for io::Error {
    /// A refusal becomes the errno that a system call would give. A disk failure or damage keeps its message.
    fn from(error: Error) -> Self {
        match error {
            Error::Disk(_) | Error::Damaged { .. } | Error::BadData { .. } => Self::other(error),
            Error::Invalid(_) | Error::Superblock(_) => Self::new(io::ErrorKind::InvalidInput, error),
            _ => Self::from_raw_os_error(error.errno()),
        }
    }
}

impl From<SuperblockError> for Error {
    fn from(error: SuperblockError) -> Self {
        Self::Superblock(error)
    }
}
