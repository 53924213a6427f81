//! The file system: from the bytes on a [`Disk`](crate::disk::Disk) up to the POSIX operations. It can be read alone.
//!
//! | layer | its job |
//! | --- | --- |
//! | [`format`], [`error`] | every on-disk structure, and the names of what can go wrong. No I/O. |
//! | [`attach`] | from a path or an address to a locked disk of known geometry |
//! | [`cache`] | clean blocks in memory: eviction, read-ahead, sorted and merged writes |
//! | [`journal`] | transactions, commit, checkpoint and recovery |
//! | [`store`] | free space, inodes, the B+tree, extents, directories, xattrs and orphans |
//! | [`ops`] | [`FileSystem`]: mkfs and the POSIX operations |
//! | [`fsck`] | checking and repair. It shares no allocator or lookup with [`store`]. |
//! | [`archive`] | building an image from a tree, unpacking one, and snapshots |
//!
//! The rest are tools that work on a [`FileSystem`] or its disk.

#![forbid(unsafe_code)]

pub mod format;
pub mod error;
pub mod wait;
pub mod gate;
pub mod attach;
pub mod cache;
pub mod journal;
mod store;
mod ops;
pub mod fsck;
pub mod resize;
pub mod archive;
pub mod name_index;
pub mod fault_patterns;
pub mod scrub;
pub mod stats;

pub use ops::*;
