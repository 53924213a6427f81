//! A regular file's bytes.

pub mod active;
pub mod read;
pub mod write;
mod segments;
pub mod truncate;
pub mod fallocate;
pub mod edges;
pub mod replace_range;
pub mod copy;
