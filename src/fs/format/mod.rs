//! Every on-disk structure, stated once. No I/O. `docs/format.md` lays out the same bytes.
//!
//! All numbers are little-endian. Bytes from the disk are untrusted: each `parse` and `verify`
//! returns a named [`Corruption`] for what it cannot accept.

mod address;
mod xattrs;
mod block;
mod corruption;
mod directory;
mod extent;
mod features;
mod group;
mod inode;
mod inode_flags;
mod journal;
mod layout;
mod node;
mod sums;
mod superblock;
mod time;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
mod tests;

pub use address::{BlockNo, BlockSize, FileBlock, InodeNo};
pub use block::{BlockKind, ChecksumSeed, HEADER_BYTES, crc32c};
pub use corruption::Corruption;
pub use directory::{Cookie, DirectoryEntry, MAX_NAME_BYTES, name_keys};
pub use extent::Extent;
pub use features::{Feature, Features};
pub use group::{Bitmap, GroupCounts, Ledger};
pub use inode::{FileKind, INODE_BYTES, Inode, MAX_FILE_BYTES, MAX_LINKS, MAX_SYMLINK_BYTES, Unfinished};
pub use inode_flags::InodeFlags;
pub use journal::{JournalHeader, MarkGap, RecordHeader};
pub use layout::{Group, Layout};
pub use node::{Node, NodeMut};
pub use sums::{FIRST_SUMS_KEY, Sum, Sums};
pub use superblock::{SUPERBLOCK_BYTES, Superblock, SuperblockError};
pub use time::Timestamp;
pub use xattrs::{BLOB_CHUNK_BYTES, MAX_XATTRS_BYTES, Xattrs};
