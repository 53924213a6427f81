//! The names of the things that can be wrong with bytes from the disk.

/// What is wrong with a block, or with something in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Corruption {
    #[error("its checksum is wrong")]
    Checksum,
    #[error("it belongs at another address")]
    Misplaced,
    #[error("it is another kind of block than expected")]
    WrongKind,
    #[error("it lies outside the part of the disk where such a block can be")]
    OutOfBounds,
    #[error("a tree node's items overlap or are out of order")]
    NodeLayout,
    #[error("a tree node is at the wrong level")]
    NodeLevel,
    #[error("an extent is empty, overlaps another or leaves its cylinder group")]
    Extent,
    #[error("an item of checksums is malformed")]
    Sums,
    #[error("a directory entry or its index is malformed")]
    DirectoryEntry,
    #[error("a directory is its own ancestor")]
    DirectoryCycle,
    #[error("an inode's type, size, counts or times are impossible")]
    Inode,
    #[error("a reference leads to a free inode")]
    FreeInode,
    #[error("a symbolic link or a list of attributes is malformed")]
    Blob,
    #[error("a bitmap disagrees with its counts or with the blocks in use")]
    Bitmap,
    #[error("the orphan list is broken")]
    OrphanList,
    #[error("the journal's header is damaged")]
    JournalHeader,
    #[error("a committed journal record is damaged")]
    JournalRecord,
}
