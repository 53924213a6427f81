//! A regular file's bytes: [`read`], [`mod@write`], [`truncate`], [`fallocate`], [`copy`] and [`replace_range`].
//!
//! A block of a file is its dirty page if it has one, else what its written extent holds, else zeros. The file's
//! size is the larger of the size in its inode and the end of its dirty pages.
//!
//! Invariants:
//! - One thread at a time changes a file's contents, under its `writer` lock. [`active`] has the lock order.
//! - A block leaves a file only while reads and write-back are locked out, so neither reaches a freed block.
//! - No stored block leaves here unless it matches its sum ([`verify`]).
//! - A file never shows what its blocks held before: an extent reads as zeros until its data is written, and
//!   whatever lengthens a file first zeroes the rest of its old last block ([`segments`], [`edges`]).

pub mod active;
pub mod read;
pub mod verify;
pub mod scrub;
pub mod write;
mod segments;
pub mod truncate;
pub mod fallocate;
pub mod edges;
pub mod replace_range;
pub mod copy;
