//! The name space: lookup and readdir ([`list`], [`position`]), [`create`] and link, unlink and rmdir ([`remove`]),
//! [`rename`], and [`path`] resolution for callers that have no kernel to do it.
//!
//! Each change checks and acts in one transaction, so neither a crash nor another thread sees half of it.
//!
//! Invariants:
//! - A file's link count is the number of its names. A directory's is 2 plus the number of its subdirectories.
//! - The transaction that takes a file's last name puts it on the orphan list. Nothing here frees an inode.
//! - `.` and `..` are not stored. A directory's inode names its parent, and the parents lead to the root.
//! - A removed directory is empty, and takes no new names.

mod position;
pub mod list;
pub mod path;
pub mod create;
pub mod remove;
pub mod rename;
mod search;
