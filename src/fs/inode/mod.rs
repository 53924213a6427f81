//! A file apart from its names and contents: owner, mode, times, xattrs and lifetime.

pub mod metadata;
pub mod xattr;
pub mod access;
pub mod acl;
pub mod reference;
pub mod reclaim;
