//! Directories and the names in them.

pub mod list;
pub mod path;
pub mod create;
pub mod remove;
pub mod rename;
