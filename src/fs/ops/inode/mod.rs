//! A file apart from its names and contents: stat and setattr ([`metadata`]), [`xattr`]s, permission checks
//! ([`access`], [`acl`]), chattr's [`flags`], and its lifetime ([`mod@reference`], [`reclaim`], [`handle`]).
//!
//! Invariants:
//! - An inode is freed only when it has no links and no references, so an open file outlives its names.
//! - An inode with no links, or with written blocks past its size, is on the orphan list. The next mount
//!   finishes what a crash interrupted.
//! - The mode and the access ACL agree: the transaction that changes either changes both.
//! - A write or a chown drops setuid bits and capabilities no later than the change itself becomes durable.
//! - The kernel has checked its own callers' permissions. Every other caller is checked here, by the same rules.

pub mod metadata;
pub mod xattr;
pub mod access;
pub mod acl;
pub mod flags;
pub mod reference;
pub mod reclaim;
mod handle;
mod on_host;
